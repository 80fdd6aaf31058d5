"""Levenberg–Marquardt for a stack of sets, each from its own start.

It keeps only each set's cost, JᵀJ and Jᵀr, and every trial brings its slopes. So an iteration is one pass over the
data, a part at a time, which stays in the processor's cache. That, and data that differ from row to row, are why it is
not the loop of `methods/local/marquardt`.

For a sum of squares, those matrices also give the least cost over the linear parameters alone: the trial's **level**.
Trials are judged by their levels, and linear parameters are not damped. That is variable projection, with no run of
the model to pay for it. The slopes are then those of unprojected amplitudes, so after a poor step they are renewed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.batch.curves import Curves, Traits
from ensemble.batch.misfit import StackMisfit
from ensemble.batch.stack import Weighed
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.linear_algebra import RIDGE, nonzero, times, with_diagonal, without_nan
from ensemble.records import Array, ByChain

EXACT = 1e-24  # of the data's sum of squares: a cost that is only rounding
_CACHED = 120_000  # numbers, or about 1 MB
# The rest are tuned.
_SETTLED = 2e-6  # of the cost, which the last step may gain; the point is then within 0.002 errors or so
_ITERATIONS = 60
_REWEIGHTED = 4  # times so many, for a robust loss
_FIRST_DAMPING = 1e-3
_DAMPINGS = 1e-10, 1e8  # the least, and that at which it has stalled
_STALE = 4.0, 1.001  # times the level: the cost at which the slopes are renewed, after a good step and a poor one
_SHORT = 1e3  # times its gain: the most that a last step's coordinates would change the cost, each alone
_CANCELLED = 1e-6  # of the cost, below which a level has no digits left


class Ends(NamedTuple):
    u: Array
    cost: Array  # infinite where the model failed
    converged: Array


@dataclass
class _Points(ByChain):
    u: Array
    cost: Array
    gram: Array  # JᵀJ
    g: Array  # Jᵀr
    level: Array
    shift: Array  # of the linear parameters, to reach it


def parts(sets: int, numbers: int) -> Iterator[slice]:
    """Of so many sets, each with so many numbers."""
    step = max(_CACHED // numbers, 1)
    return (slice(first, first + step) for first in range(0, sets, step))


@dataclass(frozen=True)
class StackDescent:
    curves: Curves
    misfit: StackMisfit
    traits: Traits

    def __call__(self, u: Array, sets: Weighed, rows: Array) -> Ends:
        """`rows` has the set of each start."""
        if self.traits.linear.any():
            u = self.projected(u, sets, rows)[0]
        at = self._points(u, sets, rows)
        ends = Ends(at.u.copy(), at.cost.copy(), np.zeros(len(u), bool))
        live = np.flatnonzero(np.isfinite(at.cost))
        if not live.size:
            return ends
        at = at.subset(live)
        rounding = EXACT * sum_of_squares(sets)[rows]
        damping = np.full(live.size, _FIRST_DAMPING)
        longest = np.zeros(at.u.shape)  # of each column so far, so that one which fades is still damped
        is_stale = np.zeros(live.size, bool)
        is_damped = ~(self.traits.linear & self.misfit.is_squares)
        for _ in range(_ITERATIONS * (1 if self.misfit.loss is None else _REWEIGHTED)):
            longest = np.maximum(longest, at.gram.diagonal(0, 1, 2))
            step, gain = self._step(at, damping[:, None] * longest * is_damped)
            is_settled, last = self._last_steps(at, gain, _SETTLED * at.cost + rounding[live])
            goes_on = ~is_settled & (damping < _DAMPINGS[1])
            ends.u[live] = self.curves.space.clip(at.u + last)
            ends.cost[live] = at.cost
            ends.converged[live] = is_settled | (~goes_on & (self.misfit.loss is not None))  # It has met a kink.
            if not goes_on.any():
                break
            at = at.chosen(goes_on)
            live, is_stale = live[goes_on], is_stale[goes_on]
            damping, longest, step, gain = (array[goes_on] for array in (damping, longest, step, gain))

            trial = self._points(at.u + np.where(is_stale[:, None], at.shift, step), sets, rows[live])
            ratio = (at.level - trial.level) / (gain - (at.cost - at.level))
            is_taken = (trial.level < at.level) | (is_stale & (trial.cost < at.cost))
            factor = np.where(is_taken, np.select([ratio > 0.75, ratio > 0.25], [0.1, 0.7], 2.0), 8.0)
            damping = np.maximum(damping * np.where(is_stale & is_taken, 1, factor), _DAMPINGS[0])
            at = at.with_chosen(is_taken, trial.chosen(is_taken))
            is_stale = at.cost > np.where(is_taken, *_STALE) * at.level + rounding[live]
        return ends

    def _last_steps(self, at: _Points, gain: Array, enough: Array) -> tuple[Array, Array]:
        """Flags the points at which even an undamped step gains too little. If short, that step needs no trial."""
        is_settled = gain <= enough
        steps = np.zeros(at.u.shape)
        if (rows := np.flatnonzero(is_settled)).size:
            near = at.subset(rows)
            step, most = self._step(near, 0.0)
            is_settled[rows] = most <= enough[rows]
            is_short = is_settled[rows] & (np.vecdot(step**2, near.gram.diagonal(0, 1, 2)) < _SHORT * enough[rows])
            steps[rows[is_short]] = step[is_short]
        return is_settled, steps

    def projected(self, u: Array, sets: Weighed, rows: Array) -> tuple[Array, Array]:
        """The points with their linear parameters solved for, and their sums of squares."""
        at = self._points(u, sets, rows, roughly=True)
        return self.curves.space.clip(at.u + at.shift), at.level

    def _points(self, u: Array, sets: Weighed, rows: Array, roughly: bool = False) -> _Points:
        u = self.curves.space.clip(u)
        k, n = u.shape
        cost = np.empty(k)
        products = np.empty((k, n + 1, n + 1))
        for part in parts(k, (n + 1) * sets.y.shape[1]):
            cost[part], products[part] = self._products(u[part], sets.subset(rows[part]), roughly)
        is_lost = ~np.isfinite(products.sum(axis=(1, 2)))
        if (again := np.flatnonzero(is_lost & np.isfinite(cost))).size:  # An exact slope may be 0 times infinity.
            _, products[again] = self._products(u[again], sets.subset(rows[again]), roughly, exactly=False)
            is_lost[again] = ~np.isfinite(products[again].sum(axis=(1, 2)))
        cost[is_lost | np.isnan(cost)] = np.inf
        products[is_lost] = 0.0
        at = _Points(u, cost, products[:, :n, :n], products[:, :n, n], cost, np.zeros(u.shape))
        if self.traits.linear.any() and (roughly or self.misfit.is_squares):
            at.shift[:, self.traits.linear], gain = self._step(at, 0.0, np.flatnonzero(self.traits.linear))
            at.level = np.maximum(cost - gain, _CANCELLED * cost)
        return at

    def _products(self, u: Array, sets: Weighed, roughly: bool, exactly: bool = True) -> tuple[Array, Array]:
        both = self.curves.linearised(u, sets, self.traits, exactly)
        cost = self.misfit.weigh(both, sets, roughly)
        return cost, both @ both.swapaxes(1, 2)

    def _step(self, at: _Points, damping: Array | float, columns: Array | slice = slice(None)) -> tuple[Array, Array]:
        """In some of the coordinates, within the box; and what it is predicted to gain."""
        space = self.curves.space
        gram = at.gram[:, columns][:, :, columns]
        norms = nonzero(np.sqrt(gram.diagonal(0, 1, 2)))
        gram = (
            gram
            / (norms[:, :, None] * norms[:, None, :])
            * (1 if self.misfit.loss is None else self.misfit.loss.stiffness)
        )
        g = at.g[:, columns] / norms
        low, high = ((wall - at.u)[:, columns] * norms for wall in (space.low, space.high))
        z = without_nan(solve_in_box(with_diagonal(gram, damping / norms**2 + RIDGE), g, low, high))
        return z / norms, -np.vecdot(z, 2 * g + times(gram, z))


def sum_of_squares(sets: Weighed) -> Array:
    y = sets.y if sets.weights is None else sets.y * sets.weights
    return np.asarray(np.vecdot(y, y))
