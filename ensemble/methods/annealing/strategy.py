"""The strategy of annealing chains: rounds of steps, with exchange and broadcast between them.

Chains are held in groups, each one array and one leg at a time. A group waits only for the neighbour that it is to swap
with, so there is no barrier. A cycle has these phases:

    trial    a few free moves set the first temperature; only in the first cycle, and unless the user gave one
    rounds   the annealing itself
    quench   descents from the best points of the best chains
"""

import math
from dataclasses import field

import numpy as np

from ensemble.engine.catalogue import LEVEL
from ensemble.engine.descents import Descents
from ensemble.engine.leg import NO_CHAIN, Leg
from ensemble.engine.past import Past
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.methods.annealing.chains import AnnealingChains, Schedule
from ensemble.methods.annealing.exchange import Ladder, broadcast, event_rows
from ensemble.methods.annealing.hybrid import HybridChains
from ensemble.methods.local.assembly import start_descents
from ensemble.numerics import draws
from ensemble.numerics.tempering import swap
from ensemble.records import Array, clone, join, record

MOST_TRACED = 50_000  # rows for each cycle, which keeps the file small
# The rest are tuned.
_TRIAL_CHAINS = 4
_TRIAL_MOVES = 5
_FIRST_ACCEPTANCE = 0.4  # of a typical uphill move, in the middle of the ladder
_STAGES = 200  # of temperature in a cycle, by default
_ROUNDS = 100  # likewise,
_LEAST_INTERVAL = 10  # but of at least so many steps
_LEAST_HYBRID_INTERVAL = 2
_HYBRID_SPARE_STEPS = 2  # in a round's budget, since an iteration may take more trials than it is budgeted for
_STALLED_PARTS = 30  # A chain has stalled after a cycle's steps over this without a gain, and at least two rounds.
_ANNEALING_SHARE = 0.9  # of the budget that is left; the rest is for the quench
_SHORTEST_CYCLE = 10  # steps
_MOST_QUENCHED = 8
_LEAST_ITERATIONS = 15  # in the budget of a quench's leg
_MOST_ITERATIONS = 200
_MISS_PER_CYCLE = 0.2  # so that four cycles must agree, at the default confidence


@record("annealing.group")
class ChainGroup:
    chains: AnnealingChains
    numbers: Array
    round: int = 0
    neighbours: int = 0  # that it still has to meet in this round


