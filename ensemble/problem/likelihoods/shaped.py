"""Noise with a scale σ, and another shape than the Gaussian's.

With z = (prediction − y)/σ, an observation adds 2ρ(z) to −2 log(likelihood), where a Gaussian's ρ is z²/2. One that is
a measured value also adds ln 2πσ². A step is Newton's in z: its least-squares problem has the residual ρ′/√ρ″ and the
slope √ρ″·z′.

Where σ is unknown, z′ = prediction′/σ − z·σ′/σ, and each measured value adds a residual of 1 with the slope σ′/σ. That
is the exact curvature in the coordinates prediction/σ and 1/σ, in which N is convex. So a σ that is solved for is found
by Newton's method in 1/σ.

Reference: Olsen, "Note on the uniqueness of the maximum likelihood estimator for the Tobit model", Econometrica 46
(1978).
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.likelihoods.noise import UnknownNoise
from ensemble.records import TINY, Array

_MOST_STEPS = 100  # of Newton's method, which usually takes five
_SETTLED = 1e-14  # of 1/σ
_BEYOND_DATA = 10  # σ. No best constant lies further from the data.
_LEAST_SHARE = 0.1  # of 1/σ that a step leaves


class Rho(NamedTuple):
    rho: Array  # never negative
    slope: Array  # ρ′
    curvature: Array  # ρ″, never negative


class NoiseShape(Protocol):
    is_measured: Array  # flags the observations that have a density, and not just a probability

    def __call__(self, z: Array, rows: Array | slice) -> Rho:
        """For z of shape (k, rows), at those rows of the observations."""


def shaped(gaussian: Likelihood, shape: NoiseShape) -> Likelihood:
    """With the same σ, be it given, solved for or a formula."""
    if isinstance(gaussian, UnknownNoise):
        return _WithUnknownSigma(gaussian, shape)
    return _WithKnownSigma(gaussian, shape)


def _roots(terms: Rho) -> Array:
    """Residuals whose squares are 2ρ."""
    return np.asarray(np.copysign(np.sqrt(2 * terms.rho), terms.slope))


def _newton(terms: Rho) -> tuple[Array, Array]:
    """The working residuals, and their slopes in z."""
    root = np.sqrt(terms.curvature)
    return terms.slope / np.maximum(root, TINY), root


def _against_constant(likelihood: Likelihood, shape: NoiseShape, z: Array, weights: Array) -> tuple[Array, float]:
    """The constants are judged by the same shape and σ as the fit. `weights` are 1/σ, in the units of the data."""
    from scipy.optimize import minimize_scalar

    def least_cost(rows: Array) -> float:
        y = likelihood.observed[rows]
        reach = _BEYOND_DATA / weights[rows].min()

        def cost(share: float) -> float:
            constant = y.min() - reach + share * (np.ptp(y) + 2 * reach)
            return 2 * float(shape(((constant - y) * weights[rows])[None], rows).rho.sum())

        return float(minimize_scalar(cost, bounds=(0, 1), options={"xatol": _SETTLED}).fun)

    return _roots(shape(z[None], slice(None)))[0], sum(map(least_cost, likelihood.group_rows()))


class _WithKnownSigma(Likelihood):
    """Its cost is Σ2ρ, which for measured Gaussian values is χ²."""

    is_squares = False

    def __init__(self, gaussian: Likelihood, shape: NoiseShape) -> None:
        super().__init__(gaussian.groups)
        self._shape = shape
        self._size = self.observed.size

    def cost(self, v: Array) -> Array:
        return super().cost(self.residuals(v))

    def residuals(self, v: Array) -> Array:
        return np.hstack([_roots(self._shape(v[:, : self._size], slice(None))), v[:, self._size :]])

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        z = v.copy()
        slopes = np.ones(v.shape)
        z[:, : self._size], slopes[:, : self._size] = _newton(self._shape(v[:, : self._size], slice(None)))
        return z, J * slopes[:, None, :]

    def against_constant(self, v: Array, predicted: Array) -> tuple[Array, float]:
        return _against_constant(self, self._shape, v[: self._size], self.scaled(np.ones(self._size)))


class _WithUnknownSigma(UnknownNoise):
    def __init__(self, gaussian: UnknownNoise, shape: NoiseShape) -> None:
        super().__init__(*gaussian.arguments)
        self._is_plain_no_more()
        self._shape = shape
        if not all(shape.is_measured[rows].any() for rows in self._solved):
            raise InputError("sigma cannot be estimated from limits alone. Give sigma, or some measured values.")
        units = 1 / self.scaled(np.ones(self._size))
        self._offset -= float(np.log(2 * np.pi * units[~shape.is_measured] ** 2).sum())

    def _standardised(self, v: Array, sigma: Array) -> Array:
        return _roots(self._shape(v[:, : self._size] / sigma, slice(None)))

    def _log_widths(self, sigma: Array) -> Array:
        return np.asarray(np.log(sigma) * self._shape.is_measured)

    def _solved_sigma(self, v: Array, rows: Array) -> Array:
        d = v.take(rows, axis=1)
        measured = np.count_nonzero(self._shape.is_measured[rows])
        most = 1 / self._least[rows[0]]
        h = np.minimum(1 / super()._solved_sigma(v, rows), most)
        for _ in range(_MOST_STEPS):
            terms = self._shape(h * d, rows)
            slope = np.vecdot(terms.slope, d)[:, None] - measured / h
            curvature = np.vecdot(terms.curvature, d * d)[:, None] + measured / h**2
            before, h = h, np.clip(h - slope / curvature, _LEAST_SHARE * h, most)
            if not (np.abs(h - before) > _SETTLED * h).any():
                break
        return np.asarray(1 / h)

    def _least_squares(self, v: Array, J: Array, sigma: Array) -> tuple[list[Array], list[Array]]:
        z = v[:, : self._size] / sigma
        working, root = _newton(self._shape(z, slice(None)))
        measured = np.broadcast_to(self._shape.is_measured.astype(float), z.shape)
        of_sigma = np.stack([-root * z, measured], axis=1)  # in ln σ
        slopes = of_sigma[:, None] * self._all_log_sigma_slopes(v, J)[:, :, None, :]
        slopes[:, :, 0] += J[:, :, : self._size] * (root / sigma)[:, None, :]
        self._profile_out(slopes, of_sigma)
        return [working, measured], [slopes[:, :, 0], slopes[:, :, 1]]

    def against_constant(self, v: Array, predicted: Array) -> tuple[Array, float]:
        (sigma,) = self._sigma(v[None])
        return _against_constant(self, self._shape, v[: self._size] / sigma, self.scaled(1 / sigma))

    def noise(self, v: Array) -> dict[str, Any]:
        """Limits tell less of σ than measured values do."""
        found = super().noise(v)
        information, _ = self._of_log_sigma(v)
        return found | {"error": found["value"] / np.sqrt([information[rows].sum() for rows in self._solved])}

    def noise_slopes(self, v: Array, J: Array) -> Array:
        information, shared = self._of_log_sigma(v)
        slopes = [J[:, rows] @ shared[rows] / information[rows].sum() for rows in self._solved]
        return np.reshape(slopes, (len(self._solved), len(J)))

    def _of_log_sigma(self, v: Array) -> tuple[Array, Array]:
        """For each row, the curvature of −log(likelihood) in ln σ; and minus that in ln σ and its own entry of v."""
        (sigma,) = self._sigma(v[None])
        z = v[: self._size] / sigma
        (curvature,) = self._shape(z[None], slice(None)).curvature
        return curvature * z * z + self._shape.is_measured, curvature * z / sigma
