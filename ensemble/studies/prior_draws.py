"""Points that follow the prior, in search coordinates.

A parameter's prior is its Gaussian, cut off at its bounds. If it has none, it is uniform between them. For a `log`
parameter, both hold for the logarithm. A point of the unit cube stands for the parameters at those quantiles.
"""

import numpy as np

from ensemble.engine.leg import stream
from ensemble.errors import InputError
from ensemble.methods.inversion.prior import GaussianPrior
from ensemble.methods.multistart.series import Series
from ensemble.problem.objective import Objective
from ensemble.records import Array

_EDGE = 2.0**-40  # of the cube: the quantile 0 of an unbounded Gaussian is infinite


def check_proper(objective: Objective) -> None:
    space = objective.space
    for j in np.flatnonzero(~(GaussianPrior(objective).known | space.bounded))[:1]:
        name = space.names[space.free[j]]
        raise InputError(f"The points are drawn from the prior, but '{name}' has none. Give it one, or both bounds.")


def left_out(objective: Objective, correlations: bool = False) -> list[str]:
    """Notes on what the problem says of its parameters, and the points do not follow."""
    parts = {
        "the constraints": objective.constraints is not None,
        "the priors that are not Gaussian": objective.info.description.get("prior_rows"),
        "the correlations of the priors": correlations and GaussianPrior(objective).is_correlated,
    }
    return [f"The points ignore {part}." for part, is_there in parts.items() if is_there]


def at_quantiles(objective: Objective, cube: Array) -> Array:
    """Of each parameter's own prior, as if they were independent."""
    from scipy.stats import truncnorm

    space = objective.space
    prior = GaussianPrior(objective)
    margin = np.where(space.integer & ~space.log, 0.5, 0.0)  # The end values get as large a share as the others.
    low = space.low - margin
    high = space.high + margin
    u = low + cube * (high - low)
    if (known := prior.known).any():
        mean = prior.mean[known]
        sigma = prior.sigma[known]
        quantiles = np.clip(cube[:, known], _EDGE, 1 - _EDGE)
        with np.errstate(over="ignore"):
            u[:, known] = truncnorm.ppf(
                quantiles, (low[known] - mean) / sigma, (high[known] - mean) / sigma, mean, sigma
            )
    return space.clip(u)


def draw(objective: Objective, seed: int, count: int) -> Array:
    """The first rows are the same whatever the count."""
    u = at_quantiles(objective, stream(seed, 0).random((count, objective.space.n)))
    if (prior := GaussianPrior(objective)).is_correlated:
        u[:, prior.known] = Series(objective, "prior", seed, count).at(np.arange(count))[:, prior.known]
    return u
