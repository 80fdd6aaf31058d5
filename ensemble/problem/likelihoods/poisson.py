"""Counts. With prediction f and count y, the cost is the deviance

    D = Σ 2·(f − y + y·ln(y/f))

which is −2 log(likelihood), less that of a perfect fit. An empty bin adds 2f. A bin's deviance residual is the signed
root of its term.

A step is Gauss–Newton's on those residuals. For an empty bin, whose root has no slope to speak of at f = 0, it is
Fisher's, with the weight 1/f. The covariance has Fisher's weights throughout.

Those weights grow without limit as f falls to zero, so a background of zero would seem to be known exactly. Yet a
change that adds less than one count in all cannot be seen. So f is taken as at least the bin's share of such a change.

No count has a negative mean. So that the search can find its way back from one, the cost goes on there as a steep line.

Reference: `iminuit.cost.poisson_chi2`, which is this cost, after Baker and Cousins (1984).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import RowError
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.observations import Observations
from ensemble.records import Array

_STEEP = 1e3  # the slope of a term for f < 0, over that of an empty bin; far above what a fit could gain by crossing
LEAST = 1e-290  # The logarithm is taken of no less, so that y/f cannot overflow.
LEAST_WEIGHTED = 1e-12  # counts; Fisher's weight is taken at no less
_NEAR = 1e-4  # of the count. Nearer than this, a term's digits cancel, and its series is used.
FULL_BIN = 5  # the customary least mean, for Pearson's χ²


def make(gaussian: Likelihood, values: None) -> Likelihood:
    for i in np.flatnonzero(gaussian.observed < 0):
        raise RowError(f"Counts cannot be negative, but the value is {gaussian.observed[i]:g}", i)
    return Poisson(gaussian.groups)


def pearson(data: Mapping[str, Any], predicted: Array) -> Array:
    full = predicted >= FULL_BIN
    return np.asarray((predicted - data["observations"])[full] / np.sqrt(predicted[full]))


def perfect_fit(data: Mapping[str, Any]) -> float:
    return -2 * float(log_peak(data["observations"]).sum())


def log_peak(y: Array) -> Array:
    """The log probability of a count, where that is the mean too."""
    from scipy.special import gammaln, xlogy

    return np.asarray(xlogy(y, y) - y - gammaln(y + 1))


def deviance(y: Array, f: Array) -> Array:
    """Each bin's term."""
    is_near = np.abs(f - y) < _NEAR * y
    excess = np.where(is_near, f - y, 0.0) / np.maximum(y, LEAST)
    series = y * excess**2 * (1 - excess * (2 / 3 - excess / 2))
    logarithm = np.log(np.maximum(y, LEAST) / np.maximum(f, LEAST), where=y > 0, out=np.zeros(f.shape))
    return np.where(is_near, series, 2 * (np.maximum(f, -_STEEP * f) - y + y * logarithm))


def fisher_weight(f: Array, least: Array | float) -> Array:
    return np.asarray(np.where(f < -least, _STEEP, 1.0) / np.maximum(np.abs(f), least))


def shares_of_one_count(slopes: Array) -> Array:
    """What each bin gains, as each parameter moves a single count in all."""
    change = np.nan_to_num(np.abs(slopes), posinf=0)
    return np.asarray(change / np.maximum(change.sum(axis=2, keepdims=True), LEAST))


class Poisson(Likelihood):
    """v is the prediction itself, scaled, since f − y would lose the digits of a far tail."""

    is_squares = False

    def __init__(self, groups: Sequence[Observations]) -> None:
        super().__init__(groups)
        self._size = self.observed.size
        self._scale = np.sqrt(np.maximum(self.observed, 1.0))

    def vector(self, predicted: Array, p: Array) -> Array:
        return self.scaled(predicted)

    def scaled(self, differences: Array) -> Array:
        return np.asarray(differences / self._scale)

    def cost(self, v: Array) -> Array:
        return super().cost(self.residuals(v))

    def differences(self, v: Array) -> Array:
        return self._with_data(v, v[:, : self._size] - self.observed / self._scale)

    def residuals(self, v: Array) -> Array:
        y = self.observed
        f = v[:, : self._size] * self._scale
        return self._with_data(v, np.copysign(np.sqrt(deviance(y, f)), f - y))

    def against_constant(self, v: Array, predicted: Array) -> tuple[Array, float]:
        """By deviances. With weights from the counts themselves, a true fit of low counts may seem the worse."""
        level = np.concatenate([np.full(rows.size, self._constant(rows)) for rows in self.group_rows()])
        constant = self.cost(self.scaled(level)[None])[0] if np.any(level != self.observed) else np.nan
        return self.residuals(v[None])[0, : self._size], float(constant)

    def _constant(self, rows: Array) -> float:
        """The one prediction that fits some rows best."""
        return float(self.observed[rows].mean())

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        y = self.observed
        f = v[:, : self._size] * self._scale
        r = self.residuals(v)[:, : self._size]
        slope = np.where(r == 0, y**-0.5, (1 - y / f) / r)
        slope = np.where(f > LEAST, slope, r / (f - y))  # This aims at the count.
        empty_z, empty_slope = self._fisher(f, LEAST_WEIGHTED)
        return self._weighted(v, J, np.where(y > 0, r, empty_z), np.where(y > 0, slope, empty_slope))

    def information(self, v: Array, J: Array, caution: float = 0.0) -> tuple[Array, Array]:
        f = v[:, : self._size] * self._scale
        least = caution or shares_of_one_count(J[:, :, : self._size] * self._scale).max(axis=1)
        return self._weighted(v, J, *self._fisher(f, np.maximum(least, LEAST_WEIGHTED)))

    def _fisher(self, f: Array, least: Array | float) -> tuple[Array, Array]:
        """The working residuals, and their slopes in f."""
        root = np.sqrt(fisher_weight(f, least))
        return (f - self.observed) * root, root

    def _weighted(self, v: Array, J: Array, z: Array, slope: Array) -> tuple[Array, Array]:
        return self._with_data(v, z), J * self._with_data(np.ones(v.shape), slope * self._scale)[:, None, :]

    def _with_data(self, v: Array, data: Array) -> Array:
        return np.concatenate([data, v[:, self._size :]], axis=1)
