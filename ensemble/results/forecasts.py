"""Forecasts, and their group in a results file."""

import json
import math
from dataclasses import dataclass, replace
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import numpy as np

from ensemble.records import Array
from ensemble.store.contents import Contents
from ensemble.uncertainty.spread import spread_of_draws, warnings_on_draws

FROM_THE_FIT = "the fit"  # what `named_forecasts` are made from
_LEVEL = 0.9  # of the forecasts that a problem names
_SOUND = "converged", "prior", "jacobian"  # endings of an inversion
_UNFITTED = "The data are not yet fitted as closely as their noise allows."
_STALE = "The fit has changed since this forecast was made. Make it again."
_FIGURES = "value", "error", "low", "high"


@dataclass(frozen=True, eq=False)
class Forecast:
    """The figures are numbers, or arrays of the forecast's own shape.

    Attributes:
        value: At the best fit. For a posterior, an ensemble, or a control file's linear analysis, the median.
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
    named_at = cache(partial(named_forecasts, contents))
    forecasts = dict(named_at(_LEVEL))
    for one in contents.groups.get("forecasts", {}).values():
        level = float(one["level"])
        is_stale = one["fit_cost"] != contents.groups["best"]["cost"]
        warnings = (*[_STALE] * bool(is_stale), *one["warnings"].splitlines())
        value, error, low, high = (one[key] if np.ndim(one[key]) else float(one[key]) for key in _FIGURES)
        forecasts[one["name"]] = Forecast(value, error, low, high, level, one["method"], warnings)
        if one["made_from"] == FROM_THE_FIT:  # It follows the fit, if that goes on.
            forecasts[one["name"]] = named_at(level).get(one["name"], forecasts[one["name"]])
    return forecasts


def named_forecasts(contents: Contents, level: float) -> dict[str, Forecast]:
    """They need no model runs. Only an inversion gives them intervals."""
    places = json.loads(contents.groups["settings"].get("forecasts", "{}"))
    predicted = contents.groups["best"]["predicted"]
    inversion = contents.groups.get("inversion", {})
    said = () if inversion.get("ending") in _SOUND else (_UNFITTED,)
    found = {}
    for k, (name, i) in enumerate(places.items() if predicted.size else ()):
        if "predicted" in inversion:
            before = inversion["prior_predicted"][:, [i]]
            prior = _of_ensemble(before, level, ()) if np.isfinite(before).any() else None
            found[name] = replace(_of_ensemble(inversion["predicted"][:, [i]], level, said), prior=prior)
        elif "forecast_error" in inversion:
            prior = _linear(inversion["prior_predicted"][0, i], inversion["forecast_prior_error"][k], level, ())
            mean = predicted[i] + inversion["forecast_offset"][k]
            found[name] = replace(_linear(mean, inversion["forecast_error"][k], level, said), prior=prior)
        else:
            found[name] = Forecast(float(predicted[i]), math.nan, math.nan, math.nan, level, "none")
    return found


def _of_ensemble(draws: Array, level: float, said: tuple[str, ...]) -> Forecast:
    value, error, low, high = (float(figure[0]) for figure in spread_of_draws(draws, level))
    return Forecast(value, error, low, high, level, "ensemble", (*said, *warnings_on_draws(draws, level)))


def _linear(mean: float, error: float, level: float, said: tuple[str, ...]) -> Forecast:
    reach = NormalDist().inv_cdf((1 + level) / 2) * error
    return Forecast(float(mean), float(error), float(mean - reach), float(mean + reach), level, "linear", said)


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
