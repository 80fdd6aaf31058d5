"""How good a fit is, and how far its cost may rise before the data object."""

import json
import math
from typing import NamedTuple

import numpy as np

from ensemble.problem.losses import Loss
from ensemble.records import Array
from ensemble.store.contents import Contents


class Goodness(NamedTuple):
    reduced_chi_square: float = math.nan
    rmse: float = math.nan
    aic: float = math.nan
    bic: float = math.nan


def loss(contents: Contents) -> Loss | None:
    given = json.loads(contents.groups["settings"]["problem"]).get("loss")
    return Loss(**given) if given else None


def has_residuals(contents: Contents) -> bool:
    return bool(contents.groups["best"]["residuals"].size)


def rescaled(contents: Contents) -> bool:
    """Whether it is a least-squares fit whose deviation is estimated from its residuals."""
    return has_residuals(contents) and not contents.attributes["absolute_sigma"] and loss(contents) is None


def unit(contents: Contents) -> float:
    """The rise in cost at one standard error. A plain cost is taken for −2 log(likelihood), as χ² is."""
    r, freedom = contents.groups["best"]["residuals"], contents.attributes["freedom"]
    if not r.size or contents.attributes["absolute_sigma"]:
        return 1.0
    if freedom <= 0:
        return math.nan
    return float(r @ r) / freedom if (own := loss(contents)) is None else own.scatter(r, freedom)[1]


def threshold(contents: Contents, level: float, parameters: int = 1) -> float:
    """The rise in cost that bounds the confidence region of so many parameters together."""
    from scipy import special

    if not has_residuals(contents) or contents.attributes["absolute_sigma"]:
        return float(special.chdtri(parameters, 1 - level))
    return unit(contents) * parameters * float(special.fdtri(parameters, contents.attributes["freedom"], level))


def rivals(contents: Contents, level: float) -> int:
    """How many of the minima after the best lie within the joint confidence region of all the free parameters."""
    cost = contents.groups["minima"]["cost"]
    if len(cost) < 2:
        return 0
    rise = np.nan_to_num(threshold(contents, level, int((~contents.groups["parameters"]["fixed"]).sum())))
    return int(np.count_nonzero(cost[1:] <= cost[0] + rise + 1e-9 * abs(cost[0])))


def goodness(contents: Contents) -> Goodness:
    """AIC and BIC leave out the priors, and the constant that is the same for every model of the same data."""
    facts, best, data = contents.attributes, contents.groups["best"], contents.groups["data"]
    if not has_residuals(contents):
        return Goodness()
    r = best["residuals"][: facts["observations"]]
    misses = (best["predicted"] - data["observations"])[data["weight"] > 0] if data else r
    m, k = max(misses.size, 1), int((~contents.groups["parameters"]["fixed"]).sum())
    rmse, squares = math.sqrt(misses @ misses / m), float(r @ r)
    if loss(contents) is not None:
        return Goodness(rmse=rmse)
    deviance = squares if facts["absolute_sigma"] else m * math.log(squares / m) if squares else -math.inf
    reduced = float(best["residuals"] @ best["residuals"]) / facts["freedom"] if facts["freedom"] > 0 else math.nan
    return Goodness(reduced, rmse, deviance + 2 * k, deviance + k * math.log(m))


def correlation(covariance: Array) -> Array:
    """NaN for a parameter that is fixed or undetermined."""
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(covariance / errors / errors[:, None], -1, 1))
