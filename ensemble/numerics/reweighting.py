"""The model of the cost under a robust loss L. A step minimises ΣL(r + Jz) + μ·zᵀDz.

That is done by iterative reweighting (see `problem/transforms/losses.py`). Reweighting converges slowly, so it is
repeated here, on the linearised residuals, where it takes no evaluations. An L1 fit then ends in a few iterations, as a
sum of squares does.
"""

import numpy as np

from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import StepContext
from ensemble.numerics.linear_algebra import RIDGE, times, with_diagonal
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic, Scored
from ensemble.problem.transforms.robust import Robust
from ensemble.records import TINY, Array

_MOST_REWEIGHTINGS = 100
# Small residuals are let in gradually, or the first that happened to vanish would be pinned there. In the weights, none
# counts for less than a floor, which is a share of the typical residual. The rate of its fall is tuned.
_FLOOR_DECAY = 0.7
_LOWEST_FLOOR = 1e-10
_FLOOR_PASSES = 60  # by when it is near its lowest
_SETTLED = 1e-9  # a change in the step below this share of the typical residual ends the reweighting,
_ROUGHLY = 1e-2  # or, before the polish, below this share of the step; tuned
_LEAST_TYPICAL = 1e-150  # for an exact fit; its square is still a float
_MOST_PROGRAMMED = 20_000  # residuals; a linear programme of more takes longer than it saves


def model_of_cost(context: StepContext, at: Points, J: Array, size: Array, exact: bool = False) -> Quadratic:
    """The one that suits the context's misfit."""
    misfit = context.misfit
    if isinstance(misfit, Robust):
        return Reweighted(context, at, J, size, misfit, exact)
    return (Quadratic if misfit.is_squares else Scored)(context, at, J, size)


class Reweighted(Quadratic):
    """If it is `exact`, an L1 step is finished by a linear programme."""

    def __init__(self, context: StepContext, at: Points, J: Array, size: Array, misfit: Robust, exact: bool) -> None:
        super().__init__(context, at, J, size)
        self.loss = misfit.loss
        self.data_size = misfit.data_size
        self.exact = exact

    def step(self, damping: Array, low: Array, high: Array) -> Array:
        loss = self.loss
        columns = self._scaled_columns()
        typical = np.sqrt(np.mean(self.r[:, : self.data_size] ** 2, axis=1, keepdims=True)) + _LEAST_TYPICAL
        damping = damping * loss.weights(typical, 1, 0.0)  # in the units of the loss
        floor_matters = loss.name == "lp" and loss.constant <= 2
        z = np.zeros_like(self.g)
        best = np.zeros_like(self.g)
        best_gain = np.zeros(len(z))
        is_settled = np.zeros(len(z), bool)
        for i in range(_MOST_REWEIGHTINGS):
            r = self.r + (z[:, None, :] @ columns)[:, 0]
            floor = typical * max(_FLOOR_DECAY**i, _LOWEST_FLOOR)
            weighted = columns * loss.weights(r, self.data_size, floor)[:, None, :]
            H = loss.stiffness * weighted @ columns.swapaxes(1, 2)
            H = with_diagonal(H, damping + RIDGE * H.diagonal(axis1=1, axis2=2) + TINY)
            change = np.nan_to_num(solve_in_box(H, times(weighted, r) + damping * z, low - z, high - z))
            z = np.clip(z + change, low, high)
            gain = np.where(is_settled, -np.inf, self._damped_gain(z, damping))
            best = np.where((gain > best_gain)[:, None], z, best)
            best_gain = np.fmax(gain, best_gain)
            enough = _SETTLED * typical + (0 if self.exact else _ROUGHLY * np.abs(z).max(axis=1, keepdims=True))
            is_settled |= (np.abs(change) <= enough).all(axis=1) & (i > _FLOOR_PASSES or not floor_matters)
            if is_settled.all():
                break

        one_pure_l1 = loss.name == "lp" and loss.constant == 1 and self.r.shape == (1, self.data_size)
        if self.exact and one_pure_l1 and self.data_size <= _MOST_PROGRAMMED:
            (r,) = self.r + best @ columns[0]
            vertex = best + _least_absolute_step(columns[0], r, (low - best)[0], (high - best)[0])
            if self._damped_gain(vertex, damping) > best_gain:
                return vertex
        return best

    def reduction(self, z: Array) -> Array:
        after = self.r + (z[:, None, :] @ self._scaled_columns())[:, 0]
        return self.loss.total(self.r, self.data_size) - self.loss.total(after, self.data_size)

    def _cost_of_one(self, size: Array) -> Array:
        return self.loss.terms(size)

    def _damped_gain(self, z: Array, damping: Array) -> Array:
        return self.reduction(z) - np.vecdot(z * z, damping)

    def _scaled_columns(self) -> Array:
        return np.where(self.norms[:, :, None] > 0, self.J / self.norms[:, :, None], 0.0)


def _least_absolute_step(columns: Array, r: Array, low: Array, high: Array) -> Array:
    """The step of least Σ|r + Jz|, no longer than the residuals. Reweighting can creep along a nearly level edge.

    As a linear programme: minimise Σ(a + b), with Jz − a + b = −r and a, b ≥ 0.
    """
    from scipy import optimize, sparse

    n, m = columns.shape
    scale = np.abs(r).mean() + TINY
    longest = np.sqrt(m)
    step_bounds = zip(np.maximum(low / scale, -longest), np.minimum(high / scale, longest), strict=True)
    bounds = [*step_bounds] + [(0, None)] * 2 * m
    eye = sparse.identity(m)
    equalities = sparse.hstack([sparse.csr_matrix(columns.T), -eye, eye])
    found = optimize.linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=equalities, b_eq=-r / scale, bounds=bounds)
    return scale * found.x[:n] if found.success else np.zeros(n)
