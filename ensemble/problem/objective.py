"""The one place that turns a model's output into residuals and a cost."""

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.problem import Problem
from ensemble.problem.space import Space
from ensemble.records import Array

MOST_RESIDUALS = 50_000_000


class Objective:
    """A problem as the methods see it. The residual vector is the whitened data, group by group, then the priors."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = Space(problem.parameters)
        self.least_squares = problem._kind != "cost"
        self.vectorized = problem._vectorized
        self.functions = {"values": problem._model, "jacobian": problem._jacobian, "gradient": problem._gradient}
        self.groups = problem._groups
        self._edges = np.cumsum([0, *(group.values.size for group in self.groups)])
        self.observed = np.concatenate([group.values for group in self.groups]) if self.groups else None

        free = [problem.parameters[i] for i in self.space.free]
        priors = np.array([p.prior or (np.nan, np.nan) for p in free])
        self.prior_mean, self.prior_deviation = priors.T.copy()  # in search coordinates; NaN where there is none
        self.prior_mean[self.space.log] = np.log10(self.prior_mean[self.space.log])
        self._prior_columns = np.flatnonzero(np.isfinite(self.prior_mean))
        self._prior_mean = self.prior_mean[self._prior_columns]
        self._prior_slopes = np.diag(np.nan_to_num(1 / self.prior_deviation))[:, self._prior_columns]
        self.priors = len(self._prior_columns)

        known = problem._origin.linear
        self.linear = np.array([self.least_squares and bool(p.linear or p.name in (known or ())) for p in free])
        self.undecided = np.array([self.least_squares and known is None and p.linear is None for p in free])
        self.linear &= ~self.space.log & np.array([p.linear is not False for p in free])
        self.undecided &= ~self.space.log

    def check_size(self, size: int, before: int | None, p: Array) -> None:
        """Refuses a model whose output has the wrong length, or another length than it had `before`."""
        kind = self.problem._kind
        if kind == "cost" and size != 1:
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

    def describe(self, p: Array) -> str:
        return ", ".join(f"{name} = {float(value)!r}" for name, value in zip(self.space.names, p, strict=True))

    def values(self, u: Array, output: Array) -> tuple[Array, Array]:
        """Residuals (k, m) and costs (k,) from the output at points `u`. A failed point costs infinity."""
        if self.least_squares:
            r = output if self.observed is None else self._whiten(output - self.observed)
            if self.priors:
                r = np.concatenate([r, self._prior_residuals(u)], axis=1)
            cost = np.vecdot(r, r)
        else:
            r, cost = output[:, :0], output[:, 0].copy()
            if self.priors:
                cost += np.sum(self._prior_residuals(u) ** 2, axis=1)
        cost[~np.isfinite(cost)] = np.inf
        return r, cost

    def jacobian(self, p: Array, output: Array) -> Array:
        """∂r/∂u, as (k, n, m), from the model's own derivatives, (k, values, parameters)."""
        columns = output.swapaxes(1, 2)
        if self.space.n < columns.shape[1]:
            columns = columns[:, self.space.free]
        if self.space.log.any():
            columns = columns * self.space.slope(p)[:, :, None]
        if self.observed is not None:
            columns = self._whiten(columns)
        if self.priors:
            slopes = np.broadcast_to(self._prior_slopes, (len(p), *self._prior_slopes.shape))
            columns = np.concatenate([columns, slopes], axis=2)
        return np.ascontiguousarray(columns)

    def gradient(self, u: Array, p: Array, output: Array) -> Array:
        """∂S/∂u, as (k, n), from the model's own gradient, which leaves the priors out."""
        gradient = output[:, self.space.free] * self.space.slope(p)
        return gradient + 2 * self._prior_residuals(u) @ self._prior_slopes.T if self.priors else gradient

    def _prior_residuals(self, u: Array) -> Array:
        return (u[:, self._prior_columns] - self._prior_mean) @ self._prior_slopes[self._prior_columns]

    def _whiten(self, differences: Array) -> Array:
        if len(self.groups) == 1:
            return self.groups[0]._whiten(differences)
        parts = np.split(differences, self._edges[1:-1], axis=-1)
        return np.concatenate([group._whiten(part) for group, part in zip(self.groups, parts, strict=True)], axis=-1)
