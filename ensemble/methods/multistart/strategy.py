"""The planning of a multistart.

After N starts that have found w distinct minima, the expected share of the box that drains to minima not yet seen is

    w(w + 1)/(N(N − 1))

which serves as the miss probability. It speaks of the size of basins, so a narrow one may still be missed. The estimate
is from Boender and Rinnooy Kan, "Bayesian stopping rules for multistart global optimization methods", Mathematical
Programming 37 (1987).
"""

import math
from dataclasses import field, replace

import numpy as np

from ensemble.engine.course import Course
from ensemble.engine.descents import FAILED, RUNNING, Descents
from ensemble.engine.leg import Leg
from ensemble.engine.past import Past
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.methods.local.assembly import start_descents
from ensemble.numerics.evaluation import ModelProperties
from ensemble.records import Array, record, some

_MOST_PENDING = 100_000  # chains; they are saved with the coordinator
_MOST_LOOK_AHEAD = 20_000  # legs, likewise
_MOST_REDRAWN = 100  # times, for one start. If the model works in a tenth of the box, 3 in 100,000 are then lost.
# The rest are tuned.
_LEAST_LOOK_AHEAD = 64  # legs, when the number of starts is open
_LEAST_ITERATIONS = 15  # reserved for each chain of a leg: enough for most descents
_MOST_ITERATIONS = 200
_BATCH_GROWTH = 4  # with an open number of starts, batches are sized as if for this fraction of those made so far
CACHED_NUMBERS = 300_000  # in a batch's arrays, here and in annealing: 2.4 MB, which stays in the processor's cache
# A vectorised model gains much from tall arrays, so it has few legs. Any other has many, to share among workers.
# One with its own Jacobian is between: it is run only twice an iteration, which hides less of Python's overhead.
_VECTORISED_LEGS = 4
_VECTORISED_BATCH = 2500
_PLAIN_LEGS = 200
_PLAIN_BATCH = 100


