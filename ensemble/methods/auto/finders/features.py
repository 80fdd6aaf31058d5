"""Bringing a dead term to life, where the residuals are large.

A peak, a dip or a step has no effect until its position is on the axis and its width suits the data, and a search of
one parameter at a time cannot find both. But people list them side by side. So at each point, one of a few
neighbouring parameters becomes the position of a row, which is drawn in proportion to its squared residual. The others
get one size, in any of the ways that a width w is written: as w, as a rate 1/w, as a variance w², or as a quality
factor x/w.

The term's height is still wrong, so the cost would mislead. A point that changes the residuals r by d is judged by what
that change would gain at its best height, (dᵀr)²/dᵀd.
"""

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.finders import Finder
from ensemble.numerics import differences
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.space import Space
from ensemble.records import TINY, Array, record


@record("auto.features")
class Features(Finder):
    columns: Array  # the nonlinear ones; at least two
    count: int  # of points to try
    leading: Array | None = None

    @property
    def done(self) -> bool:
        return self.leading is not None

    @property
    def candidates(self) -> Array:
        assert self.leading is not None
        return self.leading

    def most_evaluations(self, space: Space, linear: Array) -> int:
        return 1 + self.columns.size + self.count

    def step(self, context: StepContext) -> Steps[None]:
        (r,), _ = yield Ask(self.u, one_chain(1))
        r = np.nan_to_num(r[: context.data_size])
        affordable = context.remaining // 2 - self.columns.size  # As much again is kept for the descent.
        count = min(self.count, affordable, tuning.MOST_VALUES // r.size)
        if count < self.columns.size:
            self.leading = self.u
            return
        tamed = yield from self._tamed(context, r)
        u = self._drawn(context, tamed, r, count)
        rows, _ = yield Ask(u, one_chain(count))
        changes = rows[:, : r.size] - r
        gains = np.nan_to_num((changes @ r) ** 2 / np.vecdot(changes, changes))
        gains[_are_faint(changes, r)] = 0
        self.leading = u[np.argsort(-gains, kind="stable")[: tuning.FEATURE_LEADING]]

    def _tamed(self, context: StepContext, r: Array) -> Steps[Array]:
        """The point, with 1 for each parameter that has no effect. A dead term's phase may have drifted to 1e20."""
        space = context.space
        ones = space.clip(np.where(space.log, 0.0, 1.0)[None])
        rows, _ = yield Ask(differences.shifted(self.u, ones, self.columns)[0], one_chain(self.columns.size))
        dead = self.columns[_are_faint(rows[:, : r.size] - r, r)]
        return np.where(np.isin(np.arange(space.n), dead), ones, self.u)

    def _drawn(self, context: StepContext, centre: Array, r: Array, k: int) -> Array:
        space = context.space
        rng = context.rng
        (axis,) = space.scales.axes
        squares = (r * r).reshape(-1, axis.size).sum(axis=0) + TINY
        u = centre.repeat(k, axis=0)
        for row, position in zip(u, rng.choice(axis, k, p=squares / squares.sum()), strict=True):
            count = min(int(rng.integers(*tuning.FEATURE_PARAMETERS)), self.columns.size)
            first = rng.integers(self.columns.size - count + 1)
            columns = self.columns[first : first + count]
            width = np.ptp(axis) * 10 ** rng.uniform(*tuning.FEATURE_WIDTH_DECADES)
            size = rng.choice([width, 1 / width, width**2, abs(position) / width])
            values = size * 10 ** (tuning.FEATURE_SCATTER * rng.standard_normal(count))
            values[rng.integers(count)] = position
            row[columns] = np.where(space.log[columns], np.log10(np.abs(values) + TINY), values)
        return space.clip(u)


def _are_faint(changes: Array, r: Array) -> Array:
    return np.asarray(np.linalg.norm(changes, axis=1) <= tuning.FEATURE_FAINT * np.linalg.norm(r))
