"""The one place that turns a model's output into residuals and a cost."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.penalties import Penalty
from ensemble.problem.problem import Problem
from ensemble.problem.space import Space
from ensemble.records import Array

MOST_RESIDUALS = 50_000_000


class Values(NamedTuple):
    """Of k points. A failed point costs infinity."""

    r: Array  # (k, m): the whitened data, group by group, then the priors; empty for a plain cost
    cost: Array  # with the preference term, and without penalties
    predicted: Array
    constraints: Array  # (k, c): the values of the user's constraint functions


class Objective:
    """A problem as the methods see it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = (
            problem,
            Space(problem.parameters, problem._origin.written, problem._origin.least_steps),
        )
        self.least_squares, self.vectorized = problem._kind != "cost", problem._vectorized
        self.groups, self.priors, self.loss = problem._groups, problem._priors, problem._loss
        self.constraints, self.preference = problem._constraints, problem._preference
        self.first = self.space.first(self.priors.mean)
        self._edges = np.cumsum([0, *(group.values.size for group in self.groups)])
        self.observed = np.concatenate([group.values for group in self.groups]) if self.groups else None
        self.plain = self.constraints is None and self.preference is None  # nothing is added to the model's cost
        # The terms that are added have no derivatives of their own, so with them all is done by differences.
        self.functions: dict[str, Any] = {
            "values": problem._model if self.constraints is None else self._with_constraints,
            "jacobian": problem._jacobian if self.plain else None,
            "gradient": problem._gradient if self.plain else None,
        }
        self.appended = 0 if self.constraints is None else self.constraints.width

        free, known = [p for p in problem.parameters if not p.fixed], problem._origin.linear
        separable = self.least_squares and self.plain and self.loss is None
        allowed = ~self.space.log & np.array([separable and p.linear is not False for p in free])
        self.linear = allowed & np.array([bool(p.linear or p.name in (known or ())) for p in free])
        self.undecided = allowed & np.array([known is None and p.linear is None for p in free])

    def within(self, space: Space) -> "Objective":
        """A view for a method that searches a part of the space."""
        view = copy.copy(self)
        view.space = space
        return view

    def _with_constraints(self, p: Array) -> Array:
        """The constraints are run with the model, so that they share its time-outs and failures."""
        assert self.constraints is not None
        output, rows = self.problem._model(p.copy()), np.atleast_2d(p)
        return np.hstack([np.reshape(output, (len(rows), -1)), [self.constraints(row) for row in rows]])

    def check_size(self, size: int, before: int | None, p: Array) -> None:
        """Refuses a model whose output has the wrong length, or another length than it had `before`."""
        size, before = size - self.appended, before and before - self.appended
        if not self.least_squares and size != 1:
            fault = f"cost must return one number, but it returned {size}. For a vector, use residuals"
        elif self.observed is not None and size != self.observed.size:
            fault = f"predict returned {size} values, but there are {self.observed.size} observations"
        elif before is not None and size != before:
            fault = f"The residuals changed length from {before} to {size}; the model must always return as many"
        elif not 0 < size <= MOST_RESIDUALS:
            fault = f"The model returned {size:,} residuals; there must be from 1 to {MOST_RESIDUALS:,}"
        else:
            return
        raise InputError(f"{fault}. The parameters were {self.describe(p)}.")

    def freedom(self, residuals: int) -> int:
        """The degrees of freedom. Observations of no weight are not among them."""
        return residuals - sum(group.values.size for group in self.groups if not group.weight) - self.space.n

    def describe(self, p: Array) -> str:
        return ", ".join(f"{name} = {float(value)!r}" for name, value in zip(self.space.names, p, strict=True))

    def values(self, u: Array, output: Array, pull: float = 0.0) -> Values:
        """From the output at points `u`. `pull` is the preference's constant."""
        data = output.shape[1] - self.appended
        output, constraints = output[:, :data], output[:, data:]
        if self.least_squares:
            r = output if self.observed is None else self._whiten(output - self.observed)
            if self.priors.size:
                r = np.concatenate([r, self.priors.residuals(u)], axis=1)
            cost = np.vecdot(r, r) if self.loss is None else self.loss.total(r, data)
        else:
            r, cost = output[:, :0], output[:, 0].copy()
            if self.priors.size:
                cost += np.sum(self.priors.residuals(u) ** 2, axis=1)
        if pull:
            cost += pull * np.linalg.norm(self.offset(u), axis=1)
        if self.appended:
            cost[~np.isfinite(constraints).all(axis=1)] = np.inf
        cost[~np.isfinite(cost)] = np.inf
        return Values(r, cost, output, constraints)

    def searched(self, u: Array, values: Values, pull: float, penalty: Penalty | None) -> tuple[Array, Array]:
        """The residuals and cost that a method minimises: the preference and the penalty are further residuals."""
        parts, cost = [values.r], values.cost
        if self.preference is not None:
            offset = self.offset(u)
            parts.append(offset * np.sqrt(pull / np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), 1e-300)))
        if self.constraints is not None and penalty is not None:
            parts.append(penalty.residuals(self.constraints.excess(values.constraints), self.constraints.equal))
            if penalty.kind == "raw":
                return np.concatenate(parts if self.least_squares else parts[-1:], axis=1), cost
            cost = np.nan_to_num(cost + np.vecdot(parts[-1], parts[-1]), nan=np.inf, posinf=np.inf)
        return np.concatenate(parts, axis=1) if self.least_squares else values.r, cost

    def offset(self, u: Array) -> Array:
        """From the preferred point, in the unit cube."""
        columns, centre = self.problem._preferred
        return (u[..., columns] - centre) / self.space.width[columns]

    def jacobian(self, p: Array, output: Array) -> Array:
        """∂r/∂u, as (k, n, m), from the model's own derivatives, (k, values, parameters)."""
        columns = output.swapaxes(1, 2)
        if self.space.n < columns.shape[1]:
            columns = columns[:, self.space.free]
        if self.space.log.any():
            columns = columns * self.space.slope(p)[:, :, None]
        if self.observed is not None:
            columns = self._whiten(columns)
        if self.priors.size:
            slopes = np.broadcast_to(self.priors.slopes, (len(p), *self.priors.slopes.shape))
            columns = np.concatenate([columns, slopes], axis=2)
        return np.ascontiguousarray(columns)

    def gradient(self, u: Array, p: Array, output: Array) -> Array:
        """∂S/∂u, as (k, n), from the model's own gradient, which leaves the priors out."""
        gradient = output[:, self.space.free] * self.space.slope(p)
        return gradient + 2 * self.priors.residuals(u) @ self.priors.slopes.T if self.priors.size else gradient

    def _whiten(self, differences: Array) -> Array:
        if len(self.groups) == 1:
            return self.groups[0]._whiten(differences)
        parts = np.split(differences, self._edges[1:-1], axis=-1)
        return np.concatenate([group._whiten(part) for group, part in zip(self.groups, parts, strict=True)], axis=-1)
