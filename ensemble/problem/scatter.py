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

from ensemble.records import Array

LEAST_TESTED = 20  # residuals; in fewer, a pattern may go unseen
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_CHANCE_GAIN = 2, 12  # variances for each further parameter, and in any case
_MOST_EXPLAINED = 0.5  # of the constant's cost. With few observations, a fit that plainly follows them gains no more.
_BUMP = 6  # standard deviations; in a million residuals, chance passes it less than once in 100
_PATTERNED = 2.5  # standard deviations of the autocorrelation; chance passes it about once in 200


def noise_variance(r: Array) -> Array:
    """For each row of residuals. It is never more than their mean square."""
    squares = r * r
    middle = squares.shape[-1] // 2
    median = np.partition(squares, middle, axis=-1)[..., middle]
    return np.asarray(np.minimum(median / _MEDIAN_SQUARE, squares.mean(axis=-1)))


def is_no_better_than_constant(r: Array, constant_cost: float, parameters: int) -> bool:
    """From the data's residuals. False if the constant's cost is NaN."""
    with np.errstate(over="ignore"):
        cost = float(r @ r)
    each, least = _CHANCE_GAIN
    by_chance = (each * (parameters - 1) + least) * cost / max(r.size - parameters, 1)
    return constant_cost - cost <= min(by_chance, _MOST_EXPLAINED * constant_cost) and constant_cost > 0


def has_bump(r: Array) -> bool:
    """Whether some run of residuals has a sum that noise would not. Autocorrelation misses a short one."""
    sums = r / np.sqrt(r @ r / r.size)
    while sums.size > 1:
        pairs = (sums[:-1] + sums[1:]) / np.sqrt(2)
        if max(np.abs(sums).max(), np.abs(pairs).max()) > _BUMP:
            return True
        sums = pairs[::2]
    return False


def is_patterned(r: Array) -> bool:
    """Whether neighbouring residuals are more alike than noise would be."""
    return bool(r[1:] @ r[:-1] * np.sqrt(r.size) > _PATTERNED * (r @ r))
