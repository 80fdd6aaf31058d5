"""The catalogue of distinct minima.

Two descents have found the same minimum if their costs are level and one of these holds:

- They ended near each other, and their residuals are not plainly different.
- Their residuals agree, so that one is a relabelled copy of the other, or lies along the same flat valley. Around a
  minimum, residuals that differ by d give costs that differ by about ‖d‖². So the residual signatures are compared
  with the same tolerance as the costs.
- There are too few residuals to tell, and both ended in a flat valley.

A **twin** has the same residuals, but is no relabelled copy: two parameters have changed places, and a third has been
scaled by their ratio to make up for it. That is the "flip-flop" of two rates in series. It is another minimum.

A cost may hold a large constant, beside which a real difference is a small share. So costs are compared on a **scale**:
the cost itself, but no more than its excess over the lowest plus 1,000 times the variance of the data's noise. A plain
cost has no noise to go by, and all that it has fallen in the run stands in.

Where the least cost is zero, two costs are never level in any relative sense, and the place alone decides.
"""

from bisect import bisect_left, bisect_right
from dataclasses import field, replace
from itertools import permutations

import numpy as np

from ensemble.diagnostics.residuals import noise_variance
from ensemble.engine.descents import CONVERGED, Descents
from ensemble.engine.leg import Point
from ensemble.problem.objective import Objective
from ensemble.problem.space import Space
from ensemble.records import Array, record

MOST_MINIMA = 10_000  # The catalogue is saved with the coordinator, so it must stay small.
_MOST_COMPARED = 32  # minima of a like cost that a new one is compared with, on each side, to keep the work linear
_MOST_COMPARED_BY_PLACE = 8  # the lowest minima, which alone may have a cost of zero
# These are tuned, on problems whose minima are known.
LEVEL = 1e-4  # costs that differ by less than this share are level
AGREEING = 1e-3  # and by less than this are as good as each other: by at most one variance of the noise
_VARIANCES = 1000
_LEAST_SCALE = 1e-7  # of the cost, so that a level stays above its rounding
_VANISHING = 1e-9  # of the first cost and of `data_cost`: one that is below this may be on its way to zero
_PLAINLY_DIFFERENT = 100  # times the margin of the signatures
_NEAR = 2e-3  # of the box, or with no box of the value
_LEAST_SIZE = 0.1  # is added to that value, so that points around zero can be near
_SIGNATURE_MARGIN = 25  # The squared distance of two signatures is 1.5‖d‖² on average, and may be several times that.
_SAME_IN_TWINS = 0.01  # of a value: the most by which two descents are taken to differ
_SAME_VALUE = 1e-3  # Two points are at the same place if they are within this share of the value,
_SAME_WIDTH = 1e-4  # and this share of the box,
_SAME_ZERO = 1e-6  # or within this much of each other.


def same_place(space: Space, a: Array, b: Array) -> Array:
    """So close that the costs need not be level."""
    reach = np.minimum(_SAME_VALUE * np.abs(b), _SAME_WIDTH * space.width) + _SAME_ZERO * np.minimum(space.width, 1.0)
    return np.asarray((np.abs(a - b) <= reach).all(axis=-1))


def _are_twins(p: Array, others: Array) -> Array:
    """Flags the rows of `others` that are twins of `p`."""
    is_changed = ~np.isclose(others, p, _SAME_IN_TWINS, 0)
    is_twin = is_changed.sum(axis=1) == 3
    columns = is_changed[is_twin].nonzero()[1].reshape(-1, 3)
    before = p[columns]
    after = np.take_along_axis(others[is_twin], columns, axis=1)
    found = np.zeros(len(columns), bool)
    for i, j, k in permutations(range(3)):
        expected = np.column_stack([before[:, j], before[:, i], before[:, k] * before[:, i] / before[:, j]])
        found |= np.isclose(after[:, [i, j, k]], expected, _SAME_IN_TWINS, 0).all(axis=1)
    is_twin[is_twin] = found
    return np.asarray(is_twin)


