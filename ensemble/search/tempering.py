"""The strategy of annealing chains: rounds of steps, with exchange and broadcast between them.

Chains are held in groups, each one array and one leg at a time. A group waits only for the neighbour that it is to swap
with, so there is no barrier. A cycle is: trial moves to set the temperature, the rounds, and descents from the best.
"""

from dataclasses import field

import numpy as np

from ensemble.methods import draws
from ensemble.methods.annealing import AnnealingChains, Schedule
from ensemble.methods.hybrid import HybridChains
from ensemble.methods.local import Descents
from ensemble.records import Array, clone, join, record
from ensemble.search.exchange import Ladder, broadcast, event_rows, swap
from ensemble.search.leg import Leg
from ensemble.search.minima import LEVEL
from ensemble.search.strategy import Plan, Situation, Strategy

MOST_TRACED = 50_000
_MOST_QUENCHED = 8
_TRIAL_MOVES = 5


@record
class Group:
    chains: AnnealingChains
    numbers: Array
    turn: int = 0  # the round that it is in
    neighbours: int = 0  # that it still has to meet in this round


@record
class Tempering(Strategy):
    hybrid: bool
    size: int  # chains
    batch: int
    schedule: Schedule  # of a whole cycle
    repeat: bool  # further cycles follow
    temperature: float | None
    ladder_ratio: float
    interval: int | None
    exchange: bool
    broadcast: bool
    adapt: bool
    polish: bool

    phase: str = "idle"  # then "trial", "rounds", "quench", and at last "over"
    groups: list[Group] = field(default_factory=list)
    ready: list[int] = field(default_factory=list)
    active: int = 0  # groups that have rounds to go
    ladder: Ladder | None = None
    quenches: list[tuple[Descents, Array]] = field(default_factory=list)
    results: list[float] = field(default_factory=list)  # the lowest cost of each cycle
    lowest: float = np.inf

    @property
    def exhausted(self) -> bool:
        return self.phase == "over"

    def doubt(self, now: Situation) -> float:
        """Each further cycle that ends at the best cost is taken to cut the doubt fivefold."""
        minima = now.catalogue.minima
        tolerance = minima[0].tolerance() if minima else LEVEL * abs(now.best.cost)
        agreed = sum(cost - now.best.cost <= tolerance for cost in self.results)
        return 0.2 ** max(agreed - 1 - (len(self.results) - agreed) // 2, 0)

    def plan(self, now: Situation) -> Plan | None:
        if self.phase == "quench" and not self.quenches and not now.pending:
            self.results.append(self.lowest)
            self.phase = "idle" if self.repeat else "over"
        if self.phase == "idle":
            if self.temperature is None:
                return self._trial(now)
            self._begin_cycle(now)
        if self.phase == "rounds" and self.ready:
            return self._round(now)
        if self.phase == "quench" and self.quenches:
            price = now.iteration_price()
            if allowance := now.grant(200 * price, 15 * price, _MOST_QUENCHED):
                return Plan(*self.quenches.pop(0), allowance)
        return None

    def absorb(self, leg: Leg, now: Situation) -> None:
        chains = leg.chains
        if isinstance(chains, Descents):
            now.catalogue.add(now.objective.space, chains)
            self.lowest = min(self.lowest, float(chains.cost[0]))
            if not chains.done:
                self.quenches.insert(0, (chains, leg.numbers))
        elif self.phase == "trial":
            self.temperature, self.phase = (
                _first_temperature(leg) / (self.ladder_ratio**0.5 if self.exchange else 1),
                "idle",
            )
        else:
            assert isinstance(chains, AnnealingChains)
            self._arrive(leg.note, chains, now)

    def _chains(self, now: Situation, u: Array, schedule: Schedule, temperature: float) -> AnnealingChains:
        kind = HybridChains if self.hybrid and np.isfinite(temperature) else AnnealingChains
        return kind.at(u, schedule, now.objective.space.span(now.origin), now.facts.linear, temperature)

    def _starts(self, now: Situation, k: int) -> Array:
        """A user's own move may search orderings, which only the user's start is sure to be."""
        u = draws.uniform(now.objective, now.rng, k)
        if self.schedule.move == "own":
            u[:] = now.origin
        return u if self.results else now.with_given(u)

    def _trial(self, now: Situation) -> Plan:
        """A few free moves, to see how much the cost changes."""
        schedule = clone(self.schedule)
        schedule.shrink, schedule.stride, schedule.patience = "constant", 1, None
        schedule.burn_in = _TRIAL_MOVES
        chains = self._chains(now, self._starts(now, 4), schedule, np.inf)
        chains.until, self.phase = _TRIAL_MOVES, "trial"
        want = 4 * (_TRIAL_MOVES + 1) * chains.price(now.objective.space.n)
        return Plan(chains, np.full(4, -1), min(want, now.free))

    def _begin_cycle(self, now: Situation) -> None:
        assert self.temperature is not None
        u, schedule, n = self._starts(now, self.size), clone(self.schedule), now.objective.space.n
        if self.repeat:  # A cycle that the budget would cut off is shortened, so that it still cools.
            price = self._chains(now, u[:1], schedule, 1.0).price(n)
            schedule.steps = max(min(schedule.steps, int(0.9 * now.free) // (self.size * price)), 10)
        schedule.every = schedule.every or max(schedule.steps // 200, 1)
        schedule.stride = -(-schedule.steps * self.size // MOST_TRACED)
        self.groups = [
            Group(self._chains(now, u[numbers], schedule, self.temperature), numbers)
            for numbers in np.split(np.arange(self.size), np.arange(self.batch, self.size, self.batch))
        ]
        self.ladder = Ladder.geometric(self.size, self.ladder_ratio if self.exchange else 1.0)
        self.phase, self.ready, self.active, self.lowest = "rounds", [], len(self.groups), np.inf
        for g in range(len(self.groups)):
            self._send_on(g)

    def _interval(self, schedule: Schedule) -> int:
        return self.interval or max(schedule.steps // 100, 2 if self.hybrid else 10)

    def _send_on(self, g: int) -> None:
        assert self.ladder is not None
        group = self.groups[g]
        group.chains.until = min(
            max(group.chains.clock, 0) + self._interval(group.chains.schedule), group.chains.schedule.steps
        )
        group.chains.rung = self.ladder.rungs[group.numbers]
        self.ready.append(g)

    def _round(self, now: Situation) -> Plan | None:
        group = self.groups[self.ready[0]]
        chains = group.chains
        want = (chains.until - chains.clock + 2 * self.hybrid) * len(chains.u) * chains.price(now.objective.space.n)
        allowance = now.grant(want, want)
        return Plan(chains, group.numbers, allowance, note=self.ready.pop(0)) if allowance else None

    def _arrive(self, g: int, chains: AnnealingChains, now: Situation) -> None:
        group = self.groups[g]
        group.chains = chains
        if chains.linear.size and not now.facts.linear.any():  # The costs were predictions, now disproved.
            chains.linear, chains.moving, chains.cost[:] = chains.linear[:0], np.arange(chains.u.shape[1]), np.inf
        if not chains.done:
            self.ready.insert(0, g)
            return
        chains.clock = chains.until
        if chains.clock >= chains.schedule.steps:
            self.active -= 1
            if not self.active:
                self._quench(now)
            return
        if self.exchange:
            self._exchange(g, now)
        if not group.neighbours:
            self._release(g, now)

    def _exchange(self, g: int, now: Situation) -> None:
        group = self.groups[g]
        inner = np.flatnonzero(group.numbers[:-1] % 2 == group.turn % 2)
        self._swap(group, inner, group, inner + 1, now)
        for lower in g - 1, g:
            if not 0 <= lower < len(self.groups) - 1 or self.groups[lower].numbers[-1] % 2 != group.turn % 2:
                continue
            h = lower if lower < g else g + 1
            other, cold = self.groups[h], self.groups[lower]
            if not (other.neighbours and other.turn == group.turn):
                group.neighbours += 1
                continue
            self._swap(cold, np.array([len(cold.numbers) - 1]), self.groups[lower + 1], np.zeros(1, int), now)
            other.neighbours -= 1
            if not other.neighbours:
                self._release(h, now)

    def _swap(self, cold: Group, i: Array, hot: Group, j: Array, now: Situation) -> None:
        assert self.ladder is not None
        if i.size:
            chance, made = swap(cold.chains, i, hot.chains, j, now.rng)
            now.rows["exchanges"].append(event_rows("swap", cold.chains.clock, cold.numbers[i], hot.numbers[j], made))
            if self.adapt:
                self.ladder.adapt(cold.numbers[i], chance, cold.turn)

    def _release(self, g: int, now: Situation) -> None:
        group = self.groups[g]
        chains = group.chains
        if self.broadcast and not now.best.violation:
            patience = max(chains.schedule.steps // 30, 2 * self._interval(chains.schedule))
            rows = broadcast(chains, now.best, patience)
            if rows.size:
                nobody, made = np.full(rows.size, -1), np.ones(rows.size, bool)
                now.rows["exchanges"].append(event_rows("broadcast", chains.clock, group.numbers[rows], nobody, made))
        group.turn += 1
        self._send_on(g)

    def _quench(self, now: Situation) -> None:
        u = np.concatenate([group.chains.best_u for group in self.groups])
        cost = np.concatenate([group.chains.best_cost for group in self.groups])
        _, distinct = np.unique(cost, return_index=True)
        self.phase, self.lowest, self.groups = "quench", float(cost.min()), []
        if self.polish:
            chosen = [i for i in distinct[:_MOST_QUENCHED] if np.isfinite(cost[i])]
            self.quenches = [(now.descents(u[i, None]), np.array([i])) for i in chosen]


def _first_temperature(trial: Leg) -> float:
    """The temperature at which a typical uphill move is taken four times in ten."""
    if not trial.trace:
        return 1.0
    changes = np.abs(np.diff(join(trial.trace)["proposed"].reshape(-1, len(trial.numbers)), axis=0)).ravel()
    changes = changes[np.isfinite(changes) & (changes > 0)]
    return float(np.median(changes) / -np.log(0.4)) if changes.size else 1.0
