"""Forecasts, and their group in a results file."""

import json
import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from ensemble.records import Array
from ensemble.store.contents import Contents
from ensemble.uncertainty.spread import spread_of_draws, warnings_on_draws

_LEVEL = 0.9  # of the forecasts that a problem names
_SOUND = "converged", "prior", "jacobian"  # endings of an inversion
_UNFITTED = "The data are not yet fitted as closely as their noise allows."
_STALE = "The fit has changed since this forecast was made. Make it again."
_FIGURES = "value", "error", "low", "high"


@dataclass(frozen=True, eq=False)
class Forecast:
    """The figures are numbers, or arrays of the forecast's own shape.

    Attributes:
        value: At the best fit; for a posterior or an ensemble, the median.
        error: Its standard deviation. It is infinite if the data do not determine the forecast, and nothing bounds it.
        low, high: The ends of its interval, whose confidence is `level`.
        method: "linear", "gaussian", "refitted", "posterior" or "ensemble"; or "none", if it has only a value.
        warnings: What should be known before it is relied on.
        prior: The same before the data were used, for one that a control file names.
    """

    value: Any
    error: Any
    low: Any
    high: Any
    level: float
    method: str
    warnings: tuple[str, ...] = ()
    prior: "Forecast | None" = None


def read_forecasts(contents: Contents) -> dict[str, Forecast]:
    """Those that the problem names, and those that have been added."""
    forecasts = _named(contents)
    for one in contents.groups.get("forecasts", {}).values():
        is_stale = one["fit_cost"] != contents.groups["best"]["cost"]
        warnings = (*[_STALE] * bool(is_stale), *one["warnings"].splitlines())
        value, error, low, high = (one[key] if np.ndim(one[key]) else float(one[key]) for key in _FIGURES)
        prior = getattr(forecasts.get(one["name"]), "prior", None)
        prior = prior if prior and prior.level == one["level"] else None
        forecasts[one["name"]] = Forecast(value, error, low, high, float(one["level"]), one["method"], warnings, prior)
    return forecasts


def _named(contents: Contents) -> dict[str, Forecast]:
    places = json.loads(contents.groups["settings"].get("forecasts", "{}"))
    predicted = contents.groups["best"]["predicted"]
    inversion = contents.groups.get("inversion", {})
    said = () if inversion.get("ending") in _SOUND else (_UNFITTED,)
    found = {}
    for k, (name, i) in enumerate(places.items() if predicted.size else ()):
        if "predicted" in inversion:
            before = inversion["prior_predicted"][:, [i]]
            prior = _of_ensemble(before, ()) if np.isfinite(before).any() else None
            found[name] = replace(_of_ensemble(inversion["predicted"][:, [i]], said), prior=prior)
        elif "forecast_error" in inversion:
            prior = _linear(inversion["prior_predicted"][0, i], inversion["forecast_prior_error"][k], 0.0, ())
            offset = 0.0 if inversion["ending"] == "jacobian" else inversion["forecast_offset"][k]
            found[name] = replace(_linear(predicted[i], inversion["forecast_error"][k], offset, said), prior=prior)
        else:
            found[name] = Forecast(float(predicted[i]), math.nan, math.nan, math.nan, _LEVEL, "none")
    return found


def _of_ensemble(draws: Array, said: tuple[str, ...]) -> Forecast:
    value, error, low, high = (float(figure[0]) for figure in spread_of_draws(draws, _LEVEL))
    return Forecast(value, error, low, high, _LEVEL, "ensemble", (*said, *warnings_on_draws(draws, _LEVEL)))


def _linear(value: float, error: float, offset: float, said: tuple[str, ...]) -> Forecast:
    """A regularised fit is not quite the posterior's mean, which lies at that `offset`. The interval is about that."""
    reach = NormalDist().inv_cdf((1 + _LEVEL) / 2) * error
    low, high = float(value + offset - reach), float(value + offset + reach)
    return Forecast(float(value), float(error), min(low, float(value)), max(high, float(value)), _LEVEL, "linear", said)


def with_forecasts(contents: Contents, forecasts: dict[str, Forecast], made_from: str) -> Contents:
    """Those of other names stay. Each is a numbered group, since a name may hold any character.

    `made_from` tells the request that they answer from any other.
    """
    by_name = {one["name"]: one for one in contents.groups.get("forecasts", {}).values()}
    for name, forecast in forecasts.items():
        by_name[name] = {key: getattr(forecast, key) for key in (*_FIGURES, "level", "method")} | {
            "name": name,
            "made_from": made_from,
            "warnings": "\n".join(forecast.warnings),
            "fit_cost": contents.groups["best"]["cost"],
        }
    contents = contents.snapshot()
    contents.groups["forecasts"] = {str(i): one for i, one in enumerate(by_name.values())}
    return contents
