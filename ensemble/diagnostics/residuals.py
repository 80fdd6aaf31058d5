"""What residuals say of the data's noise, and of whether the model has explained all but the noise.

The variance of the noise is taken from the median squared residual, which for Gaussian noise is 0.455σ². A few huge
residuals, which add a constant to every cost, then leave it as it is.

White noise has a lag-one autocorrelation Σrᵢrᵢ₊₁/Σrᵢ² of about 0 ± 1/√m. A false minimum leaves a part of the signal in
the residuals, and that is usually smooth, so theirs is high. It is Durbin and Watson's test, in its large-sample form.

A model with k parameters lowers the cost below a constant's by about (k − 1)σ² even if there is nothing to fit. A
search for a position or a frequency has many more tries at the noise than that, so the margin is wide: 2(k − 1) + 12
variances, which is near the 0.1% point of χ²(k − 1).
"""

import numpy as np

from ensemble.diagnostics.findings import BUMP, FEATURELESS, FEW_RESIDUALS, PATTERNED, Finding
from ensemble.problem.objective import Objective
from ensemble.records import Array

_LEAST_TESTED = 20  # residuals; in fewer, a pattern may go unseen
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_CHANCE_GAIN = 2, 12  # variances for each further parameter, and in any case
_MOST_EXPLAINED = 0.5  # of the constant's cost. With few observations, a fit that plainly follows them gains no more.
_AS_GOOD = 1.001  # times that cost, for a constant that has been fitted
_BUMP = 6  # standard deviations; in a million residuals, chance passes it less than once in 100
_PATTERNED = 2.5  # standard deviations of the autocorrelation; chance passes it about once in 200


def assess(objective: Objective, r: Array, predicted: Array | None, exact: bool = False) -> list[Finding]:
    """With no findings, a fit has found something in the data, and leaves only noise. It can hardly be bettered."""
    found = [FEATURELESS] * is_featureless(objective, r, predicted)
    if exact:
        return found
    data = in_order(objective, r)
    return (
        found
        + [FEW_RESIDUALS] * (data.size < _LEAST_TESTED)
        + [PATTERNED] * is_patterned(data)
        + [BUMP] * has_bump(data)
    )


def in_order(objective: Objective, r: Array) -> Array:
    """Those of the data, by x if there is just one."""
    data = objective.data_residuals(r)
    axes = objective.scales.axes
    return data[axes[0].argsort(kind="stable")] if len(axes) == 1 and axes[0].size == data.size else data


def is_featureless(objective: Objective, r: Array, predicted: Array | None) -> bool:
    """Whether a fit is no better than a constant for each group."""
    if objective.loss is not None or predicted is None:
        return False
    fitted, constant_cost = objective.likelihood.against_constant(r, predicted)
    return is_no_better_than_constant(fitted, constant_cost, objective.space.n)


def is_worthless(objective: Objective, r: Array, predicted: Array | None) -> bool:
    """The same, unless the model is itself a constant, and has found the best one."""
    if objective.loss is None and objective.space.n == 1 and predicted is not None and not np.ptp(predicted):
        fitted, constant_cost = objective.likelihood.against_constant(r, predicted)
        return float(fitted @ fitted) > _AS_GOOD * constant_cost > 0
    return is_featureless(objective, r, predicted)


def noise_variance(r: Array) -> Array:
    """For each row of residuals. It is never more than their mean square."""
    squares = r * r
    middle = squares.shape[-1] // 2
    median = np.partition(squares, middle, axis=-1)[..., middle]
    return np.asarray(np.minimum(median / _MEDIAN_SQUARE, np.add.reduce(squares, axis=-1) / squares.shape[-1]))


def is_no_better_than_constant(r: Array, constant_cost: float, parameters: int) -> bool:
    """From the data's residuals. False if the constant's cost is NaN."""
    with np.errstate(over="ignore"):
        cost = float(r @ r)
    each, least = _CHANCE_GAIN
    by_chance = (each * (parameters - 1) + least) * cost / max(r.size - parameters, 1)
    return bool(constant_cost - cost <= min(by_chance, _MOST_EXPLAINED * constant_cost) and constant_cost > 0)


def has_bump(r: Array) -> bool:
    """Whether some run of residuals has a sum that noise would not. Autocorrelation misses a short one."""
    squares = float(r @ r)
    if r.size <= _BUMP**2 or not 0 < squares < np.inf:  # No sum of fewer can reach it.
        return False
    sums = r / np.sqrt(squares / r.size)
    while sums.size > 1:
        pairs = (sums[:-1] + sums[1:]) / np.sqrt(2)
        if max(np.abs(sums).max(), np.abs(pairs).max()) > _BUMP:
            return True
        sums = pairs[::2]
    return False


def is_patterned(r: Array) -> bool:
    """Whether neighbouring residuals are more alike than noise would be."""
    return bool(autocorrelation(r) * np.sqrt(r.size) > _PATTERNED)


def autocorrelation(r: Array) -> float:
    squares = float(r @ r)
    return float(r[1:] @ r[:-1]) / squares if 0 < squares < np.inf else 0.0