@record("annealing.strategy")
class AnnealingStrategy(Strategy):
    hybrid: bool
    size: int  # chains
    batch: int  # chains in a group
    schedule: Schedule  # of a whole cycle
    repeat: bool  # further cycles follow
    temperature: float | None
    ladder_ratio: float
    interval: int | None
    exchange: bool
    broadcast: bool
    adapt: bool
    polish: bool

    phase: str = "idle"  # between phases; or "trial", "rounds", "quench", and at last "over"
    groups: list[ChainGroup] = field(default_factory=list)
    ready: list[int] = field(default_factory=list)  # the groups whose next round can be planned
    active: int = 0  # groups that have rounds to go
    ladder: Ladder | None = None
    quenches: list[tuple[Descents, Array]] = field(default_factory=list)  # still to plan, with their chain's number
    results: list[float] = field(default_factory=list)  # the lowest cost of each cycle
    lowest: float = np.inf  # in this one

    @property
    def exhausted(self) -> bool:
        return self.phase == "over"

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        """A lone cycle takes the steps that it had left, from the temperature that it had reached."""
        if past.steps and not self.repeat:
            self.schedule.steps = max(self.schedule.steps - past.steps, 1)
            self.schedule.burn_in = max(self.schedule.burn_in - past.steps, 0)
            self.temperature = past.temperature

    def miss_probability(self, search: SearchContext) -> float:
        """Each further cycle that ends at the best cost counts for it, and every two that end higher cancel one."""
        minima = search.catalogue.minima
        tolerance = search.catalogue.tolerance(minima[0]) if minima else LEVEL * abs(search.best.cost)
        agreed = sum(cost - search.best.cost <= tolerance for cost in self.results)
        disagreed = len(self.results) - agreed
        return _MISS_PER_CYCLE ** max(agreed - 1 - disagreed // 2, 0)

    def plan(self, search: SearchContext) -> Plan | None:
        if self.phase == "quench" and not self.quenches and not search.pending:
            self.results.append(self.lowest)
            self.phase = "idle" if self.repeat else "over"
        if self.phase == "idle":
            if self.temperature is None:
                return self._plan_trial(search)
            self._begin_cycle(search, self.temperature)
        if self.phase == "rounds" and self.ready:
            return self._plan_round(search)
        if self.phase == "quench" and self.quenches:
            return self._plan_quench(search)
        return None

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        chains = leg.chains
        if isinstance(chains, Descents):
            search.conclude(chains.course, chains)
            self.lowest = min(self.lowest, float(chains.cost[0]))
            if not chains.done:
                self.quenches.insert(0, (chains, leg.numbers))
        elif self.phase == "trial":
            middle_rung = self.ladder_ratio**0.5 if self.exchange else 1
            self.temperature = _first_temperature(leg) / middle_rung
            self.phase = "idle"
        else:
            assert isinstance(chains, AnnealingChains)
            self._end_round(leg.note, chains, search)

    # Beginning a cycle.

    def _chains(self, search: SearchContext, u: Array, schedule: Schedule, temperature: float) -> AnnealingChains:
        """The hybrid's trial moves, at an infinite temperature, are plain ones."""
        kind = HybridChains if self.hybrid and np.isfinite(temperature) else AnnealingChains
        return kind.at(u, schedule, search.objective.space.span(search.origin), search.properties.linear, temperature)

    def _starts(self, search: SearchContext, k: int) -> Array:
        u = draws.starts(search.objective, search.rng, k)
        if self.schedule.move == "own":  # It may search orderings, which only the user's start is sure to be.
            u[:] = search.origin
        return u if self.results else search.with_starts(u)

    def _plan_trial(self, search: SearchContext) -> Plan:
        schedule = clone(self.schedule)
        schedule.shrink = "constant"
        schedule.stride = 1
        schedule.patience = None
        schedule.burn_in = _TRIAL_MOVES
        chains = self._chains(search, self._starts(search, _TRIAL_CHAINS), schedule, np.inf)
        chains.until = _TRIAL_MOVES
        self.phase = "trial"
        want = _TRIAL_CHAINS * (_TRIAL_MOVES + 1) * chains.evaluations_per_step(search.objective.space.n)
        return Plan(chains, np.full(_TRIAL_CHAINS, NO_CHAIN), min(want, search.unreserved))

    def _begin_cycle(self, search: SearchContext, temperature: float) -> None:
        u = self._starts(search, self.size)
        schedule = clone(self.schedule)
        if self.repeat:  # A cycle that the budget would cut off is shortened, so that it still cools.
            each = self._chains(search, u[:1], schedule, temperature).evaluations_per_step(search.objective.space.n)
            affordable = int(_ANNEALING_SHARE * search.unreserved) // (self.size * each)
            schedule.steps = max(min(schedule.steps, affordable), _SHORTEST_CYCLE)
        schedule.every = schedule.every or max(schedule.steps // _STAGES, 1)
        schedule.stride = math.ceil(schedule.steps * self.size / MOST_TRACED)
        self.groups = [
            ChainGroup(self._chains(search, u[numbers], schedule, temperature), numbers)
            for numbers in np.split(np.arange(self.size), np.arange(self.batch, self.size, self.batch))
        ]
        self.ladder = Ladder.geometric(self.size, self.ladder_ratio if self.exchange else 1.0)
        self.phase = "rounds"
        self.ready = []
        self.active = len(self.groups)
        self.lowest = np.inf
        for g in range(len(self.groups)):
            self._make_ready(g)

    # The rounds.

    def _interval(self, schedule: Schedule) -> int:
        least = _LEAST_HYBRID_INTERVAL if self.hybrid else _LEAST_INTERVAL
        return self.interval or max(schedule.steps // _ROUNDS, least)

    def _make_ready(self, g: int) -> None:
        assert self.ladder is not None
        chains = self.groups[g].chains
        chains.until = min(max(chains.clock, 0) + self._interval(chains.schedule), chains.schedule.steps)
        chains.rung = self.ladder.rungs[self.groups[g].numbers]
        self.ready.append(g)

    def _plan_round(self, search: SearchContext) -> Plan | None:
        group = self.groups[self.ready[0]]
        chains = group.chains
        steps = chains.until - chains.clock + (_HYBRID_SPARE_STEPS if self.hybrid else 0)
        want = steps * len(chains.u) * chains.evaluations_per_step(search.objective.space.n)
        budget = search.leg_budget(want, want)
        return Plan(chains, group.numbers, budget, note=self.ready.pop(0)) if budget else None

    def _end_round(self, g: int, chains: AnnealingChains, search: SearchContext) -> None:
        group = self.groups[g]
        group.chains = chains
        if chains.linear.size and not search.properties.linear.any():  # The costs were predictions, now refuted.
            chains.linear = chains.linear[:0]
            chains.moving = np.arange(chains.u.shape[1])
            chains.cost[:] = np.inf
        if not chains.done:
            self.ready.insert(0, g)
            return
        chains.clock = chains.until  # Chains that have run out of patience keep time with the rest.
        if chains.clock >= chains.schedule.steps:
            self.active -= 1
            if not self.active:
                self._begin_quench(search)
            return
        if self.exchange:
            self._exchange(g, search)
        if not group.neighbours:
            self._release(g, search)

    def _exchange(self, g: int, search: SearchContext) -> None:
        """Swaps within the group, and across each of its ends whose turn it is. The later of two neighbours swaps."""
        group = self.groups[g]
        parity = group.round % 2
        inner = np.flatnonzero(group.numbers[:-1] % 2 == parity)
        self._swap(group, inner, group, inner + 1, search)
        for neighbour in g - 1, g + 1:
            if not 0 <= neighbour < len(self.groups):
                continue
            cold = self.groups[min(g, neighbour)]
            hot = self.groups[max(g, neighbour)]
            if cold.numbers[-1] % 2 != parity:
                continue
            other = self.groups[neighbour]
            if not (other.neighbours and other.round == group.round):
                group.neighbours += 1
                continue
            self._swap(cold, np.array([len(cold.numbers) - 1]), hot, np.zeros(1, int), search)
            other.neighbours -= 1
            if not other.neighbours:
                self._release(neighbour, search)

    def _swap(self, cold: ChainGroup, i: Array, hot: ChainGroup, j: Array, search: SearchContext) -> None:
        assert self.ladder is not None
        if not i.size:
            return
        chance, made = swap(cold.chains, i, hot.chains, j, search.rng)
        search.rows["exchanges"].append(event_rows("swap", cold.chains.clock, cold.numbers[i], hot.numbers[j], made))
        if self.adapt:
            self.ladder.adapt(cold.numbers[i], chance, cold.round)

    def _release(self, g: int, search: SearchContext) -> None:
        """The group has met its neighbours. It hears of the best state, and goes on to its next round."""
        group = self.groups[g]
        chains = group.chains
        if self.broadcast and not search.best.violation:
            patience = max(chains.schedule.steps // _STALLED_PARTS, 2 * self._interval(chains.schedule))
            restarted = group.numbers[broadcast(chains, search.best, patience)]
            if restarted.size:
                partner = np.full(restarted.size, NO_CHAIN)
                made = np.ones(restarted.size, bool)
                search.rows["exchanges"].append(event_rows("broadcast", chains.clock, restarted, partner, made))
        group.round += 1
        self._make_ready(g)

    # The quench.

    def _begin_quench(self, search: SearchContext) -> None:
        u = np.concatenate([group.chains.best_u for group in self.groups])
        cost = np.concatenate([group.chains.best_cost for group in self.groups])
        self.phase = "quench"
        self.lowest = float(cost.min())
        self.groups = []
        if self.polish:
            _, distinct = np.unique(cost, return_index=True)
            chosen = [i for i in distinct[:_MOST_QUENCHED] if np.isfinite(cost[i])]
            self.quenches = [(start_descents(search, u[i, None]), np.array([i])) for i in chosen]

    def _plan_quench(self, search: SearchContext) -> Plan | None:
        iteration = search.evaluations_per_iteration()
        budget = search.leg_budget(_MOST_ITERATIONS * iteration, _LEAST_ITERATIONS * iteration, _MOST_QUENCHED)
        return Plan(*self.quenches.pop(0), budget) if budget else None


def _first_temperature(trial: Leg) -> float:
    """T = −ΔS/ln P, for the median change ΔS of the trial moves. If they show none, any temperature will do."""
    if not trial.trace:
        return 1.0
    costs = join(trial.trace)["proposed"].reshape(-1, len(trial.numbers))
    changes = np.abs(np.diff(costs, axis=0)).ravel()
    changes = changes[np.isfinite(changes) & (changes > 0)]
    return float(np.median(changes) / -np.log(_FIRST_ACCEPTANCE)) if changes.size else 1.0
