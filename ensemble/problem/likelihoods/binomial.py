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

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import RowError
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.likelihoods.poisson import (
    FULL_BIN,
    LEAST,
    LEAST_WEIGHTED,
    Poisson,
    deviance,
    fisher_weight,
    log_peak,
    shares_of_one_count,
)
from ensemble.problem.observations import Observations
from ensemble.records import Array

_WHOLE = 1e-9  # A count this near a whole number is one, but for rounding, as when it is a proportion times its trials.


def make(gaussian: Likelihood, values: Array) -> Likelihood:
    _check(gaussian.observed, values)
    return Binomial(gaussian.groups, values)


def _check(y: Array, n: Array) -> None:
    """Counts need not be whole, since they may be effective ones. But then some must be above 1."""
    for i in np.flatnonzero(n <= 0):
        raise RowError(f"trials must be above zero, but the value is {n[i]:g}", i)
    for i in np.flatnonzero(y < 0):
        raise RowError(f"Successes cannot be negative, but the value is {y[i]:g}", i)
    for i in np.flatnonzero(y > n):
        raise RowError(f"Successes cannot exceed their trials, but there are {y[i]:.16g} out of {n[i]:.16g}", i)
    for i in np.flatnonzero((np.abs(y - np.round(y)) > _WHOLE) & (y <= 1).all()):
        advice = "Give the numbers of successes, which are the proportions times the trials."
        raise RowError(f"{advice} The data seem to be proportions: none is above 1, and one is {y[i]:g}", i)


def pearson(data: Mapping[str, Any], predicted: Array) -> Array:
    n = data["trials"]
    full = n * np.minimum(predicted, 1 - predicted) >= FULL_BIN
    return np.asarray((predicted - data["observations"])[full] / np.sqrt((predicted * (1 - predicted) / n)[full]))


def perfect_fit(data: Mapping[str, Any]) -> float:
    n = data["trials"]
    y = data.get("given", data["observations"])
    return -2 * float(np.sum(log_peak(y) + log_peak(n - y) - log_peak(n)))


class Binomial(Poisson):
    """v is the probability itself, scaled, since p − y/n would lose the digits of a far tail."""

    def __init__(self, groups: Sequence[Observations], trials: Array) -> None:
        super().__init__(groups)
        self._trials = trials
        self._successes = self.observed
        self._failures = trials - self._successes
        self.observed = self._successes / trials
        # About the error of each proportion. A power of two loses no bits, of which 1 − p may have few.
        variance = 1 / (1 / np.maximum(self._successes, 1.0) + 1 / np.maximum(self._failures, 1.0))
        self._scale = 2.0 ** np.round(np.log2(np.sqrt(variance) / trials))

    def residuals(self, v: Array) -> Array:
        f, g = self._expected(v)
        terms = deviance(self._successes, f) + deviance(self._failures, g)
        return self._with_data(v, np.copysign(np.sqrt(terms), self._excess(f, g)))

    def _constant(self, rows: Array) -> float:
        return float(self._successes[rows].sum() / self._trials[rows].sum())

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        f, g = self._expected(v)
        excess = self._excess(f, g)
        r = self.residuals(v)[:, : self._size]
        fisher_z, fisher_slope = self._fisher_of_both(f, g, LEAST_WEIGHTED)
        with np.errstate(all="ignore"):  # in the branches that are not taken
            slope = excess / r * (1 / f + 1 / g)
            slope = np.where(np.minimum(f, g) > LEAST, slope, r / excess)  # This aims at the count.
        is_fisher = (r == 0) | (np.where(f < g, self._successes, self._failures) == 0)
        return self._weighted(v, J, np.where(is_fisher, fisher_z, r), np.where(is_fisher, fisher_slope, slope))

    def information(self, v: Array, J: Array, caution: float = 0.0) -> tuple[Array, Array]:
        f, g = self._expected(v)
        least = caution or self._share_of_one_count(f, g, J)
        return self._weighted(v, J, *self._fisher_of_both(f, g, np.maximum(least, LEAST_WEIGHTED)))

    def _expected(self, v: Array) -> tuple[Array, Array]:
        """The mean successes f, and the mean failures g."""
        p = v[:, : self._size] * self._scale
        return self._trials * p, self._trials * (1 - p)

    def _excess(self, f: Array, g: Array) -> Array:
        """f − y, from whichever of the two means is smaller, and so has the finer digits."""
        return np.where(f < g, f - self._successes, self._failures - g)

    def _share_of_one_count(self, f: Array, g: Array, J: Array) -> Array:
        """For each row, the most that it gains as one count is moved by any parameter whose error would move less."""
        share = shares_of_one_count(J[:, :, : self._size] * (self._scale * self._trials))
        _, root = self._fisher_of_both(f, g, LEAST_WEIGHTED)
        is_too_sure = np.linalg.norm(share * root[:, None, :], axis=2, keepdims=True) > 1
        return np.asarray((share * is_too_sure).max(axis=1))

    def _fisher_of_both(self, f: Array, g: Array, least: Array | float) -> tuple[Array, Array]:
        """The working residuals, and their slopes in f."""
        root = np.sqrt(fisher_weight(f, least) + fisher_weight(g, least))
        return self._excess(f, g) * root, root

    def _weighted(self, v: Array, J: Array, z: Array, slope: Array) -> tuple[Array, Array]:
        return super()._weighted(v, J, z, slope * self._trials)
