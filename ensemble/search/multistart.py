"""A local method from many independent starts."""

from dataclasses import dataclass, field

import numpy as np

from ensemble.errors import check_count
from ensemble.methods import draws
from ensemble.methods.local import Descents
from ensemble.records import Array, record
from ensemble.search.leg import Leg
from ensemble.search.minima import Catalogue
from ensemble.search.stop import unseen_share
from ensemble.search.strategy import Method, Plan, Situation, Strategy

_LEAST_ITERATIONS, _MOST_ITERATIONS = 15, 200  # reserved for each chain of a leg
_MOST_PENDING = 100_000  # chains


@dataclass(frozen=True, kw_only=True)
class Multistart(Method):
    """Levenberg–Marquardt, or BFGS for a plain cost, from uniform random starts. The user's start is the first.

    Args:
        starts: How many. By default it goes on until it is confident.
        batch: How many chains share an array, and so a worker. By default, as suits `starts` and the model.
    """

    _name = "multistart"
    starts: int | None = None
    batch: int | None = None

    def __post_init__(self) -> None:
        for name in "starts", "batch":
            if getattr(self, name) is not None:
                self._set(**{name: check_count(name, getattr(self, name), most=10**9)})

    @property
    def _sized(self) -> bool:
        return self.starts is not None

    def _usual_evaluations(self, n: int) -> int:
        return 25 * (n + 1) * (self.starts or 100)

    def _strategy(self, now: Situation) -> Strategy:
        return Starts(self.starts, self.batch)


def batch_size(now: Situation, chains: int) -> int:
    """Arrays large enough to hide Python's overhead, many enough to share out, and small enough for the cache."""
    size = now.objective.space.n * (now.facts.size or 1)
    if now.objective.vectorized:
        return int(np.clip(-(-chains // 8), 1, max(min(2000, 250_000 // size), 1)))
    return int(np.clip(chains // 200, 1, max(min(100, 250_000 // size), 1)))


@record
class Starts(Strategy):
    wanted: int | None
    batch: int | None
    begun: int = 0
    under_way: int = 0  # chains
    waiting: list[tuple[Descents, Array]] = field(default_factory=list)  # cut short, to be continued

    @property
    def exhausted(self) -> bool:
        return self.begun == self.wanted and not self.waiting and not self.under_way

    def ahead(self, index: int) -> int:
        return 20_000 if self.wanted else max(64, min(index, 20_000))

    def plan(self, now: Situation) -> Plan | None:
        price = now.iteration_price()
        affordable = now.free // (_LEAST_ITERATIONS * price)
        if (now.pending and not affordable) or self.under_way >= _MOST_PENDING:
            return None
        if self.waiting:
            chains, numbers = self._continued(max(affordable, 1))
        elif self.begun != self.wanted:
            chains, numbers = self._new(now, max(affordable, 1))
        else:
            return None
        k = len(numbers)
        self.under_way += k
        return Plan(
            chains,
            numbers,
            min(now.free, k * max(_LEAST_ITERATIONS * price, min(_MOST_ITERATIONS * price, now.free // (64 * k)))),
        )

    def _continued(self, most: int) -> tuple[Descents, Array]:
        chains, numbers = self.waiting.pop(0)
        if len(numbers) > most:
            rest = np.arange(most, len(numbers))
            self.waiting.insert(0, (chains.subset(rest), numbers[rest]))
        return chains.subset(np.arange(min(most, len(numbers)))), numbers[:most]

    def _new(self, now: Situation, most: int) -> tuple[Descents, Array]:
        k = min(self.batch or batch_size(now, self.wanted or self.begun // 4), most)
        k = k if self.wanted is None else min(k, self.wanted - self.begun)
        u = draws.uniform(now.objective, now.rng, k)
        if not self.begun and np.isfinite(now.objective.space.start).any():
            u[0] = now.origin
        self.begun += k
        return now.descents(u), np.arange(self.begun - k, self.begun)

    def absorb(self, leg: Leg, now: Situation) -> None:
        assert isinstance(leg.chains, Descents)
        self.under_way -= len(leg.numbers)
        now.catalogue.add(now.objective.space, leg.chains)
        if not leg.chains.done:
            self.waiting.append((leg.chains.subset(leg.chains.live), leg.numbers[leg.chains.live]))

    def doubt(self, now: Situation) -> float:
        return self.unseen(now.catalogue)

    def unseen(self, catalogue: Catalogue) -> float:
        return unseen_share(catalogue.descents, catalogue.distinct)
