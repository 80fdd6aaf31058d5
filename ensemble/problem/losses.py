"""Losses other than the sum of squares. They apply to the data's residuals; priors and penalties stay quadratic."""

import math
from typing import Any

import numpy as np

from ensemble.errors import check_choice, check_number
from ensemble.records import Array, record


@record
class Loss:
    name: str  # "lp", "huber" or "cauchy"
    constant: float  # the power p, or the residual at which outliers begin

    def total(self, r: Array, data: int) -> Array:
        """The cost of residuals (k, m), of which the first `data` are the data's."""
        size, c = np.abs(r[:, :data]), self.constant
        if self.name == "lp":
            each = size**c
        elif self.name == "huber":
            each = np.where(size <= c, size * size, c * (2 * size - c))
        else:
            each = c * c * np.log1p((size / c) ** 2)
        return np.asarray(each.sum(axis=1) + np.vecdot(r[:, data:], r[:, data:]))

    def weights(self, r: Array, data: int, least: Array | float) -> Array:
        """ρ'(r)/2r: a sum of squares with these weights has the loss's slope at `r`. Sizes below `least` are raised."""
        weights, size, c = np.ones(r.shape), np.maximum(np.abs(r[:, :data]), least), self.constant
        if self.name == "lp":
            weights[:, :data] = c / 2 * size ** (c - 2)
        else:
            weights[:, :data] = np.minimum(c / size, 1) if self.name == "huber" else 1 / (1 + (size / c) ** 2)
        return weights

    @property
    def stiffness(self) -> float:
        """By how much the loss's curvature exceeds that of the weighted squares, which would then overshoot."""
        return max(self.constant - 1, 1.0) if self.name == "lp" else 1.0

    def scatter(self, r: Array, freedom: int) -> tuple[float, float]:
        """What multiplies (JᵀJ)⁻¹ in the covariance, and the rise in cost at one standard error.

        They are E[ψ²]/E[ψ']² and E[ψ²]/E[ψ'], with ψ = ρ'/2 (Huber, 1981).

        Below p = 2 the sample mean of ψ' is unstable, so there the errors are taken to have a Gaussian core, whose
        deviation comes from the median residual.
        """
        c = self.constant
        if self.name == "lp" and c < 2:
            core = 1.4826 * np.median(np.sort(np.abs(r))[r.size - freedom :] if c == 1 else np.abs(r))
            variance = float(core**2 * math.sqrt(math.pi) * math.gamma(c - 0.5) / (2 * math.gamma((c + 1) / 2) ** 2))
            square = c * c / 4 * (2 * core**2) ** (c - 1) * math.gamma(c - 0.5) / math.sqrt(math.pi)
            return variance, math.sqrt(square * variance)
        (w,) = self.weights(r[None], r.size, 1e-300)
        slope = {"lp": (c - 1) * w, "huber": np.abs(r) <= c, "cauchy": w * (2 * w - 1)}[self.name].mean()
        square = np.sum((w * r) ** 2) / freedom if slope > 0 else math.nan
        return float(square / slope**2), float(square / slope)


def make_loss(loss: Any, scale: Any) -> Loss | None:
    """None stands for the sum of squares."""
    scale = check_number("loss_scale", scale, 0)
    if isinstance(loss, str):
        check_choice("loss", loss.lower(), ["l2", "linear", "l1", "huber", "cauchy"])
        if loss.lower() in ("huber", "cauchy"):
            return Loss(loss.lower(), scale)
        loss = 1 if loss.lower() == "l1" else 2
    power = 2 if loss is None else check_number("The power of an Lp loss", loss, 1, 100, closed=True)
    return None if power == 2 else Loss("lp", power)
