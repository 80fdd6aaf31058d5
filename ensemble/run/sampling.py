"""Setting up a sample of a fit's posterior: its sampler, where it starts, and what its evidence needs.

The evidence is the likelihood's mean over the prior. A σ that is not known is integrated out, with a prior that is flat
in ln σ over a width W. For m residuals, that multiplies the likelihood at the best σ by

    Γ(m/2)·(2e/m)^(m/2) / 2W
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice, check_count
from ensemble.problem.likelihoods.noise import UnknownNoise
from ensemble.problem.objective import Objective
from ensemble.problem.problem import with_definition
from ensemble.records import Array, join
from ensemble.results.fit import Fit
from ensemble.results.likelihood import whole_likelihood
from ensemble.run.study import around_best
from ensemble.studies.forecasting import principal_axes
from ensemble.studies.posterior.batches import BatchSampling, BatchSettings
from ensemble.studies.posterior.ladders import LadderSampling, LadderSettings
from ensemble.studies.posterior.prior import PriorDensity
from ensemble.studies.posterior.target import SampleSettings
from ensemble.studies.study import Study
from ensemble.text.plain import listed

METHODS = "auto", "smc", "tempering"
MOST_SAMPLED = 200  # free parameters
MOST_VALUES = 50_000_000  # chains × draws × parameters
SIGMA_DECADES = 6  # of the prior of an unknown σ. It is a convention, which cancels between fits with as many such σ.

# These are tuned.
_TEMPERATURES = 3
_RIVAL_LEVEL = 0.9999  # Other minima within this confidence region might hold some of the posterior.
_MOST_RIVALS = 7
_MOST_ENDS = 100  # of the search's minima, and of its descents, which the survey chooses from
_MOST_ENERGY = 200.0  # No prior has room enough to make up for more.


def sampling(
    fit: Fit,
    objective: Objective,
    draws: int,
    chains: int,
    method: str = "auto",
    temperatures: int | None = None,
    thin: int | None = None,
) -> Study:
    check_choice("method", method, METHODS)
    is_tempered = method == "tempering" or temperatures is not None or thin is not None
    if is_tempered and method == "smc":
        raise InputError("temperatures and thin are settings of the method 'tempering'. Leave them out for 'smc'.")
    stated = _with_stated_prior(fit, objective)
    objective, around = stated or (objective, around_best(fit, objective))
    space = objective.space
    sigma_is_unknown = fit.scale.estimated and fit.scale.loss is None and not stated
    rivals = [0, *fit.rival_rows(_RIVAL_LEVEL)[:_MOST_RIVALS]]
    settings = SampleSettings(
        **around,
        residuals=fit.scale.degrees_of_freedom + space.n if sigma_is_unknown else 0,
        minima=space.coordinates(fit.contents.groups["minima"]["x"][rivals]),
        draws=check_count("draws", draws, 10),
        chains=check_count("chains", chains, most=10_000),
    )
    _check(fit, objective, settings)
    if is_tempered:
        rungs = _TEMPERATURES if temperatures is None else check_count("temperatures", temperatures, most=32)
        thin = max(2, (space.n + 1) // 2) if thin is None else check_count("thin", thin, most=10**6)
        return LadderSampling(LadderSettings(**vars(settings), rungs=rungs, thin=thin), objective, fit.scale.scatter)

    prior = PriorDensity(objective)
    x, costs = (
        _ends(fit, settings)
        if prior.is_proper
        else (fit.contents.groups["minima"][key][rivals] for key in ("x", "cost"))
    )
    minima = space.coordinates(x)
    if stated:
        costs = costs + np.sum(objective.priors.residuals(minima) ** 2, axis=1)
    log_scale, no_evidence = _evidence_scale(fit, objective, settings, prior)
    found: dict[str, Any] = {
        "minima": minima,
        "costs": costs,
        "sampler": method,
        "log_scale": log_scale,
        "no_evidence": no_evidence,
    }
    return BatchSampling(BatchSettings(**vars(settings) | found), objective, fit.scale.scatter)


def _check(fit: Fit, objective: Objective, settings: SampleSettings) -> None:
    space = objective.space
    if space.n > MOST_SAMPLED:
        raise InputError(f"There are {space.n:,} free parameters; sampling takes up to {MOST_SAMPLED}.")
    if (values := settings.chains * settings.draws * len(space.names)) > MOST_VALUES:
        raise InputError(f"chains × draws × parameters is {values:,}; the limit is {MOST_VALUES:,}.")
    if objective.constraints is not None and objective.constraints.equal.any():
        raise InputError("Sampling cannot keep to an equality constraint. Use it to remove a parameter, or profile.")
    if fit.has_covariance and fit.has_residuals:
        for j in np.flatnonzero(np.isnan(np.diag(settings.covariance)) & ~space.bounded):
            raise InputError(
                f"The data do not determine '{space.names[space.free[j]]}', and nothing bounds it, so it has no "
                "posterior. Fit again with bounds or a prior on it, or with it fixed."
            )


def _with_stated_prior(fit: Fit, objective: Objective) -> tuple[Objective, dict[str, Any]] | None:
    """A control file's prior is no part of phi, but it is of the posterior. Its weights are then 1/σ.

    Equations of regularisation are in phi already, and take its place.
    """
    given = objective.info.inversion
    if given.priors is None or given.has_equations:
        return None
    definition = dataclasses.replace(objective.definition, priors=given.priors, absolute_sigma=True)
    whole = Objective(with_definition(objective.problem, definition))
    around = around_best(fit, objective)
    axes = principal_axes(around["covariance"] / around["unit"])
    seen = np.linalg.pinv(axes.T @ axes, hermitian=True) if np.isfinite(around["unit"]) else 0.0
    with np.errstate(all="ignore"):
        box = np.diag(np.where(np.isfinite(given.priors.mean), 0.0, objective.space.span(around["centre"]) ** -2.0))
    covariance = np.linalg.inv(seen + given.priors.slopes @ given.priors.slopes.T + box)
    least = fit.cost + float(np.sum(given.priors.residuals(around["centre"][None]) ** 2))
    return whole, around | {"least": least, "unit": 1.0, "covariance": covariance}


def _ends(fit: Fit, settings: SampleSettings) -> tuple[Array, Array]:
    """Some minima, and some ends of descents, which show the copies, ridges and plateaus that those do not list."""
    density = dataclasses.replace(settings.density, least=fit.cost)
    parts = []
    for table in fit.contents.groups["minima"], fit.starts:
        with np.errstate(all="ignore"):
            rows = np.argsort(table["cost"], kind="stable")[
                : np.count_nonzero(density.energy(table["cost"]) < _MOST_ENERGY)
            ]
        rows = rows[:_MOST_ENDS] if "hits" in table else rows[:: 1 + rows.size // _MOST_ENDS]
        parts.append({key: table[key][rows] for key in ("x", "cost")})
    ends = join(parts)
    return ends["x"], ends["cost"]


def _evidence_scale(fit: Fit, objective: Objective, settings: SampleSettings, prior: PriorDensity) -> tuple[float, str]:
    """The logarithm of the likelihood times the prior's kernel, at the best fit; or why there can be no evidence."""
    space = objective.space
    likelihood = objective.likelihood
    whole = whole_likelihood(fit, is_scaled=bool(settings.residuals))
    solved = likelihood.solved_groups if isinstance(likelihood, UnknownNoise) else []
    if improper := [space.names[j] for j in space.free[prior.improper]]:
        return 0.0, f"it needs a prior or both bounds for every parameter, which {listed(improper)} did not have"
    is_gaussian = not (fit.likelihood or "sigma_x" in fit.data or np.any(fit.model.get("laplace", False)))
    lacks = {
        whole.lack: whole.lack,
        "the priors cannot be weighed against data with no σ. Give sigma, or sigma='estimate'": settings.residuals
        and objective.priors.size,
        "σ cannot be integrated out of this likelihood. Make it a parameter with bounds": solved and not is_gaussian,
        "the constraints cut off an unknown share of the prior. Write them as formulas": objective.constraints
        and not objective.constraints.are_of_parameters,
        "it is not worked out for PEtab's own priors": fit.model.get("prior_constant") or fit.model.get("prior_rows"),
        "observations that are limits, or regularisation, are no likelihood": objective.info.sides is not None
        or objective.info.inversion.has_equations,
    }
    if lack := next((lack for lack, applies in lacks.items() if applies), ""):
        return 0.0, lack
    r = objective.priors.residuals(settings.centre[None])[0]
    of_sigmas = sum(_over_sigma(*group) for group in ([(settings.residuals, None)] if settings.residuals else solved))
    return float(of_sigmas - (whole.deviance + r @ r) / 2), ""


def _over_sigma(m: int, bounds: tuple[float, float] | None) -> float:
    has_own = bounds is not None and bounds[0] > 0 and bounds[1] < math.inf
    width = math.log(bounds[1] / bounds[0]) if bounds and has_own else SIGMA_DECADES * math.log(10)
    return math.lgamma(m / 2) + m / 2 * math.log(2 * math.e / m) - math.log(2 * width)
