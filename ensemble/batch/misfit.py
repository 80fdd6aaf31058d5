"""The cost of each set in a stack, and the weighted least-squares problem whose step lowers it.

The costs are those of `fit`. Counts take Fisher's weights 1/f, and a robust loss those of iterative reweighting.
"""

import numpy as np

from ensemble.batch.stack import Weighed
from ensemble.problem.likelihoods import poisson
from ensemble.problem.objective import Objective
from ensemble.records import Array

_LEAST_RESIDUAL = 1e-6  # of the typical one, in the weights of a loss that has a pole at zero; tuned


class StackMisfit:
    def __init__(self, objective: Objective) -> None:
        definition = objective.definition
        self.loss = definition.loss
        self.has_counts = bool(definition.likelihood)
        self.is_squares = self.loss is None and not self.has_counts
        self.is_absolute = definition.absolute_sigma and self.loss is None

    def residuals(self, f: Array, sets: Weighed) -> Array:
        r = f - sets.y
        r = np.copysign(np.sqrt(poisson.deviance(sets.y, f)), r) if self.has_counts else r
        return r if sets.weights is None else r * sets.weights

    def cost(self, r: Array) -> Array:
        return np.vecdot(r, r) if self.loss is None else self.loss.total(r, r.shape[1])

    def weigh(self, both: Array, sets: Weighed, roughly: bool = False) -> Array:
        """Turns the slopes and the values into those of a least-squares problem, in place. Returns the cost.

        `roughly`, the weights are those of the data, which serve a first solve for the linear parameters.
        """
        f = both[:, -1]
        if self.is_squares or roughly:
            factors = self.first_weights(sets)
        elif self.has_counts:
            cost = self.cost(self.residuals(f, sets))
            factors = self._times(np.sqrt(poisson.fisher_weight(f, poisson.LEAST_WEIGHTED)), sets)
        else:
            assert self.loss is not None
            cost = self.cost(r := self.residuals(f, sets))
            least = _LEAST_RESIDUAL * np.abs(r).mean(axis=1, keepdims=True)
            factors = self._times(np.sqrt(self.loss.weights(r, r.shape[1], least)), sets)
        f -= sets.y
        if factors is not None:
            both *= factors[..., None, :]
        return np.vecdot(f, f) if self.is_squares or roughly else cost

    def first_weights(self, sets: Weighed) -> Array | None:
        return self._times(np.maximum(sets.y, 1) ** -0.5, sets) if self.has_counts else sets.weights

    def information_weights(self, both: Array, sets: Weighed) -> Array | None:
        """Those of the slopes, in the covariance."""
        if not self.has_counts:
            return sets.weights
        least = poisson.shares_of_one_count(both[:, :-1] * (1 if sets.weights is None else sets.weights[:, None]))
        weights = poisson.fisher_weight(both[:, -1], np.maximum(least.max(axis=1), poisson.LEAST_WEIGHTED))
        return self._times(np.sqrt(weights), sets)

    def variance(self, r: Array, sets: Weighed, freedom: Array) -> Array:
        """What (JᵀJ)⁻¹ is multiplied by."""
        if self.is_absolute:
            return np.ones(len(r))
        if self.loss is None:
            return np.where(freedom > 0, np.vecdot(r, r) / freedom, np.nan)
        is_there = np.broadcast_to(True if sets.weights is None else sets.weights > 0, r.shape)
        each = zip(r, is_there, freedom, strict=True)
        return np.array([self.loss.scatter(one[kept], free)[0] if free > 0 else np.nan for one, kept, free in each])

    @staticmethod
    def _times(factors: Array, sets: Weighed) -> Array:
        return factors if sets.weights is None else factors * sets.weights
