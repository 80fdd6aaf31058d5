"""Finding the aliases of a minimum: the valleys that lie in a row beside it, as along a period or a thickness.

**The spacing.** If the residuals turn as cos(κu) along a parameter, then three points a step h apart give

    tan(κh/2) = ‖r₂ − 2r₁ + r₀‖ / ‖r₂ − r₀‖

A parameter whose span holds several turns is rugged. A line along it with a few points to a turn misses no valley.

**Two at once.** The aliases of two periods may fit only together. Where two parameters act on different terms,

    r(a, b) = r(a, b₀) + r(a₀, b) − r(a₀, b₀)

and so it is with the basis of the linear parameters. Two lines of k points then give the cost on a whole k × k grid,
with no further model run. Where they act on one term that is only a guess, so the best valleys are merely candidates.

**The other parameters.** At each point the linear ones are solved for. Those that are not rugged take a damped step
along their slopes at the parent, since near-equal aliases would otherwise be ranked by how little these must change.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.auto import screening, tuning
from ensemble.methods.auto.finders import Finder, Votes
from ensemble.numerics import differences, draws
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.variable_projection import zeroed
from ensemble.problem.space import Space
from ensemble.records import Array, record

_RIDGE = 1e-9  # on columns of unit length, so that a dead or a doubled term can be solved for
_MOST_GRID_VALUES = 4_000_000  # to bound the memory


class AliasLine(NamedTuple):
    column: int
    spacing: float  # of its points
    own: int  # the place of the parent among them
    rows: Array  # (points, smooth + linear + 1, m): the slopes, the basis, and the residuals with no linear term


@record("auto.aliases")
class Aliases(Finder):
    """`u` is the parent."""

    columns: Array  # that may be rugged
    steps: Array  # h, for every coordinate: well inside the parent's own valley
    points: int  # on a line, at most
    known: Array  # minima that are not to be found again
    found: Array | None = None
    vote: int = 0

    @property
    def done(self) -> bool:
        return self.found is not None

    @property
    def candidates(self) -> Array:
        return self.u[:0] if self.found is None else self.found

    @property
    def votes(self) -> Votes:
        return Votes(windows=self.vote)

    def most_evaluations(self, space: Space, linear: Array) -> int:
        return int(2 * self.columns.size + 1 + tuning.CHANGED * self.points * (1 + linear.sum()))

    def step(self, context: StepContext) -> Steps[None]:
        """It is the only one. If the budget is too small, or nothing is rugged, there are no candidates."""
        if self._affordable_points(context) < tuning.ALIAS_LEAST_POINTS:
            self.found = self.u[:0]
            return
        spacings, slopes = yield from self._spacings(context)
        is_rugged = context.space.span(self.u[0])[self.columns] > tuning.ALIAS_LEAST_POINTS * spacings
        lines = []
        for i in context.rng.permutation(np.flatnonzero(is_rugged))[: tuning.CHANGED].tolist():
            if self._affordable_points(context) >= tuning.ALIAS_LEAST_POINTS:
                lines.append((yield from self._line(context, self.columns[i], spacings[i], slopes[~is_rugged])))
        grids = [*combinations(lines, 1), *combinations(lines, 2)]
        found = [self._valleys(context, grid, self.columns[~is_rugged]) for grid in grids]
        self.found = np.vstack([self.u[:0], *found])

    def _affordable_points(self, context: StepContext) -> int:
        per_point = 1 + int(context.linear.sum())
        rows = per_point + self.columns.size
        fitting = min(int(_MOST_GRID_VALUES**0.5 / rows), tuning.MOST_VALUES // (rows * context.data_size))
        return min(self.points, fitting, (context.remaining - 2 * self.columns.size - 1) // per_point)

    def _spacings(self, context: StepContext) -> Steps[tuple[Array, Array]]:
        """For each of the columns, that of the points on its line, and the slopes of the residuals."""
        second = differences.inward(context.space, self.u, 2 * self.steps)
        points = [differences.shifted(self.u, there, self.columns) for there in ((self.u + second) / 2, second)]
        r0, rows = yield from differences.evaluate_around(context, self.u, None, one_chain(1), np.hstack(points))
        r1, r2 = np.split(rows[0] - r0, 2)
        h = (second - self.u)[0, self.columns] / 2
        turn = _turns(r1, r2)
        leading = max(int(tuning.LEADING_SHARE * r1.shape[1]), 1)
        in_span = context.space.span(self.u[0])[self.columns] / np.abs(h)
        most, at_first = (np.nan_to_num(in_span * t).max() for t in (turn, _turns(r1[:, :leading], r2[:, :leading])))
        self.vote = 1 if most > tuning.ALIAS_LEAST_POINTS and at_first < tuning.SMOOTHER * most else -1
        wanted = context.rng.uniform(*tuning.ALIAS_TURN)
        return np.abs(h) * wanted / turn, np.nan_to_num(r1 / h[:, None], posinf=0, neginf=0)

    def _line(self, context: StepContext, j: int, spacing: float, slopes: Array) -> Steps[AliasLine]:
        space = context.space
        covering = space.width[j] / self._affordable_points(context)
        if covering < tuning.ALIAS_COARSER * spacing:
            spacing = max(spacing, covering)
        offsets = np.arange(-self.points, self.points + 1)
        values = self.u[0, j] + spacing * offsets
        offsets = offsets[(values >= space.low[j]) & (values <= space.high[j])]
        offsets = np.sort(offsets[np.argsort(np.abs(offsets), kind="stable")[: self._affordable_points(context)]])
        linear = np.flatnonzero(context.linear)
        u = np.repeat(zeroed(context, self.u, linear), offsets.size, axis=0)
        u[:, j] += spacing * offsets
        r, basis = yield from screening.bases(context, u, linear, space.is_closed)
        r = context.objective.likelihood.differences(r)
        rows = np.concatenate([np.broadcast_to(slopes, (len(u), *slopes.shape)), basis, r[:, None]], axis=1)
        return AliasLine(j, spacing, -int(offsets[0]), rows)

    def _valleys(self, context: StepContext, lines: Sequence[AliasLine], smooth: Array) -> Array:
        """Points at the bottoms of the lowest new valleys, on a grid that has an axis for each line."""
        cost, moves = _relaxed(_products(lines), smooth.size)
        cells, places, depths = _bottoms(cost)
        columns = [line.column for line in lines]
        own = tuple(line.own for line in lines)
        spacing = np.array([line.spacing for line in lines])
        u = np.repeat(self.u, len(places), axis=0)
        u[:, columns] += spacing * (places - own)
        u[:, smooth] += moves[tuple(cells.T)]

        others = np.setdiff1d(self.columns, columns)
        near = np.abs(self.known - self.u)[:, others] < tuning.ALIAS_NEAR * context.space.span(self.u)[:, others]
        known = self.known[near.all(axis=1)]
        is_known = (np.abs(u[:, None, columns] - known[:, columns]) < spacing).all(axis=2).any(axis=1)
        is_new = (np.abs(cells - own) > 1).all(axis=1) & ~is_known
        is_kept = (depths < cost[own]) | draws.coin(context.rng, len(u))  # so that another try finds others
        chosen = np.flatnonzero(is_new & is_kept)
        return context.space.clip(u[chosen[np.argsort(depths[chosen])][: tuning.ALIAS_VALLEYS]])


def _turns(r1: Array, r2: Array) -> Array:
    """κh, from the changes in the residuals over one step and over two."""
    return np.asarray(2 * np.arctan(np.linalg.norm(r2 - 2 * r1, axis=1) / np.linalg.norm(r2, axis=1)))


def _products(lines: Sequence[AliasLine]) -> Array:
    """Of the rows with each other, at each point of the grid of one line or two."""
    a = lines[0].rows
    alone = a @ a.swapaxes(1, 2)
    if len(lines) == 1:
        return np.asarray(alone)
    change = lines[1].rows - lines[1].rows[lines[1].own]
    cross = np.tensordot(a, change, (2, 2)).swapaxes(1, 2)
    return np.asarray(alone[:, None] + change @ change.swapaxes(1, 2) + cross + cross.swapaxes(2, 3))


def _relaxed(products: Array, smooth: int) -> tuple[Array, Array]:
    """The least cost at each point of a grid, and the steps in the smooth parameters that give it."""
    failed = np.asarray(~np.isfinite(products).all(axis=(-2, -1)))
    products = np.where(failed[..., None, None], 0.0, products)
    lengths = nonzero(np.sqrt(np.abs(products.diagonal(axis1=-2, axis2=-1)[..., :-1])))
    gram = products[..., :-1, :-1] / lengths[..., None] / lengths[..., None, :]
    g = products[..., :-1, -1] / lengths
    damping = np.where(np.arange(g.shape[-1]) < smooth, tuning.ALIAS_DAMPING, _RIDGE)
    z = -np.linalg.solve(gram + np.diag(damping), g[..., None])[..., 0]
    return np.where(failed, np.inf, products[..., -1, -1] + np.vecdot(g, z)), (z / lengths)[..., :smooth]


def _bottoms(cost: Array) -> tuple[Array, Array, Array]:
    """The local minima of a grid: their cells, and then their places and costs by a parabola along each axis."""
    walled = np.pad(cost, 1, constant_values=np.inf)
    around = np.lib.stride_tricks.sliding_window_view(walled, (3,) * cost.ndim)
    lowest = around.min(axis=tuple(range(cost.ndim, 2 * cost.ndim)))
    cells = np.argwhere((cost == lowest) & np.isfinite(cost))
    middle = cost[tuple(cells.T)][:, None]
    axes = np.eye(cost.ndim, dtype=int)
    before, after = (walled[tuple((cells[:, None] + 1 + side * axes).T)].T for side in (-1, 1))
    shift = np.nan_to_num((before - after) / (2 * (before - 2 * middle + after)))
    return cells, cells + shift, middle[:, 0] - np.nan_to_num(shift * (before - after) / 4).sum(axis=1)
