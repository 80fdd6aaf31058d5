"""Successes out of a number of trials. With y successes in n trials, and the predicted probability p, the cost is

    D = Σ 2·(y·ln(y/np) + (n − y)·ln((n − y)/(n − np)))

which is the deviance: −2 log(likelihood), less that of a perfect fit. A row's term is the sum of the Poisson deviances
of its successes and of its failures, and is computed so, since neither is ever negative. Its deviance residual is the
signed root of that term. The data are shown as the proportions y/n.

A step is Gauss–Newton's on those residuals. Where all of a row's trials came out alike, the root has no slope to speak
of as p nears y/n, so there it is Fisher's, with the weight n/p(1 − p). The covariance has Fisher's weights throughout.

Those weights grow without limit as p nears 0 or 1, so a parameter may seem to be known to better than one count in all.
If one does, the expected successes and failures are each taken as at least the row's share of that count, as in
`poisson.py`. Otherwise they are left alone, since with one trial in a row that floor would alter an ordinary fit.

No probability lies outside [0, 1]. So that the search can find its way back, the cost goes on there as a steep line.

Reference: "Generalized Linear Models" in the manual of statsmodels, whose binomial family has this deviance.
"""

from collections.abc import Sequence

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.observations import Observations
from ensemble.records import Array

_STEEP = 1e3  # a term's slope for a negative mean, over that for no count; far above what a fit could gain by crossing
_LEAST = 1e-290  # The logarithm is taken of no less, so that a count over its mean cannot overflow.
_LEAST_WEIGHTED = 1e-12  # counts; Fisher's weight is taken at no less
_NEAR = 1e-4  # of the count. Nearer than this, a term's digits cancel, and its series is used.
_WHOLE = 1e-9  # A count this near a whole number is one, but for rounding, as when it is a proportion times its trials.


def make(gaussian: Likelihood, values: Array) -> Likelihood:
    _check(gaussian.observed, values)
    return Binomial(gaussian.groups, values)


def _check(y: Array, n: Array) -> None:
    """Counts need not be whole, since they may be effective ones. But then some must be above 1."""
    for i in np.flatnonzero(n <= 0):
        raise InputError(f"trials must be above zero, but the value at index {i} is {n[i]:g}.")
    for i in np.flatnonzero(y < 0):
        raise InputError(f"Successes cannot be negative, but the value at index {i} is {y[i]:g}.")
    for i in np.flatnonzero(y > n):
        raise InputError(f"Successes cannot exceed their trials, but index {i} has {y[i]:.16g} out of {n[i]:.16g}.")
    for i in np.flatnonzero((np.abs(y - np.round(y)) > _WHOLE) & (y <= 1).all()):
        raise InputError(
            f"The data seem to be proportions: none is above 1, and the value at index {i} is {y[i]:g}. "
            "Give the numbers of successes, which are the proportions times the trials."
        )


def _deviance(count: Array, mean: Array) -> Array:
    """Poisson's, for each row."""
    is_near = np.abs(mean - count) < _NEAR * count
    excess = np.where(is_near, mean - count, 0.0) / np.maximum(count, _LEAST)
    series = count * excess**2 * (1 - excess * (2 / 3 - excess / 2))
    logarithm = np.log(np.maximum(count, _LEAST) / np.maximum(mean, _LEAST), where=count > 0, out=np.zeros(mean.shape))
    return np.where(is_near, series, 2 * (np.maximum(mean, -_STEEP * mean) - count + count * logarithm))


def _weight(mean: Array, least: Array | float) -> Array:
    """Fisher's, of a Poisson count."""
    return np.asarray(np.where(mean < -least, _STEEP, 1.0) / np.maximum(np.abs(mean), least))


class Binomial(Likelihood):
    """v is the probability itself, scaled, since p − y/n would lose the digits of a far tail."""

    is_squares = False

    def __init__(self, groups: Sequence[Observations], trials: Array) -> None:
        super().__init__(groups)
        self._trials = trials
        self._successes = self.observed
        self._failures = trials - self._successes
        self._size = trials.size
        self.observed = self._successes / trials
        # About the error of each proportion. A power of two loses no bits, of which 1 − p may have few.
        variance = 1 / (1 / np.maximum(self._successes, 1.0) + 1 / np.maximum(self._failures, 1.0))
        self._scale = 2.0 ** np.round(np.log2(np.sqrt(variance) / trials))

    def vector(self, predicted: Array, p: Array) -> Array:
        return self.scaled(predicted)

    def scaled(self, differences: Array) -> Array:
        return np.asarray(differences / self._scale)

    def cost(self, v: Array) -> Array:
        return super().cost(self.residuals(v))

    def differences(self, v: Array) -> Array:
        return self._with_data(v, v[:, : self._size] - self.observed / self._scale)

    def residuals(self, v: Array) -> Array:
        f, g = self._expected(v)
        terms = _deviance(self._successes, f) + _deviance(self._failures, g)
        return self._with_data(v, np.copysign(np.sqrt(terms), self._excess(f, g)))

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        f, g = self._expected(v)
        excess = self._excess(f, g)
        r = self.residuals(v)[:, : self._size]
        fisher_z, fisher_slope = self._fisher(f, g, _LEAST_WEIGHTED)
        with np.errstate(all="ignore"):  # in the branches that are not taken
            slope = excess / r * (1 / f + 1 / g)
            slope = np.where(np.minimum(f, g) > _LEAST, slope, r / excess)  # This aims at the count.
        is_fisher = (r == 0) | (np.where(f < g, self._successes, self._failures) == 0)
        return self._weighted(v, J, np.where(is_fisher, fisher_z, r), np.where(is_fisher, fisher_slope, slope))

    def information(self, v: Array, J: Array, caution: float = 0.0) -> tuple[Array, Array]:
        f, g = self._expected(v)
        least = caution or self._share_of_one_count(f, g, J)
        return self._weighted(v, J, *self._fisher(f, g, np.maximum(least, _LEAST_WEIGHTED)))

    def _expected(self, v: Array) -> tuple[Array, Array]:
        """The mean successes f, and the mean failures g."""
        p = v[:, : self._size] * self._scale
        return self._trials * p, self._trials * (1 - p)

    def _excess(self, f: Array, g: Array) -> Array:
        """f − y, from whichever of the two means is smaller, and so has the finer digits."""
        return np.where(f < g, f - self._successes, self._failures - g)

    def _share_of_one_count(self, f: Array, g: Array, J: Array) -> Array:
        """For each row, the most that it gains as one count is moved by any parameter whose error would move less."""
        change = np.nan_to_num(np.abs(J[:, :, : self._size] * (self._scale * self._trials)), posinf=0)
        share = change / np.maximum(change.sum(axis=2, keepdims=True), _LEAST)
        _, root = self._fisher(f, g, _LEAST_WEIGHTED)
        is_too_sure = np.linalg.norm(share * root[:, None, :], axis=2, keepdims=True) > 1
        return np.asarray((share * is_too_sure).max(axis=1))

    def _fisher(self, f: Array, g: Array, least: Array | float) -> tuple[Array, Array]:
        """The working residuals, and their slopes in f."""
        root = np.sqrt(_weight(f, least) + _weight(g, least))
        return self._excess(f, g) * root, root

    def _weighted(self, v: Array, J: Array, z: Array, slope: Array) -> tuple[Array, Array]:
        slopes = self._with_data(np.ones(v.shape), slope * (self._scale * self._trials))
        return self._with_data(v, z), J * slopes[:, None, :]

    def _with_data(self, v: Array, data: Array) -> Array:
        return np.concatenate([data, v[:, self._size :]], axis=1)
