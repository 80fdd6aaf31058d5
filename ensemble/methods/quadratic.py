"""The model of the cost that one Levenberg–Marquardt iteration works with, in coordinates z = norms·Δu."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ensemble.methods.boxed import RIDGE, solve_boxed, solve_held, times, with_diagonal
from ensemble.problem.losses import Loss
from ensemble.records import Array

_MOST_REWEIGHTINGS = 100
_MOST_PROGRAMMED = 20_000  # residuals


@dataclass
class Quadratic:
    """Gauss–Newton's, for a sum of squares."""

    J: Array  # (k, n, m), not scaled
    gram: Array
    g: Array
    norms: Array
    damping: Array
    low: Array
    high: Array
    size: Array  # of the parameters, for judging a step

    def rows(self, chosen: Array) -> Self:
        if chosen.all():
            return self
        arrays = {f.name: value for f in fields(self) if isinstance(value := getattr(self, f.name), np.ndarray)}
        return replace(self, **{name: value[chosen] for name, value in arrays.items()})

    def damped(self, mu: Array) -> Array:
        return with_diagonal(self.gram, mu[:, None] * self.damping + RIDGE)

    def step(self, mu: Array, low: Array, high: Array) -> Array:
        return solve_boxed(self.damped(mu), self.g, low, high)

    def promise(self, low: Array, high: Array, roughly: bool) -> Array:
        """The most that a step can gain. `roughly` heeds only the bounds that are met already, for an upper limit."""
        if roughly and type(self) is Quadratic:
            held = ((low == 0) & (self.g > 0)) | ((high == 0) & (self.g < 0))
            return -np.vecdot(solve_held(with_diagonal(self.gram, RIDGE), self.g, held), self.g)
        return self.fall(self.step(np.zeros(len(low)), low, high))

    def fall(self, z: Array) -> Array:
        return -np.vecdot(z, 2 * self.g + times(self.gram, z))


@dataclass
class Reweighted(Quadratic):
    """Another loss, of the linearised residuals.

    Reweighting converges slowly, so it is repeated here, where it takes no evaluations. An L1 fit then ends in a few
    iterations, as a sum of squares does.
    """

    r: Array
    loss: Loss
    data: int  # how many of the residuals it applies to
    exact: bool  # finish an L1 step by a linear programme

    def step(self, mu: Array, low: Array, high: Array) -> Array:
        columns, loss = self._columns(), self.loss
        typical = np.sqrt(np.mean(self.r[:, : self.data] ** 2, axis=1, keepdims=True)) + 1e-150
        damping = mu[:, None] * self.damping * loss.weights(typical, 1, 0.0)
        z, best, gained = np.zeros_like(self.g), np.zeros_like(self.g), np.zeros(len(mu))
        for i in range(_MOST_REWEIGHTINGS):
            r = self.r + (z[:, None, :] @ columns)[:, 0]
            # Small residuals are let in gradually, or the first that happened to vanish would be pinned there.
            weighted = columns * loss.weights(r, self.data, typical * max(0.7**i, 1e-10))[:, None, :]
            H = loss.stiffness * weighted @ columns.swapaxes(1, 2)
            H = with_diagonal(H, damping + RIDGE * H.diagonal(axis1=1, axis2=2) + 1e-300)
            change = np.nan_to_num(solve_boxed(H, times(weighted, r) + damping * z, low - z, high - z))
            z = np.clip(z + change, low, high)
            gain = self.fall(z) - np.vecdot(z * z, damping)
            best, gained = np.where((gain > gained)[:, None], z, best), np.fmax(gain, gained)
            if (np.abs(change) <= 1e-9 * typical).all() and (i > 60 or loss.name != "lp" or loss.constant > 2):
                break
        pure_l1 = loss.name == "lp" and loss.constant == 1 and self.r.shape == (1, self.data)
        if self.exact and pure_l1 and self.data <= _MOST_PROGRAMMED:
            vertex = best + _least_absolute(
                columns[0], (self.r + best @ columns[0])[0], (low - best)[0], (high - best)[0]
            )
            best = vertex if self.fall(vertex) - np.vecdot(vertex * vertex, damping) > gained else best
        return best

    def fall(self, z: Array) -> Array:
        after = self.r + (z[:, None, :] @ self._columns())[:, 0]
        return self.loss.total(self.r, self.data) - self.loss.total(after, self.data)

    def _columns(self) -> Array:
        return np.where(self.norms[:, :, None] > 0, self.J / self.norms[:, :, None], 0.0)


def _least_absolute(columns: Array, r: Array, low: Array, high: Array) -> Array:
    """The step of least Σ|r + Jz|, no longer than the residuals. Reweighting can creep along a nearly level edge."""
    from scipy import optimize, sparse

    (n, m), scale = columns.shape, np.abs(r).mean() + 1e-300
    eye, reach = sparse.identity(m), np.sqrt(m)
    bounds = [*zip(np.maximum(low / scale, -reach), np.minimum(high / scale, reach), strict=True)] + [(0, None)] * 2 * m
    equalities = sparse.hstack([sparse.csr_matrix(columns.T), -eye, eye])
    found = optimize.linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=equalities, b_eq=-r / scale, bounds=bounds)
    return scale * found.x[:n] if found.success else np.zeros(n)
