"""Goodness of fit, and the criteria by which models of the same data are compared.

There are m observations, k free parameters and df degrees of freedom. With S the sum of the data's squared weighted
residuals,

    reduced χ²   (S + the priors' squared residuals)/df
    RMSE         √(Σ(predicted − observed)²/m), with no weights, and without values that are only limits
    AIC, BIC     D + 2k and D + k·ln m

D is −2 log(likelihood), less the constant that is the same for every model of the same data. It is S if σ was given,
and m·ln(S/m) if it is left out. For counts it is the deviance. Where σ is fitted, and for every PEtab problem, it is
the cost, with all its constants but no priors, and k counts any σ too. A robust loss has only an RMSE, and a plain cost
has none of these.

Reference: `lmfit.minimizer.MinimizerResult`, whose `redchi`, `aic` and `bic` are those for an estimated σ.
"""

import math
from typing import NamedTuple

import numpy as np

from ensemble.results.confidence import CostScale
from ensemble.store.contents import LIMITS, Contents


class Goodness(NamedTuple):
    reduced_chi_square: float = math.nan
    rmse: float = math.nan
    aic: float = math.nan
    bic: float = math.nan


def goodness_of_fit(contents: Contents, scale: CostScale, free_parameters: int) -> Goodness:
    best = contents.groups["best"]
    data = contents.groups["data"]
    residuals = best["residuals"]
    if not residuals.size:
        return Goodness()
    model = contents.groups.get("model", {})
    measured = contents.attributes["observations"] - model.get("prior_rows", 0)  # PEtab's priors may follow the data.
    data_residuals = residuals[:measured]
    # A model that returns its own residuals has no data to take unweighted ones from.
    unweighted = (best["predicted"] - data["observations"])[data["weight"] > 0] if data else data_residuals
    unweighted = unweighted[: unweighted.size - model.get("prior_rows", 0)]
    if "laplace" in model:  # There the prediction lies √(2σ|d|) from a measurement that is missed by d.
        unweighted = unweighted * np.where(model["laplace"][:measured], np.abs(data_residuals) / 2, 1)
    m = max(unweighted.size, 1)
    if LIMITS in data:
        unweighted = unweighted[data[LIMITS] == 0]
    rmse = math.sqrt(unweighted @ unweighted / max(unweighted.size, 1))
    if scale.loss is not None:
        return Goodness(rmse=rmse)

    squares = float(data_residuals @ data_residuals)
    if scale.fitted_noise or "petab" in model:
        deviance = float(best["cost"]) - float(residuals @ residuals) + squares - model.get("prior_constant", 0.0)
    elif not scale.estimated:
        deviance = squares
    elif squares:
        deviance = m * math.log(squares / m)
    else:
        deviance = -math.inf
    reduced = float(residuals @ residuals) / scale.degrees_of_freedom if scale.degrees_of_freedom > 0 else math.nan
    reduced = math.nan if scale.fitted_noise else reduced  # It is 1, whatever the fit.
    aic = deviance + 2 * free_parameters
    bic = deviance + free_parameters * math.log(m)
    return Goodness(reduced, rmse, aic, bic)
