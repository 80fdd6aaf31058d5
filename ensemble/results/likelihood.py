"""The whole likelihood L of the best fit, with every constant, so that fits which treat the noise differently compare.

With S the sum of the data's squared weighted residuals, and V the covariance of m observations, −2 log L is

    S + ln det 2πV                   if σ is given
    m·ln(S/m) + m + ln det 2πV       if V is known only up to a factor, which then counts as a parameter
    S + that of a perfect fit        for counts, trials and limits
    the cost, without the priors     if σ is fitted, and for a PEtab problem
    that, over errordef              for a plain cost

A model that gives only residuals is taken to have V = 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ensemble.problem.registered import file_of
from ensemble.results.fit import Fit


class WholeLikelihood(NamedTuple):
    deviance: float = math.nan  # −2 log L
    parameters: int = 0  # with any σ that was estimated
    observations: int = 0
    lack: str = ""  # why there is none


def whole_likelihood(fit: Fit, is_scaled: bool) -> WholeLikelihood:
    """`is_scaled` says that V is known only up to a factor."""
    if lack := _lack(fit):
        return WholeLikelihood(lack=lack)
    parameters = fit.fitted + len(fit.noise)
    if not fit.has_residuals:
        return WholeLikelihood((fit.cost - fit.attributes.get("prior_cost", 0.0)) / fit.scale.unit, parameters)
    rows = fit.attributes["observations"] - fit.model.get("prior_rows", 0)
    m = int(np.count_nonzero(fit.data["weight"][:rows])) if fit.data else rows
    squares = float(fit.residuals[:rows] @ fit.residuals[:rows])
    if fit.scale.fitted_noise or "petab" in fit.model:
        of_priors = float(fit.residuals @ fit.residuals) - squares + fit.model.get("prior_constant", 0.0)
        return WholeLikelihood(fit.cost - of_priors, parameters, m)
    constant = file_of(fit.likelihood).perfect_fit(fit.data) if fit.likelihood else _log_variance(fit, m)
    if not is_scaled:
        return WholeLikelihood(squares + constant, parameters, m)
    if not squares:
        return WholeLikelihood(lack="the fit is exact, which leaves no scatter to estimate σ from")
    return WholeLikelihood(m * math.log(squares / m) + m + constant, parameters + 1, m)


def _lack(fit: Fit) -> str:
    lacks = {
        "it is an inversion or a sweep, and no minimum of the cost": fit.inversion or fit.is_sweep,
        "it has no best point": not fit.minima,
        "a robust loss is no likelihood": fit.scale.loss is not None,
        "a preference is no prior": "preference" in fit.contents.groups,
        "orthogonal distances are no likelihood": "sigma_x" in fit.data and not fit.scale.fitted_noise,
        "counts that scatter more than they should have no likelihood": fit.likelihood and fit.scale.estimated,
    }
    return next((lack for lack, applies in lacks.items() if applies), "")


def _log_variance(fit: Fit, m: int) -> float:
    """ln det 2πV"""
    data = fit.data
    total = m * math.log(2 * math.pi)
    for group in np.unique(data["group"][data["weight"] > 0]) if data else ():
        rows = data["group"] == group
        covariance = data.get("covariance", {}).get(str(group))
        of_sigma = (
            2 * np.nansum(np.log(data["sigma"][rows])) if covariance is None else np.linalg.slogdet(covariance)[1]
        )
        total += of_sigma - np.log(data["weight"][rows]).sum()
    return float(total)
