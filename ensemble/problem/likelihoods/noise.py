"""Gaussian noise whose σ is not known. With d the differences from the data, the user's cost is

    N = −2 log(likelihood) = Σ (d²/σ² + ln 2πσ²) + the priors' squares

A group's σ is given, or is a formula of the parameters and the prediction, or is solved for at each trial: σ² = Σd²/m.

Scoring takes z = d/σ with the slope d′/σ. A σ that is a formula adds (1 − z²)/√2, with the slope √2·σ′/σ. One that is
solved for adds nothing, since N is stationary in it.

N may be negative. Let N₀ be its value if each unknown σ were as large as the data, and t = (N − N₀)/M, for M
observations. The methods minimise M·eᵗ. That is M times the geometric mean of the variances, and for one group just
the sum of squares, so their tolerances mean what they usually do. Above t = 0, where it might overflow, they minimise
M·(1 + t).

Reference: "Hierarchical optimization" in pyPESTO's manual, which solves for noise parameters in the same way.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.likelihoods.base import Cost, Likelihood
from ensemble.problem.observations import PREDICTION, NoiseFormula, Observations, log_variance, noise_of
from ensemble.records import TINY, Array

# Of the data's size. A σ that has fallen to this has collapsed; the normal equations could not hold a greater weight.
LEAST_SIGMA = 1e-8
_LEAST_SHARE = 1e-100  # of that size, in one datum; the squares of its weights must not overflow
# The inputs are carried in v at this scale, so that they count for nothing in its length. A power of two loses no bits.
FAINT = 2.0**-200
_STEP = 1e-6  # relative, for the slopes of a formula that has none in closed form


class UnknownNoise(Likelihood):
    """
    Attributes:
        labels: Of the σ that are solved for.
        arguments: Those that it was made with.
    """

    unknown_noise = True

    def __init__(
        self, groups: Sequence[Observations], names: Sequence[str], priors: int, constant: float = 0.0
    ) -> None:
        """`priors` is the number of their residuals. The `constant` is added to N."""
        super().__init__(groups)
        self.arguments = groups, names, priors, constant
        self._size = self.observed.size
        self._count = sum(group.values.size for group in groups if group.weight)  # M
        self.labels: list[str] = []
        self._solved: list[Array] = []  # the rows of each
        self._formulas: list[tuple[Array, NoiseFormula]] = []
        self._unit = np.ones(self._size)  # of the unknown σ: the size of their data
        self._bounds: dict[int, tuple[float, float]] = {}  # of some that are solved for, by their first rows
        self._offset = constant  # N₀ − M
        for number, (group, rows) in enumerate(zip(groups, self.group_rows(), strict=True)):
            self._add(group, rows, str(number + 1) if len(groups) > 1 else "")
        used = {name for _, noise in self._formulas for name in noise.parameters}
        for name in used - set(names):
            raise InputError(f"sigma uses '{name}', which is not among the parameters. Declare it, with low=0.")
        self._entries = {name: i for i, name in enumerate(filter(used.__contains__, names), self._size)}  # of v
        self.inputs = np.array([names.index(name) for name in self._entries], int)
        self._output_entries: dict[tuple[int, str], Array] = {}  # by the group's first row, and the name
        self._rest = self._size + self.inputs.size  # where the priors begin
        for rows, name in ((rows, name) for rows, noise in self._formulas for name in noise.outputs):
            self._output_entries[rows[0], name] = self._rest + np.arange(rows.size)
            self._rest += rows.size
            self.outputs += rows.size
        self._all_solved = sum(map(len, self._solved)) == self._size and not priors and not self._bounds
        self._end = self._rest + priors  # Penalties follow, which are no part of N.
        self.is_squares = self._all_solved and len(self._solved) == 1
        self._collapsed = np.full(self._size, LEAST_SIGMA)
        for rows, _ in self._formulas:  # Such a σ may follow the data down through any number of decades.
            share = np.abs(self.observed[rows]) / self._unit[rows]
            self._collapsed[rows] *= np.where(share > 0, np.clip(share, _LEAST_SHARE, 1), 1)
        self._least = TINY**0.5 if self.is_squares else self._collapsed

    def _add(self, group: Observations, rows: Array, label: str) -> None:
        noise = noise_of(group)
        if noise is None:
            self._offset += log_variance(group) + rows.size * np.log(2 * np.pi) if group.weight else 0.0
            return
        if isinstance(noise, NoiseFormula):
            parts = [rows]
            self._formulas.append((rows, noise))
        else:
            parts = noise.parts(rows)
            self._solved += parts
            self.labels += noise.labels or [label]
            self._bounds |= {part[0]: noise.bounds for part in parts if noise.bounds}
        for part in parts:
            self._unit[part] = np.sqrt(np.mean(self.observed[part] ** 2)) or 1.0
        self._offset += float(np.sum(np.log(2 * np.pi) + 2 * np.log(self._unit[rows])))

    @property
    def solved_groups(self) -> list[tuple[int, tuple[float, float] | None]]:
        """For each σ that is solved for, how many observations have it, and any bounds."""
        return [(rows.size, self._bounds.get(rows[0])) for rows in self._solved]

    def vector(self, predicted: Array, p: Array) -> Array:
        return self._joined(super().vector(predicted[:, : self._size], p), p[:, self.inputs], predicted)

    def slopes(self, columns: Array, input_slopes: Array) -> Array:
        return self._joined(self.scaled(columns[..., : self._size]), input_slopes, columns)

    def with_inputs(self, v: Array, p: Array) -> Array:
        rows = super().with_inputs(v, p)
        rows[:, self._size : self._size + self.inputs.size] = FAINT * p[:, self.inputs]
        return rows

    def _joined(self, data: Array, inputs: Array, output: Array) -> Array:
        if self._rest == self._size:
            return data
        return np.concatenate([data, FAINT * inputs, FAINT * output[..., self._size :]], axis=-1)

    def scaled(self, differences: Array) -> Array:
        return np.asarray(super().scaled(differences) / self._unit)

    def cost(self, v: Array) -> Array:
        if self.is_squares:
            return super().cost(v)
        return self._from_exponent(self._exponent(v, self._sigma(v))) + super().cost(v[:, self._end :])

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        if self.is_squares:
            return v, J
        sigma = self._sigma(v)
        root = np.sqrt(self._rate(self._exponent(v, sigma)))[:, None]
        residuals, slopes = self._least_squares(v, J, sigma)
        residuals = [root * block for block in (*residuals, v[:, self._rest : self._end])]
        slopes = [root[:, :, None] * block for block in (*slopes, J[:, :, self._rest : self._end])]
        return np.hstack([*residuals, v[:, self._end :]]), np.concatenate([*slopes, J[:, :, self._end :]], axis=2)

    def _least_squares(self, v: Array, J: Array, sigma: Array) -> tuple[list[Array], list[Array]]:
        """The blocks of z and of Ĵ that stand in for the data's part of N."""
        z = v[:, : self._size] / sigma
        residuals = [z]
        slopes = [J[:, :, : self._size] / sigma[:, None, :]]
        for rows, noise in self._formulas:
            residuals.append((1 - z[:, rows] ** 2) / np.sqrt(2))
            slopes.append(np.sqrt(2) * self._log_sigma_slopes(v, J, rows, noise))
        return residuals, slopes

    def fall(self, cost: Array, gain: Array) -> Array:
        """No gain in N can take M·eᵗ below zero."""
        if self._all_solved:
            return gain
        exponent = self._to_exponent(cost)
        return cost - self._from_exponent(exponent - gain / (self._count * self._rate(exponent)))

    def residuals(self, v: Array) -> Array:
        return np.concatenate([self._standardised(v, self._sigma(v)), v[:, self._rest :]], axis=1)

    def terms(self, v: Array) -> Array:
        terms = super().terms(v)
        terms[:, : self._size] += 2 * self._log_widths(self._sigma(v))
        return terms

    def _standardised(self, v: Array, sigma: Array) -> Array:
        return np.asarray(v[:, : self._size] / sigma)

    def _log_widths(self, sigma: Array) -> Array:
        return np.asarray(np.log(sigma))

    def _is_plain_no_more(self) -> None:
        """For a subclass, whose N is no function of the sums of squares alone."""
        self._all_solved = self.is_squares = False
        self._least = self._collapsed

    def spread(self, cost: float) -> float:
        return float(self._rate(self._to_exponent(np.asarray(cost))))

    def reported(self, cost: Cost) -> Cost:
        with np.errstate(all="ignore"):
            return self._count * (1 + self._to_exponent(np.asarray(cost))) + self._offset  # type: ignore[return-value]

    def searched(self, cost: Cost) -> Cost:
        with np.errstate(all="ignore"):
            exponent = (np.asarray(cost) - self._offset) / self._count - 1
            return self._from_exponent(exponent)[()]  # type: ignore[return-value]

    def noise(self, v: Array) -> dict[str, Any]:
        """The error of a σ that is solved for is that of the standard deviation of its m values."""
        (relative,) = self._sigma(v[None])
        unknown = np.zeros(self._size, bool)
        for rows in self._solved + [rows for rows, _ in self._formulas]:
            unknown[rows] = True
        sigma = np.where(unknown, relative * self._unit, np.nan)
        value = np.array([sigma[rows[0]] for rows in self._solved])
        return {
            "label": np.array(self.labels, object),
            "value": value,
            "error": value / np.sqrt([2.0 * rows.size for rows in self._solved]),
            "sigma": sigma,
            "collapsed": unknown & (relative <= self._collapsed),
            "solved": np.array([rows[0] for rows in self._solved], int),
        }

    def _sigma(self, v: Array) -> Array:
        """Of each observation, in the units of v."""
        sigma = np.ones((len(v), self._size))
        for rows in self._solved:
            solved = self._solved_sigma(v, rows)
            if bounds := self._bounds.get(rows[0]):
                unit = self._unit[rows[0]]
                solved = np.minimum(np.maximum(solved, bounds[0] / unit), bounds[1] / unit)
            sigma[:, rows] = solved
        for rows, noise in self._formulas:
            sigma[:, rows] = np.abs(noise.at(self._values(v, rows, noise))) / self._unit[rows]
        return np.maximum(sigma, self._least)

    def _solved_sigma(self, v: Array, rows: Array) -> Array:
        """(k, 1): that which makes N least."""
        return np.asarray(np.sqrt((v.take(rows, axis=1) ** 2).sum(axis=1, keepdims=True) / rows.size))

    def _all_log_sigma_slopes(self, v: Array, J: Array) -> Array:
        """σ′/σ for every observation. It is zero where σ is given, or is solved for."""
        slopes = np.zeros((*J.shape[:2], self._size))
        for rows, noise in self._formulas:
            slopes[:, :, rows] = self._log_sigma_slopes(v, J, rows, noise)
        return slopes

    def _profile_out(self, slopes: Array, of_sigma: Array) -> None:
        """Takes from Ĵ, in place, what each σ that is solved for can make up for.

        Both have an axis for some blocks of rows, before the last. `of_sigma` holds the slopes in those σ.
        """
        for rows in self._solved:
            column = of_sigma[:, None, :, :].take(rows, axis=3)
            length = np.maximum((column * column).sum(axis=(2, 3), keepdims=True), TINY)
            slopes[..., rows] -= column * (slopes[..., rows] * column).sum(axis=(2, 3), keepdims=True) / length

    def _values(self, v: Array, rows: Array, noise: NoiseFormula) -> dict[str, Array]:
        """Of the names that a formula for σ uses."""
        inputs = {name: v[:, self._carried(rows, name)] / FAINT for name in (*noise.parameters, *noise.outputs)}
        return inputs | {PREDICTION: self.observed[rows] + v[:, rows] * self._unit[rows]}

    def _carried(self, rows: Array, name: str) -> Array | slice:
        """The entries of v for a parameter, or for one of the model's outputs in a group's rows."""
        if name in self._entries:
            return slice(self._entries[name], self._entries[name] + 1)
        return self._output_entries[rows[0], name]

    def _log_sigma_slopes(self, v: Array, J: Array, rows: Array, noise: NoiseFormula) -> Array:
        """σ′/σ, by the chain rule. The formula's own slopes are central differences, which cost no model runs."""
        values = self._values(v, rows, noise)
        sigma = noise.at(values)
        total = np.zeros((*J.shape[:2], rows.size))
        for name in noise.variables:
            if name == PREDICTION:
                inner = J[:, :, rows] * self._unit[rows]
            else:
                inner = J[:, :, self._carried(rows, name)] / FAINT
            value = values[name]
            h = _STEP * np.where(value == 0, np.abs(sigma), np.abs(value))
            parts = [(h, h, inner)]
            if name == PREDICTION and noise.of_complex:  # Both parts' σ depend on each part of the prediction.
                is_real = np.arange(rows.size) < rows.size // 2
                halves = zip((is_real, ~is_real), np.split(h, 2, axis=-1), np.split(inner, 2, axis=-1), strict=True)
                parts = [(h * half, np.tile(step, 2), np.tile(slopes, 2)) for half, step, slopes in halves]
            elif noise.of_complex:
                parts = [(h[:, :1], h[:, :1], inner)]
            for shift, step, slopes in parts:
                change = noise.at(values | {name: value + shift}) - noise.at(values | {name: value - shift})
                outer = change / (2 * step * sigma)
                total += slopes * np.where(np.isfinite(outer), outer, 0.0)[:, None, :]
        return total

    def _exponent(self, v: Array, sigma: Array) -> Array:
        """t"""
        z = self._standardised(v, sigma)
        priors = v[:, self._rest : self._end]
        total = np.vecdot(z, z) + 2 * self._log_widths(sigma).sum(axis=1) + np.vecdot(priors, priors)
        return np.asarray(total / self._count - 1)

    def _rate(self, exponent: Array) -> Array:
        """The slope of the methods' cost in N."""
        return np.asarray(np.exp(exponent if self._all_solved else np.minimum(exponent, 0)))

    def _from_exponent(self, exponent: Array) -> Array:
        growth = 1.0 if self._all_solved else 1 + np.maximum(exponent, 0)
        return np.asarray(self._count * self._rate(exponent) * growth)

    def _to_exponent(self, cost: Array) -> Array:
        mean = np.maximum(cost / self._count, TINY)
        return np.where(self._all_solved | (mean < 1), np.log(mean), mean - 1)