def batch_size(search: SearchContext, chains: int) -> int:
    """Arrays large enough to hide Python's overhead, many enough to share out, and small enough for the cache."""
    jacobian_size = search.objective.space.n * (search.properties.output_size or 1)
    if search.objective.vectorized:
        wanted = min(math.ceil(chains / _VECTORISED_LEGS), _VECTORISED_BATCH)
    elif search.objective.has_jacobian:
        wanted = min(math.isqrt(chains), _PLAIN_BATCH)
    else:
        wanted = min(chains // _PLAIN_LEGS, _PLAIN_BATCH)
    return max(min(wanted, CACHED_NUMBERS // jacobian_size), 1)


def unseen_share(starts: int, minima: int) -> float:
    """The estimate exists only from two starts more than there are minima."""
    return 1.0 if starts < minima + 2 else min(minima * (minima + 1) / (starts * (starts - 1)), 1.0)


@record("multistart.strategy")
class MultistartStrategy(Strategy):
    """Its share of the series is every `stride`-th start, from the `first`.

    No start learns anything from another. So each ends in the same place, in any shard and in a run of any length.
    """

    properties: ModelProperties  # as the probe has left them
    count: int | None  # of the whole series, and of any `others`
    batch: int | None
    given: Array  # the first starts of the series, which are not drawn
    first: int
    stride: int
    begun: int = 0  # of its share, with any that are `missed`
    missed: Array = field(default_factory=lambda: np.empty(0, int))  # the numbers that a merged run lacked
    others: int = 0  # the starts of other series that a merged run had
    under_way: int = 0  # chains
    # Those that outran their leg, or have been drawn again, with what they know.
    waiting: list[tuple[Descents, ModelProperties]] = field(default_factory=list)

    @property
    def _share(self) -> int | None:
        return None if self.count is None else len(range(self.first, self.count - self.others, self.stride))

    @property
    def _unbegun(self) -> float:
        return self.missed.size + (math.inf if self._share is None else max(self._share - self.begun, 0))

    @property
    def exhausted(self) -> bool:
        return not (self._unbegun or self.waiting or self.under_way)

    @property
    def starts_wanted(self) -> int | None:
        return None if self._share is None else max(self._share, self.begun) + self.others

    def resize(self, search: SearchContext) -> bool:
        larger = search.method.strategy(search)
        has_grown = bool(larger.count != self.count)
        self.count = larger.count
        self.given = larger.given if len(larger.given) > len(self.given) else self.given
        return has_grown

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        share = np.arange(self.first, past.begun.max(initial=-1) + 1, self.stride)
        self.begun = share.size
        self.missed = np.setdiff1d(share, past.begun)
        self.others = past.others
        for row in range(len(past.unsettled)):
            self.waiting.append(self._begun(search, past.unsettled[[row]], past.courses.subset(np.array([row]))))

    def look_ahead(self, index: int) -> int:
        """With an open number, what is under way at the stop is wasted, so that is no more than has been done."""
        return _MOST_LOOK_AHEAD if self.count else max(_LEAST_LOOK_AHEAD, min(index, _MOST_LOOK_AHEAD))

    def miss_probability(self, search: SearchContext) -> float:
        return unseen_share(search.catalogue.descents, search.catalogue.distinct)

    def figures(self, search: SearchContext) -> dict[str, float]:
        return {"unseen": self.miss_probability(search)}

    def plan(self, search: SearchContext) -> Plan | None:
        search = replace(search, properties=self.properties)
        iteration = search.evaluations_per_iteration()
        affordable = search.unreserved // (_LEAST_ITERATIONS * iteration)  # chains
        if (search.pending and not affordable) or self.under_way >= _MOST_PENDING:
            return None
        if self.waiting:
            chains, known = self._continued(max(affordable, 1))
        elif self._unbegun:
            chains, known = self._new(search, max(affordable, 1))
        else:
            return None
        course = chains.course
        assert course is not None
        k = len(chains.u)
        self.under_way += k
        fair_share = search.unreserved // (_LEAST_LOOK_AHEAD * k)
        each = max(_LEAST_ITERATIONS * iteration, min(_MOST_ITERATIONS * iteration, fair_share))
        key = int(course.start[0]), int(course.evaluations[0])  # It is the same in any shard.
        return Plan(chains, course.start, min(search.unreserved, k * each), key=key, properties=known)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        chains = leg.chains
        course = chains.course
        assert isinstance(chains, Descents) and course is not None
        self.under_way -= len(leg.numbers)
        if not chains.done:
            self.waiting.append((chains.subset(chains.live), leg.properties))
        is_drawn = course.start >= len(self.given)
        again = (chains.status == FAILED) & ~(course.cost < np.inf) & is_drawn & (course.redrawn < _MOST_REDRAWN)
        search.conclude(course, chains, np.where(again, RUNNING, chains.status))
        if some(again):
            self._draw_again(search, course.chosen(again))

    def _draw_again(self, search: SearchContext, failed: Course) -> None:
        u = search.method.series(search).again(failed.start, failed.redrawn)
        course = Course(
            failed.start, u, np.full(len(u), np.nan), failed.evaluations, failed.seconds, failed.redrawn + 1
        )
        self.waiting.append(self._begun(search, u, course))

    def _continued(self, most: int) -> tuple[Descents, ModelProperties]:
        chains, known = self.waiting.pop(0)
        if len(chains.u) <= most:
            return chains, known
        self.waiting.insert(0, (chains.subset(np.arange(most, len(chains.u))), known))
        return chains.subset(np.arange(most)), known

    def _new(self, search: SearchContext, most: int) -> tuple[Descents, ModelProperties]:
        k = int(min(self.batch or batch_size(search, self._share or self.begun // _BATCH_GROWTH), most, self._unbegun))
        if self.missed.size:
            numbers, self.missed = self.missed[:k], self.missed[k:]
        else:
            numbers = self.first + self.stride * np.arange(self.begun, self.begun + k)
            self.begun += k
        is_drawn = numbers >= len(self.given)
        u = np.vstack([self.given[numbers[~is_drawn]], search.method.series(search).at(numbers[is_drawn])])
        return self._begun(search, u, Course.at(numbers, u))

    def _begun(self, search: SearchContext, u: Array, course: Course) -> tuple[Descents, ModelProperties]:
        descents = start_descents(replace(search, properties=self.properties), u)
        descents.course = course
        return descents, self.properties
