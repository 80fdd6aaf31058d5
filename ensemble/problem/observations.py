"""Measured values and their errors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError, check_number
from ensemble.records import Array

MOST_CORRELATED = 20_000


def finite_array(what: str, values: Any) -> Array:
    """A float copy of `values`, or an error that points at the first bad one."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked values. Leave those rows out.")
    try:
        array = np.array(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = np.array(array, float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers: {error}.") from None
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(f"{what} must be finite, but the value at index {bad[0]} is {array.flat[bad[0]]}.")
    return array


class Observations:
    """A group of measured values.

    Args:
        sigma: Their standard deviations: one for all, or one each.
        covariance: Their full covariance matrix, instead of `sigma`.
        weight: Multiplies the group's squared residuals.
    """

    def __init__(
        self, values: ArrayLike, sigma: ArrayLike | None = None, covariance: ArrayLike | None = None, weight: float = 1
    ) -> None:
        shaped = finite_array("The observations", values)
        self.values = shaped.ravel()
        self.weight = check_number("The observations' weight", weight, 0, closed=True)
        self.sigma: Array | None = None
        self.covariance: Array | None = None
        self._factor: Array | None = None
        if not self.values.size:
            raise InputError("There are no observations.")
        if sigma is not None and covariance is not None:
            raise InputError("Give the observations either sigma or covariance, not both.")
        if sigma is not None:
            self.sigma = _deviations(finite_array("sigma", sigma), shaped.shape)
        if covariance is not None:
            self.covariance = finite_array("covariance", covariance)
            self._factor = cholesky_factor("covariance", self.covariance, self.values.size)
            self.sigma = np.sqrt(np.diag(self.covariance))

    def _cost_gradient(self, predicted: Array) -> Array:
        """The slope of the group's sum of squares in each predicted value."""
        if self._factor is not None:
            from scipy.linalg import cho_solve

            return np.asarray(2 * self.weight * cho_solve((self._factor, True), predicted - self.values))
        return 2 * self._whiten(self._whiten(predicted - self.values))

    def _whiten(self, differences: Array) -> Array:
        """Differences from the data, along the last axis, as independent residuals of unit deviation."""
        if self._factor is not None:
            differences = whiten(self._factor, differences)
        elif self.sigma is not None:
            differences = differences / self.sigma
        return differences if self.weight == 1 else differences * np.sqrt(self.weight)


def _deviations(sigma: Array, shape: tuple[int, ...]) -> Array:
    if sigma.size not in (1, np.prod(shape)):
        raise InputError(f"sigma has {sigma.size} values, but there are {np.prod(shape)} observations.")
    bad = np.flatnonzero(sigma <= 0)
    if bad.size:
        raise InputError(f"sigma must be above zero, but the value at index {bad[0]} is {sigma.flat[bad[0]]:g}.")
    return np.broadcast_to(sigma.ravel(), int(np.prod(shape))).copy()


def cholesky_factor(what: str, covariance: Array, size: int) -> Array:
    from scipy.linalg import cholesky

    if size > MOST_CORRELATED:
        raise InputError(f"{what} covers {size:,} values; the limit is {MOST_CORRELATED:,}. Split it into groups.")
    if covariance.shape != (size, size):
        raise InputError(f"{what} must have shape ({size}, {size}), not {covariance.shape}.")
    scale = np.sqrt(np.abs(np.diag(covariance)))
    if np.any(np.abs(covariance - covariance.T) > 1e-8 * np.outer(scale, scale)):
        raise InputError(f"{what} must be symmetric.")
    try:
        return np.asarray(cholesky(covariance, lower=True))
    except np.linalg.LinAlgError:
        raise InputError(f"{what} must be positive definite.") from None


def whiten(factor: Array, differences: Array) -> Array:
    from scipy.linalg import solve_triangular

    rows = differences.reshape(-1, len(factor))
    solved = solve_triangular(factor, rows.T, lower=True, check_finite=False)
    return np.ascontiguousarray(solved.T).reshape(differences.shape)
