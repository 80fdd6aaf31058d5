"""The map of a fit as GeoJSON."""

import json
import math
import re
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.results.fit import Fit
from ensemble.results.map_features import Feature, features, signed_area
from ensemble.results.saving import Destination, save

_HEAD = {"type": "FeatureCollection", "name": "ensemble"}


def write_geojson(fit: Fit, destination: Destination, crs: str | None) -> None:
    found = features(fit)
    if not found:
        raise InputError("This run has no map: only a fit of the aquifer, plume or source model has one.")
    document: dict[str, Any] = dict(_HEAD)
    if crs is not None:
        code = re.fullmatch(r"(?i)(?:epsg:)?([0-9]{4,6})", str(crs))
        if not code:
            raise InputError(f"crs must be an EPSG code, such as EPSG:32631, not {crs!r}.")
        document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code[1]}"}}
    document["features"] = [_as_geojson(feature) for feature in found]
    save(destination, json.dumps(document, allow_nan=False), signature=json.dumps(_HEAD).removesuffix("}"))


def _as_geojson(feature: Feature) -> dict[str, Any]:
    geometry = {"type": feature.shape, "coordinates": _coordinates(feature)}
    properties: dict[str, Any] = {"kind": feature.kind}
    for key, value in feature.properties.items():
        properties[key] = None if isinstance(value, float) and not math.isfinite(value) else value
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _coordinates(feature: Feature) -> list[Any]:
    points = np.asarray(feature.points, float)
    if feature.shape == "Point":
        return points[0].tolist()
    if feature.shape == "LineString":
        return points.tolist()
    ring = np.vstack([points, points[:1]])  # GeoJSON wants it closed, and anticlockwise.
    return [ring.tolist() if signed_area(points) > 0 else ring[::-1].tolist()]
