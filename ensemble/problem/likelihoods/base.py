"""A likelihood turns the model's predictions into a cost, and tells Levenberg–Marquardt how to lower it.

The methods carry a vector v for each point, which is affine in the predictions, so that linear parameters can still be
solved for. The likelihood's own entries come first. Those of priors and penalties follow, and count as squares.

It is a misfit (`transforms/misfit.py`), whose least-squares problem is Fisher's method of scoring. The methods' cost is
never negative, and `reported` turns it into the user's.

Reference: "Generalized Linear Models" in the manual of statsmodels, which fits them by the same reweighting.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ensemble.problem.observations import Observations, log_variance, whiten
from ensemble.problem.transforms.misfit import Misfit
from ensemble.records import TINY, Array

Cost = TypeVar("Cost", float, Array)


class Likelihood(Misfit):
    """This class is the Gaussian with known σ. Arrays v are (k, length), and J are (k, n, length).

    Attributes:
        observed: All the groups' values, end to end, in the units of the predictions. None if the model gives its own
            residuals.
        inputs: The parameters that it depends on itself. Each has an entry of v, after the observations'.
        outputs: How many further values it takes from the model, after the predictions. Their entries come next.
    """

    unknown_noise = False
    outputs = 0

    def __init__(self, groups: Sequence[Observations]) -> None:
        self.groups = groups
        self.observed: Any = np.concatenate([group.values for group in groups]) if groups else None
        self.inputs: Array = np.empty(0, int)
        self._group_ends = np.cumsum([group.values.size for group in groups])

    def group_rows(self) -> list[Array]:
        return np.split(np.arange(self.observed.size), self._group_ends[:-1])

    def vector(self, predicted: Array, p: Array) -> Array:
        """Its entries of v."""
        return predicted if self.observed is None else self.scaled(predicted - self.observed)

    def slopes(self, columns: Array, input_slopes: Array) -> Array:
        """Its entries of J, from the slopes of the predictions and of the `inputs`."""
        return columns if self.observed is None else self.scaled(columns)

    def with_inputs(self, v: Array, p: Array) -> Array:
        """One point's v, for each of some rows of parameters, as if the predictions did not depend on them."""
        return np.tile(v, (len(p), 1))

    def scaled(self, differences: Array) -> Array:
        """Differences between predictions, along the last axis, in the units of v."""
        if len(self.groups) == 1:
            return whiten(self.groups[0], differences)
        blocks = np.split(differences, self._group_ends[:-1], axis=-1)
        return np.concatenate([whiten(group, block) for group, block in zip(self.groups, blocks, strict=True)], axis=-1)

    def residuals(self, v: Array) -> Array:
        """Those of the observations in units of their σ, and then those of the priors."""
        return v

    def terms(self, v: Array) -> Array:
        """One for each of the `residuals`. Their sum is −2 log(likelihood), but for a constant."""
        return self.residuals(v) ** 2

    def spread(self, cost: float) -> float:
        """What a rise of 1 in −2 log(likelihood) adds to this cost."""
        return 1.0

    def reported(self, cost: Cost) -> Cost:
        return cost

    def searched(self, cost: Cost) -> Cost:
        """The inverse of `reported`."""
        return cost

    def against_constant(self, v: Array, predicted: Array) -> tuple[Array, float]:
        """For one point, the data's residuals with fixed weights; and the sum of those of each group's best constant.

        That is NaN if it is no measure of a fit.
        """
        return self.differences(v[None])[0, : self.observed.size], self._constant_cost

    @cached_property
    def _constant_cost(self) -> float:
        group_of = np.repeat(np.arange(len(self.groups)), np.diff(self._group_ends, prepend=0))
        y, ones = self.scaled(np.array([self.observed, np.ones(group_of.size)]))
        constants = np.bincount(group_of, ones * y) / np.maximum(np.bincount(group_of, ones * ones), TINY)
        varies = any(np.ptp(group.values) for group in self.groups)
        return float(np.sum((y - ones * constants[group_of]) ** 2)) if varies else np.nan

    def noise(self, v: Array) -> dict[str, Any]:
        """For one point, the file's /noise group."""
        return {}

    def noise_slopes(self, v: Array, J: Array) -> Array | None:
        """For one point, those of each ln σ that is solved for, in the parameters. None where they are about zero."""
        return None

    @cached_property
    def data_length(self) -> float:
        """Of the scaled observations, which a good fit's output has too. Zero if there are none."""
        return 0.0 if self.observed is None else float(np.linalg.norm(self.scaled(self.observed[None])))


class WithConstants(Likelihood):
    """The known Gaussian, whose cost is reported as −2 log(likelihood), plus a further constant."""

    def __init__(self, groups: Sequence[Observations], constant: float) -> None:
        super().__init__(groups)
        self._offset = constant + sum(map(log_variance, groups)) + self.observed.size * float(np.log(2 * np.pi))

    def reported(self, cost: Cost) -> Cost:
        return cost + self._offset

    def searched(self, cost: Cost) -> Cost:
        return cost - self._offset
