"""The likelihood's side of errors in x. The model's is `problem/curves/orthogonal.py`.

Where the noise in y is known, the model gives each observation's distance from the curve, after its predictions.

Where σ is unknown, the nearest points will not do: they would let σ fall to zero. So the true x is integrated out, on
the curve's tangent. With g the slope in x, an observation then has the variance

    s² = σ² + Σ (σₓ·g)²

and the cost is that of `likelihoods/noise.py`, with s in the place of σ. The model gives the root of the sum.

Reference: D'Agostini, "Fits, and especially linear fits, with errors on both axes, extra variance of the data points
and other complications", arXiv:physics/0511182.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.likelihoods.noise import FAINT, UnknownNoise
from ensemble.problem.observations import Observations
from ensemble.records import Array

_MOST_STEPS = 200  # of scoring, for a σ that is solved for; most take ten
_SETTLED = 1e-14  # of the least variance


class Distances(Likelihood):
    """They are in the units of another likelihood's residuals, and count as squares."""

    def __init__(self, in_y: Likelihood) -> None:
        super().__init__(in_y.groups)
        self._in_y = in_y
        self.observed = in_y.observed
        self.outputs = self.observed.size
        self._weights = np.concatenate([np.full(group.values.size, group.weight**0.5) for group in self.groups])

    def vector(self, predicted: Array, p: Array) -> Array:
        return np.asarray(predicted[..., self.outputs :] * self._weights)

    def slopes(self, columns: Array, input_slopes: Array) -> Array:
        return self.vector(columns, input_slopes)

    def scaled(self, differences: Array) -> Array:
        return self._in_y.scaled(differences)

    def against_constant(self, v: Array, predicted: Array) -> tuple[Array, float]:
        return v[: self.outputs], np.nan


class EffectiveVariance(UnknownNoise):
    """After its predictions, the model gives them again as they are to be compared, and then their spreads."""

    def __init__(self, groups: Sequence[Observations], names: Sequence[str], priors: int, constant: float) -> None:
        super().__init__(groups, names, priors, constant)
        self._is_plain_no_more()
        self._spreads = slice(self._rest, self._rest + self._size)  # their entries of v
        self._rest += self._size
        self._end += self._size
        self._to_units = self.scaled(np.ones(self._size)) / FAINT
        self.outputs = 2 * self._size

    def vector(self, predicted: Array, p: Array) -> Array:
        return super().vector(predicted[:, self._size :], p)

    def _spread(self, v: Array) -> Array:
        return np.asarray(v[..., self._spreads] * self._to_units)

    def _sigma(self, v: Array) -> Array:
        """s"""
        return np.asarray(np.hypot(super()._sigma(v), self._spread(v)))

    def _solved_sigma(self, v: Array, rows: Array) -> Array:
        squares = v.take(rows, axis=1) ** 2
        of_x = self._spread(v).take(rows, axis=1) ** 2
        least = self._least[rows[0]] ** 2
        variance = np.maximum(squares.mean(axis=1, keepdims=True), least)
        for _ in range(_MOST_STEPS):
            smallest = variance + of_x.min(axis=1, keepdims=True)
            weights = (smallest / (variance + of_x)) ** 2
            wanted = np.vecdot(weights, squares - of_x)[:, None] / weights.sum(axis=1, keepdims=True)
            before, variance = variance, np.maximum(wanted, np.maximum(variance - smallest / 2, least))
            if not (np.abs(variance - before) > _SETTLED * smallest).any():
                break
        return np.asarray(np.sqrt(variance))

    def _least_squares(self, v: Array, J: Array, sigma: Array) -> tuple[list[Array], list[Array]]:
        own = super()._sigma(v)
        share = (own / sigma) ** 2
        of_s = share[:, None] * self._all_log_sigma_slopes(v, J) + (self._spread(v) / sigma**2)[:, None] * self._spread(
            J
        )
        of_s = np.sqrt(2) * of_s[:, :, None, :]
        self._profile_out(of_s, (share * (own > self._least))[:, None, :])
        z = v[:, : self._size] / sigma
        return [z, (1 - z * z) / np.sqrt(2)], [J[:, :, : self._size] / sigma[:, None, :], of_s[:, :, 0]]

    def against_constant(self, v: Array, predicted: Array) -> tuple[Array, float]:
        return v[: self._size], np.nan

    def noise(self, v: Array) -> dict[str, Any]:
        """That in y. Its error is from the variance 2/Σs⁻⁴ of σ², and stays finite where σ is zero."""
        found = super().noise(v)
        (s,) = self._sigma(v[None]) * self._unit
        own = np.where(np.isnan(found["sigma"]), np.nan, super()._sigma(v[None])[0] * self._unit)
        value = own[found["solved"]]
        rise = np.array(
            [s[rows].min() ** 2 * np.sqrt(2 / np.sum((s[rows].min() / s[rows]) ** 4)) for rows in self._solved]
        )
        return found | {"sigma": own, "value": value, "error": np.sqrt(value**2 + rise) - value}
