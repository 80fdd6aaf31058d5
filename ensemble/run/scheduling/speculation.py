"""Running legs ahead of their turn.

The coordinator takes in outcomes in order, and plans only a few legs beyond the last. To see further, a copy of it is
run on: it takes in the outcomes that are known, even out of turn, and passes over the other legs as though they had
found nothing. What it plans is the speculation, which idle workers run.

When the coordinator comes to plan a leg in earnest, and its fingerprint is that of a speculative one, the work is taken
over. A wrong speculation wastes the time of workers that had nothing else to do, and changes no result. Even then, the
model runs of a slow model serve any later version of the leg that asks for the same points.
"""

import hashlib
import time
from collections.abc import Iterator

import numpy as np

from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import NO_CHAIN, Leg
from ensemble.engine.probe import LinearityProbe
from ensemble.records import clone, rebuild
from ensemble.run.scheduling.dispatch import Dispatcher
from ensemble.run.scheduling.stepper import Work, placed
from ensemble.run.scheduling.unused import Unused
from ensemble.store import codec

# These are tuned, by `benchmarks/cluster.py`.
_LEAST_LEGS = 6  # that are speculative and unfinished,
_LEGS_PER_JACOBIAN = 4  # and so many for each Jacobian's worth of workers, since a leg often asks for one point
_LEGS_PER_WORKER = 2  # where whole legs travel
_LEAST_PATIENCE = 6.0  # While the best is new, the later legs will probably change, so speculative points go early.
_PATIENCE_PER_LEG = 6.0  # since then
_SURVIVES = 0.55  # the chance that a plan stays as it was guessed, once it depends on outcomes that were only supposed
_STAYS_BEST = 0.3  # the chance that the best point so far is the last
_LEAST_CHANCE = 1e-9
_NEWS = 1e-3  # the share of its cost that a point must gain on the best, to call for a speculation at once
_MOST_LEGS = 20_000  # finished or not; the finished ones are saved with the coordinator
_REST = 5  # times as long as a speculation took, before the next


def fingerprint(plan: Leg) -> str:
    """All that a leg's outcome depends on."""
    chains = rebuild(type(plan.chains), vars(plan.chains) | {"course": None})
    parts = plan.key, chains, plan.budget, plan.steps, plan.properties, plan.target, plan.note
    return hashlib.blake2b(codec.encode(parts), digest_size=16).hexdigest()


