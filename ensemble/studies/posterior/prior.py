"""The prior as a density in search coordinates.

It is exp(−‖r‖²/2), for the residuals r of the Gaussian priors, and so is flat where there are none. It is cut off by
the bounds and the constraints. An integer stands for the whole step around it, so its bounds lie half a step out.

With P the Gaussians' precision and r₀ the residuals at their joint mean, its integral is

    exp(−‖r₀‖²/2) · √det(2πP⁻¹) · the widths of the flat coordinates · the share that is not cut off

That share has a closed form for a Gaussian that stands alone. For the rest it is counted, from draws.
"""

import numpy as np

from ensemble.problem.objective import Objective
from ensemble.records import Array

_REACH = 6.0  # standard deviations, beyond which a Gaussian holds nothing
_EDGE = 2.0**-40  # The quantile 0 of an unbounded Gaussian is infinite.
_COUNTED = 8192  # draws, which give a share of a half to 1%


class PriorDensity:
    """Attributes:
    low, high: Of its support.
    reach: The same as two rows, but no wider than a Gaussian's weight extends. An open side is infinite.
    improper: Flags the coordinates that have neither a Gaussian nor both bounds.
    """

    def __init__(self, objective: Objective) -> None:
        space = self._space = objective.space
        self._priors = priors = objective.priors
        constraints = objective.constraints
        self._constraints = constraints if constraints is not None and constraints.are_of_parameters else None
        ends = space.natural(np.array([space.low, space.high]))[:, space.free] + np.array([[-0.5], [0.5]])
        np.log10(ends, out=ends, where=space.log & space.integer)
        self.low, self.high = np.where(space.integer, ends, space.walls(ends))
        self.low = np.where(space.has_low, self.low, -np.inf)
        self.high = np.where(space.has_high, self.high, np.inf)

        self._known = known = np.isfinite(priors.mean)
        self.improper: Array = ~(known | space.bounded)
        slopes = priors.slopes[known]
        covariance = np.linalg.inv(slopes @ slopes.T)
        self._mean = np.where(known, priors.mean, 0.0)
        self._mean[known] -= covariance @ slopes @ priors.residuals(self._mean[None])[0]
        self._root = np.linalg.cholesky(covariance)
        self._sigma = np.sqrt(covariance.diagonal())
        self._is_alone = np.count_nonzero(covariance, axis=1) == 1
        self.reach = np.array([self.low, self.high])
        nearest = np.clip(self._mean, self.low, self.high)[known]
        self.reach[0, known] = np.maximum(self.low[known], nearest - _REACH * self._sigma)
        self.reach[1, known] = np.minimum(self.high[known], nearest + _REACH * self._sigma)

    @property
    def is_proper(self) -> bool:
        return not self.improper.any()

    def log_room(self, errors: Array) -> Array:
        """For each coordinate: by how much it is wider than a Gaussian with that error."""
        return np.asarray(np.log(np.ptp(self.reach, axis=0) / (np.sqrt(2 * np.pi) * errors)).clip(0))

    def log_density(self, u: Array) -> Array:
        """But for its normalisation, and for any constraint that only a model run can test."""
        is_allowed = ((self.low <= u) & (u <= self.high) & np.isfinite(u)).all(axis=1)
        if (constraints := self._constraints) is not None:
            rows = self._space.natural(self._space.clip(u[is_allowed]), snapped=False)
            g = constraints.excess(np.reshape([constraints(p) for p in rows], (-1, constraints.width)))
            is_allowed[is_allowed] = (g <= constraints.tolerance).all(axis=1)
        r = self._priors.residuals(u)
        return np.where(is_allowed, -np.vecdot(r, r) / 2, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """If it is proper. Some of them may be cut off."""
        from scipy.stats import truncnorm

        cube = np.clip(rng.random((count, self.low.size)), _EDGE, 1 - _EDGE)
        u = self.low + cube * (self.high - self.low)
        if self._known.any():
            u[:, self._known] = (
                self._mean[self._known] + truncnorm.ppf(cube[:, self._known], *self._cuts) @ self._root.T
            )
        return np.asarray(u)

    def log_integral(self, rng: np.random.Generator) -> tuple[float, float]:
        """If it is proper; with its standard error."""
        from scipy.stats import norm, truncnorm

        r = self._priors.residuals(self._mean[None])[0]
        inner = np.clip(0.0, *self._cuts)
        of_gaussians = np.log(np.sqrt(2 * np.pi) * self._root.diagonal()).sum() - r @ r / 2
        of_cuts = np.sum(norm.logpdf(inner) - truncnorm.logpdf(inner, *self._cuts))
        of_flat = np.log((self.high - self.low)[~self._known]).sum()
        share = np.isfinite(self.log_density(self.draw(rng, _COUNTED))).mean()
        error = np.sqrt((1 - share) / (share * _COUNTED))
        return float(of_gaussians + of_cuts + of_flat + np.log(share)), float(error)

    @property
    def _cuts(self) -> Array:
        """The bounds of the Gaussians that stand alone, in standard deviations, as two rows."""
        ends = (np.array([self.low, self.high]) - self._mean)[:, self._known] / self._sigma
        return np.where(self._is_alone, ends, [[-np.inf], [np.inf]])
