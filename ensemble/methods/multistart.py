"""`Multistart`: a local method from many independent starts.

After N starts that have found w distinct minima, the expected share of the box that drains to minima not yet seen is

    w(w + 1)/(N(N − 1))

which serves as the miss probability. It speaks of the size of basins, so a narrow one may still be missed. The estimate
is from Boender and Rinnooy Kan, "Bayesian stopping rules for multistart global optimization methods", Mathematical
Programming 37 (1987).
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.leg import Leg
from ensemble.engine.method import Method, Settings, register
from ensemble.engine.past import Past
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.errors import InputError, check_choice, check_count
from ensemble.methods.local.assembly import one_at_a_time, start_descents
from ensemble.methods.local.base import local_method, local_settings
from ensemble.methods.local.default import default_descents
from ensemble.methods.local.marquardt import Marquardt
from ensemble.numerics import draws
from ensemble.problem.objective import Objective
from ensemble.problem.observations import finite_array
from ensemble.problem.parameter import is_free
from ensemble.records import Array, record

MOST_STARTS = 10**9
_MOST_GIVEN = 1_000_000  # starts as rows, or in one design; they are saved with the coordinator
_MOST_PENDING = 100_000  # chains, for the same reason
_MOST_LOOK_AHEAD = 20_000  # legs, likewise
# The rest are tuned.
_LEAST_LOOK_AHEAD = 64  # legs, and points in a design, when the number of starts is open
_TOLERANCE = 1e-6  # on the cost: a hundredth of what tells two minima apart, and the best is polished at the end
_USUAL_STARTS = 100  # until it is confident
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


@dataclass(frozen=True, kw_only=True)
class Multistart(Settings):
    """A local method from many starts. The user's own start is the first.

    Args:
        starts: How many; or the starts themselves, as rows of all the parameters. By default, until it is confident.
        design: How they are drawn: "uniform", "latin" or "sobol".
        local: A local method, or its name. By default Levenberg–Marquardt, or BFGS for a plain cost.
        batch: How many chains share an array, and so a worker. By default, as suits `starts` and the model.
    """

    starts: Any = None
    design: str = "uniform"
    local: Any = None
    batch: int | None = None

    def __post_init__(self) -> None:
        check_choice("design", self.design, ["uniform", "latin", "sobol"])
        if self.local is not None:
            self._set(local=local_settings(self.local))
        if self.batch is not None:
            self._set(batch=check_count("batch", self.batch))
        if isinstance(self.starts, list | tuple | np.ndarray):
            points = finite_array("starts", self.starts)
            if points.ndim != 2 or not 0 < len(points) <= _MOST_GIVEN:
                raise InputError(f"starts must be a number, or from 1 to {_MOST_GIVEN:,} rows of parameters.")
            self._set(starts=points.tolist())
        elif self.starts is not None:
            self._set(starts=check_count("starts", self.starts, most=MOST_STARTS))


@register("multistart", Multistart)
class MultistartMethod(Method[Multistart]):
    def __init__(self, settings: Multistart) -> None:
        super().__init__(settings)
        self.local = None if settings.local is None else local_method(settings.local)
        self.count = len(settings.starts) if isinstance(settings.starts, list) else settings.starts

    def strategy(self, search: SearchContext) -> Strategy:
        batch = self.settings.batch
        if one_at_a_time(search.objective):
            batch = 1
        own = self._own_starts(search.objective)
        if own is None:
            return MultistartStrategy(self.count, batch, self.settings.design, search.starts[:0])
        return MultistartStrategy(self.count, batch, "own", own)

    @property
    def sized(self) -> bool:
        return self.count is not None

    @property
    def polishes(self) -> bool:
        return self.local is None or self.local.polishes

    def separable(self, objective: Objective) -> bool:
        return self.local is None or self.local.solves_linear

    def check(self, objective: Objective) -> None:
        self._own_starts(objective)
        if self.local is not None:
            self.local.check(objective)

    def usual_evaluations(self, n: int) -> int:
        return (self.local or local_method(Marquardt())).usual_evaluations(n) * (self.count or _USUAL_STARTS)

    def descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        if self.local is None:
            return default_descents(objective, u, linear, _TOLERANCE)
        return self.local.descents(objective, u, linear)

    def _own_starts(self, objective: Objective) -> Array | None:
        if not isinstance(self.settings.starts, list):
            return None
        points = np.array(self.settings.starts)
        parameters = objective.parameters
        if points.shape[1] != len(parameters):
            raise InputError(f"Each start has {points.shape[1]} values, but there are {len(parameters)} parameters.")
        for p, column in zip(parameters, points.T, strict=True):
            outside = np.flatnonzero((column < p.low) | (column > p.high) | (p.log & (column <= 0)))
            if outside.size and is_free(p):
                raise InputError(f"Start {outside[0]} is outside the bounds of '{p.name}': {column[outside[0]]:g}.")
        return objective.space.coordinates(points)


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
    wanted: int | None  # starts
    batch: int | None
    design: str  # or "own"
    drawn: Array  # starts that are ready to be used
    begun: int = 0
    under_way: int = 0  # chains
    waiting: list[tuple[Descents, Array]] = field(default_factory=list)  # that outran their leg, with their numbers

    @property
    def exhausted(self) -> bool:
        return self.begun == self.wanted and not self.waiting and not self.under_way

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        self.begun = past.chains
        self.drawn = self.drawn[past.chains :]
        self.waiting = [
            (start_descents(search, u[None]), number[None])
            for u, number in zip(past.unsettled, past.numbers, strict=True)
        ]

    def look_ahead(self, index: int) -> int:
        """With an open number, what is under way at the stop is wasted, so that is no more than has been done."""
        return _MOST_LOOK_AHEAD if self.wanted else max(_LEAST_LOOK_AHEAD, min(index, _MOST_LOOK_AHEAD))

    def miss_probability(self, search: SearchContext) -> float:
        return unseen_share(search.catalogue.descents, search.catalogue.distinct)

    def figures(self, search: SearchContext) -> dict[str, float]:
        return {"unseen": self.miss_probability(search)}

    def plan(self, search: SearchContext) -> Plan | None:
        iteration = search.evaluations_per_iteration()
        affordable = search.unreserved // (_LEAST_ITERATIONS * iteration)  # chains
        if (search.pending and not affordable) or self.under_way >= _MOST_PENDING:
            return None
        if self.waiting:
            chains, numbers = self._continued(max(affordable, 1))
        elif self.begun != self.wanted:
            chains, numbers = self._new(search, max(affordable, 1))
        else:
            return None
        k = len(numbers)
        self.under_way += k
        fair_share = search.unreserved // (_LEAST_LOOK_AHEAD * k)
        each = max(_LEAST_ITERATIONS * iteration, min(_MOST_ITERATIONS * iteration, fair_share))
        return Plan(chains, numbers, min(search.unreserved, k * each))

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        assert isinstance(leg.chains, Descents)
        self.under_way -= len(leg.numbers)
        search.catalogue.add(search.objective.space, leg.chains)
        if not leg.chains.done:
            live = leg.chains.live
            self.waiting.append((leg.chains.subset(live), leg.numbers[live]))

    def _continued(self, most: int) -> tuple[Descents, Array]:
        chains, numbers = self.waiting.pop(0)
        if len(numbers) > most:
            rest = np.arange(most, len(numbers))
            self.waiting.insert(0, (chains.subset(rest), numbers[rest]))
        return chains.subset(np.arange(min(most, len(numbers)))), numbers[:most]

    def _new(self, search: SearchContext, most: int) -> tuple[Descents, Array]:
        k = min(self.batch or batch_size(search, self.wanted or self.begun // _BATCH_GROWTH), most)
        if self.wanted is not None:
            k = min(k, self.wanted - self.begun)
        u = self._draw(search, k)
        if self.design != "own":
            u = search.with_starts(u, self.begun)
        numbers = np.arange(self.begun, self.begun + len(u))
        self.begun += len(u)
        return start_descents(search, u), numbers

    def _draw(self, search: SearchContext, k: int) -> Array:
        """Up to k starts. A design is spread evenly only as a whole, so all of it is drawn at once."""
        if self.design == "uniform":
            return draws.uniform(search.objective, search.rng, k)
        if not len(self.drawn):
            count = min(self.wanted - self.begun, _MOST_GIVEN) if self.wanted else _LEAST_LOOK_AHEAD
            cube = draws.design(self.design, search.rng, count, search.objective.space.n)
            self.drawn = draws.from_cube(search.objective, search.rng, cube)
        u = self.drawn[:k].copy()
        self.drawn = self.drawn[k:]
        return u