@record("minimum")
class KnownMinimum:
    """The fields are those of the lowest descent that has ended in it."""

    u: Array
    cost: float
    cost_noise: float
    signature: Array
    flat: bool
    hits: int = 0
    number: int = 0  # in the order of their finding, by which the file's /starts know it
    is_listed: bool = False  # It is known only from a file's list, so its cost is all that can tell it.

    def matches(self, space: Space, chains: Descents, rows: Array, scale: float) -> Array:
        """Which of some descents have ended in it. `scale` is that of its cost."""
        tolerance = LEVEL * scale + np.maximum(self.cost_noise, chains.cost_noise[rows])
        level = np.abs(chains.cost[rows] - self.cost) <= tolerance
        rows = rows[level]
        reach = _NEAR * np.where(space.bounded, space.width, np.abs(self.u) + _LEAST_SIZE)
        near = (np.abs(chains.u[rows] - self.u) <= reach).all(axis=1)
        apart = chains.signature[rows] - self.signature
        distance = np.vecdot(apart, apart)
        same_residuals = distance <= _SIGNATURE_MARGIN * tolerance[level]
        if (copies := same_residuals & ~near).any():
            same_residuals[copies] = ~_are_twins(space.natural(self.u[None])[0], space.natural(chains.u[rows[copies]]))
        near &= ~(distance > _PLAINLY_DIFFERENT * _SIGNATURE_MARGIN * tolerance[level])
        both_flat = chains.flat[rows] & self.flat & np.isnan(distance)
        same = level.copy()
        same[level] = near | same_residuals | both_flat | (self.is_listed & ~np.isnan(chains.signature[rows, 0]))
        return same