class Speculator:
    def __init__(self, coordinator: Coordinator, unused: Unused) -> None:
        self._coordinator = coordinator
        self._unused = unused
        self._works: dict[str, Work] = {}  # of the latest speculation, by fingerprint
        self._stale = True
        self._urgent = False
        self._made = self._rested = -np.inf  # monotonic
        self._lowest = np.inf  # the cost of the last news,
        self._lowest_at = 0  # and the index of its leg

    def note(self, leg: Leg) -> None:
        """Any leg has been paused, or has finished."""
        if leg.finished or self._coordinator.state.strategy is None:
            self._stale = True
            self._urgent |= bool(leg.numbers[0] == NO_CHAIN)  # It tells of the model, and so changes most plans.
        if leg.finished and leg.best is not None and leg.best.cost + _NEWS * abs(leg.best.cost) < self._lowest:
            self._lowest = leg.best.cost
            self._lowest_at = leg.index
            self._urgent = True

    def take_over(self, plan: Leg, dispatcher: Dispatcher) -> tuple[Leg, bool]:
        """What has been done of a leg that is now planned in earnest, and whether the dispatcher has it in hand."""
        versions = self._unused.speculation.pop(plan.key, {})
        works = [name for name, work in self._works.items() if work.plan.key == plan.key]
        if not (versions or works):
            return plan, False
        name = fingerprint(plan)
        in_hand = False
        for other in works:
            work = self._works.pop(other)
            if other == name and work.wanted:
                dispatcher.replan(work, plan)
                in_hand = True
            else:
                dispatcher.drop(work)
        return placed(versions.get(name, plan), plan), in_hand

    def tend(self, dispatcher: Dispatcher) -> None:
        """Makes a new speculation, if there are outcomes that the last did not know, and workers that could use one."""
        state = self._coordinator.state
        dispatcher.patience = _LEAST_PATIENCE + _PATIENCE_PER_LEG * max(state.absorbed - self._lowest_at, 0)
        now = time.monotonic()
        run_seconds = dispatcher.timing.run_seconds
        due = now >= self._rested and (self._urgent or now >= self._made + run_seconds)
        if not (self._stale and due and state.reason is None and (self._works or dispatcher.short_of_work)):
            return
        self._stale = self._urgent = dispatcher.short_of_work = False
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            self._put_in_hand([*self._closing(), *self._speculation(self._depth(dispatcher))], dispatcher)
        self._made = time.monotonic()
        self._rested = self._made + _REST * (time.perf_counter() - began)

    def _depth(self, dispatcher: Dispatcher) -> int:
        workers = dispatcher.backend.workers
        objective = self._coordinator.objective
        if not dispatcher.slow or objective.vectorized or objective.has_jacobian or objective.has_gradient:
            return _LEGS_PER_WORKER * workers
        return _LEAST_LEGS + _LEGS_PER_JACOBIAN * workers // (objective.space.n + 1)

    def _closing(self) -> Iterator[tuple[Leg, float]]:
        """The polish is many steps of few runs each. Unless a lower point is met, it need not wait for the stop."""
        if (plan := self._coordinator.likely_closing()) is not None:
            plan.fingerprint = fingerprint(plan)
            if not ((begun := self._begun(plan)) and begun.finished):
                yield plan, _STAYS_BEST

    def _speculation(self, depth: int) -> Iterator[tuple[Leg, float]]:
        """The unfinished legs that will probably be planned next, each with its chance."""
        state = self._coordinator.state
        copy = self._coordinator.copy()
        if state.strategy is None and not self._suppose_probe(copy):
            return
        best_known = (np.inf, np.inf) if state.best is None else state.best.rank
        strategy = copy.state.strategy
        assert strategy is not None
        copy.fresh = []
        chances: dict[int, float] = {}  # by index
        chance = 1.0
        supposed = 0
        for _ in range(_MOST_LEGS):
            if copy.state.reason is not None or supposed >= depth:
                return
            basis = strategy.basis
            plan = copy.state.pending[copy.awaited]
            outcome = self._unused.legs.get(plan.index)
            if plan.index >= state.planned and plan.key is not None:
                plan.fingerprint = fingerprint(plan)
                plan.best_known = best_known  # The copy's own may be of a leg that never counts.
                outcome = self._begun(plan)
            if outcome is not None and outcome.finished:
                copy.absorb(placed(outcome, plan))
            else:
                if plan.fingerprint:
                    yield plan, chances.get(plan.index, 1.0)
                copy.pass_over()
                supposed += 1
            if supposed and strategy.basis != basis:
                chance = max(_SURVIVES * chance, _LEAST_CHANCE)
            while copy.fresh:
                chances[copy.fresh.pop().index] = chance

    def _begun(self, plan: Leg) -> Leg | None:
        return self._unused.speculation.get(plan.key, {}).get(plan.fingerprint)

    def _suppose_probe(self, copy: Coordinator) -> bool:
        """Once the model has worked, the search can begin on the guess that no more parameters will prove linear."""
        probe = self._unused.legs.get(copy.awaited)
        if probe is None or probe.best is None or not copy.objective.unpenalised:
            return False
        probe = clone(probe)
        assert isinstance(probe.chains, LinearityProbe)
        probe.chains.tests_left = 0
        probe.properties.undecided[:] = False
        copy.absorb(probe)
        return copy.state.strategy is not None

    def _put_in_hand(self, speculation: list[tuple[Leg, float]], dispatcher: Dispatcher) -> None:
        for name in self._works.keys() - {plan.fingerprint for plan, _ in speculation}:
            dispatcher.drop(self._works.pop(name))
        for plan, chance in speculation:
            work = self._works.get(plan.fingerprint)
            if work is None:
                self._works[plan.fingerprint] = dispatcher.add(self._begun(plan) or plan, plan, chance)
            elif work.wanted:
                dispatcher.replan(work, plan, chance)
