"""Losses other than the sum of squares. They apply to the data's residuals; priors and penalties stay quadratic.

The cost is Σρ(r), where with the constant c

    lp        ρ = |r|ᶜ
    huber     ρ = r² for |r| ≤ c, and c·(2|r| − c) beyond
    cauchy    ρ = c²·ln(1 + r²/c²)

Least-squares methods reach its minimum by iterative reweighting: Σw·r², with w = ρ′(r)/2r, has the same slope at r.

Reference: the `loss` and `f_scale` arguments of `scipy.optimize.least_squares`, whose cost is half of this.
"""

import math
from typing import Any

import numpy as np

from ensemble.errors import check_choice, check_number
from ensemble.problem.registered import LOSSES
from ensemble.records import TINY, Array, record

_SIGMA_OVER_MEDIAN = 1.4826  # 1/Φ⁻¹(3/4): a Gaussian's σ over its median absolute value
_HIGHEST_POWER = 100  # beyond it, a residual of a few thousand overflows


@record("loss")
class Loss:
    name: str  # "lp", "huber" or "cauchy"
    constant: float  # the power p, or the residual at which outliers begin

    def total(self, r: Array, data: int) -> Array:
        """The cost of residuals (k, m), of which the first `data` are the data's."""
        return np.asarray(self.terms(r[:, :data]).sum(axis=1) + np.vecdot(r[:, data:], r[:, data:]))

    def terms(self, r: Array) -> Array:
        """ρ(r)"""
        size = np.abs(r)
        c = self.constant
        if self.name == "lp":
            return np.asarray(size**c)
        if self.name == "huber":
            return np.where(size <= c, size * size, c * (2 * size - c))
        return np.asarray(c * c * np.log1p((size / c) ** 2))

    def weights(self, r: Array, data: int, least: Array | float) -> Array:
        """w = ρ′(r)/2r. Residuals are taken to be at least `least` in size, since below p = 2 it has a pole at zero."""
        weights = np.ones(r.shape)
        size = np.maximum(np.abs(r[:, :data]), least)
        c = self.constant
        if self.name == "lp":
            weights[:, :data] = c / 2 * size ** (c - 2)
        elif self.name == "huber":
            weights[:, :data] = np.minimum(c / size, 1)
        else:
            weights[:, :data] = 1 / (1 + (size / c) ** 2)
        return weights

    @property
    def stiffness(self) -> float:
        """By how much the loss's curvature exceeds that of the weighted squares, which would then overshoot."""
        return max(self.constant - 1, 1.0) if self.name == "lp" else 1.0

    def scatter(self, r: Array, degrees_of_freedom: int) -> tuple[float, float]:
        """What multiplies (JᵀJ)⁻¹ in the covariance, and the rise in cost at one standard error.

        They are E[ψ²]/E[ψ′]² and E[ψ²]/E[ψ′], with ψ = ρ′/2 (Huber, 1981).
        """
        c = self.constant
        if self.name == "lp" and c < 2:
            return self._scatter_of_gaussian_core(r, degrees_of_freedom)
        (w,) = self.weights(r[None], r.size, TINY)
        if self.name == "lp":
            psi_slope = (c - 1) * w
        elif self.name == "huber":
            psi_slope = np.abs(r) <= c
        else:
            psi_slope = w * (2 * w - 1)
        mean_slope = psi_slope.mean()
        mean_square = np.sum((w * r) ** 2) / degrees_of_freedom if mean_slope > 0 else math.nan
        return float(mean_square / mean_slope**2), float(mean_square / mean_slope)

    def _scatter_of_gaussian_core(self, r: Array, degrees_of_freedom: int) -> tuple[float, float]:
        """Below p = 2 the sample mean of ψ′ is unstable, so the expectations are those of a Gaussian.

        Its σ comes from the median residual, which outliers do not move.
        """
        c = self.constant
        sizes = np.abs(r)
        if c == 1:  # An L1 fit passes exactly through as many points as it has parameters. They tell nothing.
            sizes = np.sort(sizes)[r.size - degrees_of_freedom :]
        sigma = _SIGMA_OVER_MEDIAN * np.median(sizes)
        variance = float(sigma**2 * math.sqrt(math.pi) * math.gamma(c - 0.5) / (2 * math.gamma((c + 1) / 2) ** 2))
        mean_square = c * c / 4 * (2 * sigma**2) ** (c - 1) * math.gamma(c - 0.5) / math.sqrt(math.pi)
        return variance, math.sqrt(mean_square * variance)


def make_loss(loss: Any, scale: Any) -> Loss | None:
    """From the user's `loss` and `loss_scale`. None stands for the sum of squares, and for a likelihood."""
    scale = check_number("loss_scale", scale, 0)
    if isinstance(loss, str):
        name = loss.lower()
        check_choice("loss", name, ["l2", "linear", "l1", "huber", "cauchy", *LOSSES])
        if name in ("huber", "cauchy"):
            return Loss(name, scale)
        loss = 1 if name == "l1" else 2
    power = 2 if loss is None else check_number("The power of an Lp loss", loss, 1, _HIGHEST_POWER, closed=True)
    return None if power == 2 else Loss("lp", power)
