"""The catalogue of distinct minima.

Two descents have found the same minimum if their costs are level and one of these holds: they ended at the same place;
their residuals agree, so that one is a relabelled copy of the other or lies along the same flat valley; or, where there
are too few residuals to tell, both ended in a flat valley.
"""

from bisect import bisect_left, bisect_right
from dataclasses import field

import numpy as np

from ensemble.methods.local import CONVERGED, Descents
from ensemble.problem.space import Space
from ensemble.records import Array, record

MOST_MINIMA = 10_000
LEVEL = 1e-4  # costs that differ by less than this share are level
_MOST_COMPARED = 32


def same_place(space: Space, a: Array, b: Array) -> Array:
    """So close that the costs need not be level, as they never are where the least cost is zero."""
    reach = np.minimum(1e-3 * np.abs(b), 1e-4 * space.width) + 1e-6 * np.minimum(space.width, 1.0)
    return np.asarray((np.abs(a - b) <= reach).all(axis=-1))


@record
class Minimum:
    u: Array
    cost: float
    floor: float
    mark: Array
    flat: bool
    hits: int = 0

    def tolerance(self) -> float:
        return LEVEL * abs(self.cost) + self.floor

    def matches(self, space: Space, chains: Descents, rows: Array) -> Array:
        tolerance = LEVEL * abs(self.cost) + np.maximum(self.floor, chains.floor[rows])
        same = np.abs(chains.cost[rows] - self.cost) <= tolerance
        rows, apart = rows[same], chains.mark[rows[same]] - self.mark
        reach = 2e-3 * np.where(space.bounded, space.width, np.abs(self.u) + 0.1)
        near = (np.abs(chains.u[rows] - self.u) <= reach).all(axis=1)
        same[same] = near | (np.vecdot(apart, apart) <= 25 * tolerance[same]) | (chains.flat[rows] & self.flat)
        return same


@record
class Catalogue:
    """The lowest `MOST_MINIMA` minima, best first."""

    minima: list[Minimum] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    descents: int = 0  # that converged
    distinct: int = 0  # minima seen, with those that have since been dropped

    def add(self, space: Space, chains: Descents) -> None:
        rows = np.flatnonzero(chains.status == CONVERGED)
        rows = rows[np.argsort(chains.cost[rows], kind="stable")]
        self.descents += rows.size
        while rows.size:
            minimum = self._entry(space, chains, int(rows[0]))
            same = minimum.matches(space, chains, rows) if rows.size > 1 else np.ones(1, bool)
            same[0] = True
            minimum.hits += int(same.sum())
            rows = rows[~same]

    def margin(self, space: Space, chains: Descents, lowest: float, share: float) -> float:
        """By how much the cost of a lone chain must differ from the `lowest`, to be that of another minimum."""
        cost = float(chains.cost[0])
        home = np.isnan(chains.mark[0, 0]) and self.minima and same_place(space, chains.u[0], self.minima[0].u)
        return max(
            share * abs(cost) + float(chains.floor[0]), 2 * abs(cost - lowest) if home and lowest < np.inf else 0
        )

    def home(self, space: Space, u: Array, cost: float) -> Minimum | None:
        """The known minimum that the best point belongs to: the nearest of those level with it."""
        level = [m for m in self.minima[:_MOST_COMPARED] if m.cost - cost <= m.tolerance() or same_place(space, u, m.u)]
        return min(level, key=lambda minimum: np.abs((minimum.u - u) / space.span(u)).max(), default=None)

    def improve(self, minimum: Minimum, u: Array, cost: float) -> None:
        at = self.minima.index(minimum, bisect_left(self.costs, minimum.cost))
        del self.minima[at], self.costs[at]
        minimum.u, minimum.cost = u.copy(), cost
        self._insert(minimum)

    def _entry(self, space: Space, chains: Descents, row: int) -> Minimum:
        """The known minimum that one chain has reached, or a new one."""
        cost, floor = float(chains.cost[row]), float(chains.floor[row])
        new = Minimum(chains.u[row].copy(), cost, floor, chains.mark[row].copy(), bool(chains.flat[row]))
        first, last = bisect_left(self.costs, cost - new.tolerance()), bisect_right(self.costs, cost + new.tolerance())
        if last - first > _MOST_COMPARED:
            middle = bisect_left(self.costs, cost)
            first, last = max(first, middle - _MOST_COMPARED), min(last, middle + _MOST_COMPARED)
        unmarked = self.minima[:8] if np.isnan(new.mark[0]) else []
        for known in self.minima[first:last] + unmarked:
            if known.matches(space, chains, np.array([row]))[0] or (unmarked and same_place(space, new.u, known.u)):
                if cost < known.cost:
                    known.mark = new.mark
                    self.improve(known, new.u, cost)
                return known
        self.distinct += 1
        self._insert(new)
        return new

    def _insert(self, minimum: Minimum) -> None:
        at = bisect_right(self.costs, minimum.cost)
        self.minima.insert(at, minimum)
        self.costs.insert(at, minimum.cost)
        del self.minima[MOST_MINIMA:], self.costs[MOST_MINIMA:]
