"""Forecasts, and their group in a results file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.store.contents import Contents

_STALE = "The fit has changed since this forecast was made. Make it again."
_FIGURES = "value", "error", "low", "high"


@dataclass(frozen=True, eq=False)
class Forecast:
    """The figures are numbers, or arrays of the forecast's own shape.

    Attributes:
        value: At the best fit; for a posterior or an ensemble, the median.
        error: Its standard deviation. It is infinite if the data do not determine the forecast, and nothing bounds it.
        low, high: The ends of its interval, whose confidence is `level`.
        method: "linear", "gaussian", "refitted", "posterior" or "ensemble".
        warnings: What should be known before it is relied on.
    """

    value: Any
    error: Any
    low: Any
    high: Any
    level: float
    method: str
    warnings: tuple[str, ...] = ()


def read_forecasts(contents: Contents) -> dict[str, Forecast]:
    forecasts = {}
    for one in contents.groups.get("forecasts", {}).values():
        is_stale = one["fit_cost"] != contents.groups["best"]["cost"]
        warnings = (*[_STALE] * bool(is_stale), *one["warnings"].splitlines())
        value, error, low, high = (one[key] if np.ndim(one[key]) else float(one[key]) for key in _FIGURES)
        forecasts[one["name"]] = Forecast(value, error, low, high, float(one["level"]), one["method"], warnings)
    return forecasts


def with_forecasts(contents: Contents, forecasts: dict[str, Forecast], made_from: str) -> Contents:
    """Those of other names stay. Each is a numbered group, since a name may hold any character.

    `made_from` tells the request that they answer from any other.
    """
    by_name = {one["name"]: one for one in contents.groups.get("forecasts", {}).values()}
    for name, forecast in forecasts.items():
        by_name[name] = vars(forecast) | {
            "name": name,
            "made_from": made_from,
            "warnings": "\n".join(forecast.warnings),
            "fit_cost": contents.groups["best"]["cost"],
        }
    contents = contents.snapshot()
    contents.groups["forecasts"] = {str(i): one for i, one in enumerate(by_name.values())}
    return contents