@record("catalogue")
class Catalogue:
    """The lowest `MOST_MINIMA` minima, best first."""

    minima: list[KnownMinimum] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)  # theirs, to search by bisection
    searches: int = 0  # that have ended
    descents: int = 0  # those that converged, but for warm starts
    numbered: int = 0  # minima
    distinct: int = 0  # minima seen, with those that have since been dropped
    structure: int = 0  # the most that the model has shown
    lowest: float = np.inf  # the cost of the best point,
    unpolished: float = np.inf  # and that before its polish
    lowest_stray: float = np.inf  # of the searches that have ended in no minimum
    first_cost: float = np.nan  # of the run's first point
    data_cost: float = np.inf  # of a model that gives zero; or zero itself, where a small cost is only a small σ
    least_cost_scale: float = np.inf  # the scale of the lowest cost, if that cost is no smaller

    def take_over(self, minima: list[KnownMinimum]) -> None:
        """Those that a file lists."""
        for minimum in minima:
            self._insert(minimum)
        self.distinct += len(minima)
        self.numbered = max([self.numbered, *(minimum.number + 1 for minimum in minima)])
        self.descents += sum(minimum.hits for minimum in minima)

    def note_best(self, best: Point, objective: Objective) -> None:
        """The best point is what shows the noise."""
        if np.isnan(self.first_cost):
            self.first_cost = best.cost
        self.lowest = best.cost
        self.data_cost = 0.0 if objective.likelihood.inputs.size else objective.data_length**2 or np.inf
        if not objective.least_squares:
            self.least_cost_scale = self.first_cost - best.cost or np.inf
        elif objective.scored or objective.likelihood.unknown_noise:
            self.least_cost_scale = _VARIANCES * objective.likelihood.spread(best.cost)
        elif objective.loss is None:
            variance = float(noise_variance(best.r))
            self.least_cost_scale = _VARIANCES * (min(variance, 1) if objective.definition.absolute_sigma else variance)
        else:
            self.least_cost_scale = _VARIANCES * best.cost / best.r.size

    def forget_flat(self, structure: int) -> None:
        """The model has shown more of that. So the minima that had seemed merely redundant lie on plateaus."""
        self.structure = structure
        plateaus = [minimum for minimum in self.minima if minimum.flat and not np.isnan(minimum.signature[0])]
        self.minima = [minimum for minimum in self.minima if minimum not in plateaus]
        self.costs = [minimum.cost for minimum in self.minima]
        self.descents -= sum(minimum.hits for minimum in plateaus)
        self.distinct -= len(plateaus)
        self.lowest_stray = min([self.lowest_stray, *(minimum.cost for minimum in plateaus)])

    @property
    def stray_hits(self) -> int:
        """Of a best point that is in none of the minima. It has none if the local searches all ended elsewhere."""
        return int(
            not self.searches or (self.lowest_stray < np.inf and self.is_level(self.lowest_stray, self.unpolished))
        )

    def scale(self, cost: float) -> float:
        """What a difference from this cost is measured against."""
        return min(abs(cost), max(cost - self.lowest, 0) + max(self.least_cost_scale, _LEAST_SCALE * abs(cost)))

    def tolerance(self, minimum: KnownMinimum) -> float:
        """By how much a cost may differ from that of a minimum, and be level with it."""
        return LEVEL * self.scale(minimum.cost) + minimum.cost_noise

    def is_level(self, cost: float, lower: float) -> bool:
        """Whether the step from one cost to a `lower` one is no more than a descent may leave to a polish."""
        noise = max((minimum.cost_noise for minimum in self.minima[:1]), default=0.0)
        return cost - lower <= AGREEING * self.scale(cost) + noise or (lower >= 0 and self.is_vanishing(cost))

    def is_vanishing(self, cost: float) -> bool:
        """Whether it may be on its way to zero."""
        return bool(cost <= _VANISHING * min(abs(self.first_cost), self.data_cost))

    def add(self, space: Space, chains: Descents, hits: Array | None = None) -> Array:
        """Takes in the descents that have converged. Returns the number of the minimum of each, or −1.

        Each counts for so many `hits`, or else for one.
        """
        hits = np.ones(len(chains.u), int) if hits is None else hits
        found = np.full(len(hits), -1)
        rows = np.flatnonzero(chains.status == CONVERGED)
        rows = rows[np.argsort(chains.cost[rows], kind="stable")]
        self.descents += int(hits[rows].sum())
        while rows.size:
            minimum = self._entry(space, chains, int(rows[0]))
            same = minimum.matches(space, chains, rows, self.scale(minimum.cost)) if rows.size > 1 else np.ones(1, bool)
            same[0] = True
            minimum.hits += int(hits[rows[same]].sum())
            found[rows[same]] = minimum.number
            rows = rows[~same]
        return found

    def margin(self, space: Space, descent: Descents, lowest: float, share: float = AGREEING) -> float:
        """By how much the cost of a lone descent must differ from the `lowest`, to be that of another minimum."""
        cost = float(descent.cost[0])
        margin = share * self.scale(cost) + float(descent.cost_noise[0])
        unsigned = np.isnan(descent.signature[0, 0])
        if unsigned and lowest < np.inf and self.minima and same_place(space, descent.u[0], self.minima[0].u):
            return max(margin, 2 * abs(cost - lowest))  # It is the best minimum, whatever the costs say.
        return margin

    def home(self, space: Space, u: Array, cost: float) -> KnownMinimum | None:
        """The known minimum that the best point belongs to: the nearest of those level with it."""
        lowest = self.minima[:_MOST_COMPARED]
        level = [
            known for known in lowest if known.cost - cost <= self.tolerance(known) or same_place(space, u, known.u)
        ]
        return min(level, key=lambda known: np.abs((known.u - u) / space.span(u)).max(), default=None)

    def improve(self, minimum: KnownMinimum, u: Array, cost: float) -> None:
        """Moves a minimum to a lower point of its basin."""
        at = self.minima.index(minimum, bisect_left(self.costs, minimum.cost))
        del self.minima[at]
        del self.costs[at]
        minimum.u = u.copy()
        minimum.cost = cost
        self._insert(minimum)

    def add_twin(self, space: Space, minimum: KnownMinimum, u: Array) -> None:
        """Unless some descent has come to it already."""
        level = np.array([known.u for known in self._level_with(minimum)])
        if not _are_twins(space.natural(minimum.u[None])[0], space.natural(level)).any():
            self._insert(replace(minimum, u=u, hits=0, number=self.numbered))
            self.distinct += 1
            self.numbered += 1

    def _entry(self, space: Space, chains: Descents, row: int) -> KnownMinimum:
        """The known minimum that one descent has reached, or a new one."""
        new = KnownMinimum(
            u=chains.u[row].copy(),
            cost=float(chains.cost[row]),
            cost_noise=float(chains.cost_noise[row]),
            signature=chains.signature[row].copy(),
            flat=bool(chains.flat[row]),
            number=self.numbered,
        )
        by_place = self.minima[:_MOST_COMPARED_BY_PLACE] if np.isnan(new.signature[0]) else []
        for known in self._level_with(new) + by_place:
            (same,) = known.matches(space, chains, np.array([row]), self.scale(known.cost))
            if same or (by_place and same_place(space, new.u, known.u)):
                if new.cost < known.cost or known.is_listed:
                    known.signature = new.signature
                    known.is_listed = False
                if new.cost < known.cost:
                    self.improve(known, new.u, new.cost)
                return known
        self.distinct += 1
        self.numbered += 1
        self._insert(new)
        return new

    def _level_with(self, new: KnownMinimum) -> list[KnownMinimum]:
        first = bisect_left(self.costs, new.cost - self.tolerance(new))
        last = bisect_right(self.costs, new.cost + self.tolerance(new))
        if last - first > _MOST_COMPARED:
            middle = bisect_left(self.costs, new.cost)
            first = max(first, middle - _MOST_COMPARED)
            last = min(last, middle + _MOST_COMPARED)
        return self.minima[first:last]

    def _insert(self, minimum: KnownMinimum) -> None:
        at = bisect_right(self.costs, minimum.cost)
        self.minima.insert(at, minimum)
        self.costs.insert(at, minimum.cost)
        del self.minima[MOST_MINIMA:]
        del self.costs[MOST_MINIMA:]
