"""The coordinator: a state machine that takes in outcomes in planning order, and plans legs.

After each outcome it plans as many legs as the strategy's look-ahead and the budget allow. What it plans therefore
depends on the seed and the outcomes alone, not on when or where they were computed.

Every run is the linearity probe, then the strategy's legs, then a closing leg that polishes the best point and finds
its covariance.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.diagnostics import findings, residuals, verdict
from ensemble.engine import kept_runs, linearity, noisy_end, starts
from ensemble.engine.catalogue import same_place
from ensemble.engine.course import Course
from ensemble.engine.descents import CONVERGED, DEGENERATE
from ensemble.engine.leg import NO_CHAIN, Key, Leg, Point, Purpose
from ensemble.engine.method import Method
from ensemble.engine.probe import LinearityProbe
from ensemble.engine.protocol import Closing, StepContext
from ensemble.engine.state import CoordinatorState, Limits
from ensemble.engine.stopping import UNLIMITED, Stop, allowance_of, budget_of
from ensemble.engine.strategy import Answer, Plan, SearchContext
from ensemble.errors import GIVEN_UP
from ensemble.numerics.differences import evaluations_for_errors
from ensemble.numerics.evaluation import ModelProperties
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, clone, rebuild

Close = Callable[[Objective, Point, bool], Closing]  # makes the closing chain at a point, and may polish it

MOST_FAULTS = 20  # crashes and time-outs before any success, after which the model is given up
_SMALL_BUDGET = 15  # times n + 1. Looking for linear parameters takes up to a third of that, which a descent needs.
_CLOSING_BUDGET = 200  # evaluations for each parameter, and for five more: far more than a polish usually takes
_HESSIANS = 3  # beside those, for the errors of a plain cost
# What is held back from the search for the closing leg: so many Jacobians and trials, but at most a part of the budget.
_CLOSING_JACOBIANS = 5
_CLOSING_TRIALS = 25
_CLOSING_PARTS = 20
_ACCURATE_PARTS = 10  # A budget of fewer accurate Jacobians than this keeps back only a rough one.

_CLOSING_KEY = 0, 0, 0, 0  # of a length that no strategy's has, so that the leg is the same whenever it is planned
_NEAR = 0.1  # of each span. Farther off, a closing leg only tries for the canonical form of the same fit.


class Coordinator:
    """The state, and what it is read against.

    Attributes:
        fresh: Legs that have been planned, and not yet handed out.
        rows: For the file's tables, in search coordinates.
        is_watched: Whether a callback or a file follows the run. That may shorten its legs, but changes no result.
    """

    def __init__(self, objective: Objective, method: Method[Any], close: Close, state: CoordinatorState) -> None:
        self.objective = objective
        self.method = method
        self.state = state
        self._close = close
        self.is_watched = True
        self.fresh: list[Leg] = self.open_legs()
        self.rows: dict[str, list[Table]] = defaultdict(list)

    @classmethod
    def begin(
        cls,
        objective: Objective,
        method: Method[Any],
        close: Close,
        stop: Stop,
        seed: int,
        earlier: Array | None = None,
        warm: Array | None = None,
    ) -> "Coordinator":
        coordinator = cls(objective, method, close, cls.first_state(objective, method, stop, seed, earlier, warm))
        coordinator.decide()
        return coordinator

    @staticmethod
    def first_state(
        objective: Objective, method: Method[Any], stop: Stop, seed: int, earlier: Array | None, warm: Array | None
    ) -> CoordinatorState:
        """`earlier` holds starts that come before the user's. Those that are `warm` are no independent finds."""
        separable = method.separable(objective)
        limits = _limits(objective, method, stop)
        can_probe = limits.budget > _SMALL_BUDGET * (objective.space.n + 1)
        properties = ModelProperties(objective.linear & separable, objective.undecided & separable & can_probe)
        properties.repeats = method.repeats
        properties.difference_step = objective.info.difference_step or properties.difference_step
        properties.preference_constant = (objective.preference and objective.preference.constant) or 0.0
        has_start = np.isfinite(objective.space.start).any()
        given = objective.first[None] if has_start else np.empty((0, objective.space.n))
        if earlier is not None:
            given = np.vstack([earlier, given])
        probe = LinearityProbe.opening(
            objective, method.first_point(objective) if earlier is None or not len(given) else given[0]
        )
        probe.looks_for_noise &= method.looks_for_noise(objective)
        probe.most_failures = probe.most_failures if method.tries_elsewhere else 1
        probe.checks_left *= method.checks_derivatives
        warm = warm if warm is not None and method.counts_finds else given[:0]
        return CoordinatorState(seed, limits, properties, given, warm, probe=probe)

    def go_on_from(self, best: Point, reason: str) -> None:
        """Begins with the best point of a run that has no state, unless that has a `reason` to have ended.

        An inversion needs no probe. Without one, its next step asks for the same points as it did before.
        """
        state = self.state
        assert state.past is not None
        self._take_best(best)
        if reason:
            state.reason = reason
            return
        if state.past.inversion:
            self._make_strategy(best.u, state.planned)
        self.decide()

    @property
    def finished(self) -> bool:
        return self.state.reason is not None and self.state.closing is None

    @property
    def awaited(self) -> int:
        """The leg whose outcome must come next."""
        return self.state.closing.index if self.state.closing else next(iter(self.state.pending))

    def open_legs(self) -> list[Leg]:
        """The legs whose outcomes are wanted. Those under way at a stop are kept, in case the run is extended."""
        state = self.state
        if state.reason is None:
            return list(state.pending.values())
        return [] if state.closing is None else [state.closing]

    def absorb(self, leg: Leg) -> None:
        """Takes in the outcome of the awaited leg, and plans what follows from it."""
        state = self.state
        plan = state.closing or state.pending.pop(leg.index)
        state.count(leg)
        state.learn(plan, leg)
        if leg.chains.is_local_search:
            leg.chains.course = starts.after_leg(plan.chains.course or self._new_course(plan.chains.u), leg)
        self._tabulate(plan, leg)
        before = state.best
        for evaluations, cost, u in leg.gains[:-1]:
            self._note_gain(state.spent - leg.evaluations + evaluations, cost, u)
        # The closing leg may put the canonical point in the place of an equally good one.
        if leg.best is not None and (before is None or leg.best.rank < before.rank or plan is state.closing):
            self._take_best(leg.best)
        if plan is state.closing:
            self._take_closing(leg, before)
            return
        state.reserved -= plan.budget
        state.starved |= leg.cut and not leg.evaluations
        if state.strategy is None:
            self._take_probe(leg)
        else:
            if leg.properties.structure < state.catalogue.structure:
                leg.chains.disown_flat_ends()
            state.strategy.absorb(leg, self._context(leg.stream_key, Purpose.ABSORBING))
            if (answer := state.strategy.answer(self._context())) is not None:
                self._take_answer(answer)
        self.decide()

    def keep_runs(self, wanted: bool = True) -> None:
        """Of the model, from now on."""
        self.state.keeps_runs = wanted
        for leg in filter(None, [*self.state.pending.values(), self.state.closing]):
            leg.keeps_runs = wanted

    def copy(self) -> "Coordinator":
        """One to speculate with. It shares the pending plans, which taking in outcomes does not alter."""
        state = rebuild(CoordinatorState, clone(vars(self.state) | {"pending": {}}))
        state.pending = dict(self.state.pending)
        return Coordinator(self.objective, self.method, self._close, state)

    def pass_over(self) -> None:
        """In a speculation, passes over the awaited leg as though it had found nothing."""
        state = self.state
        assert state.strategy is not None
        plan = state.pending.pop(self.awaited)
        state.reserved -= plan.budget
        state.spent += min(state.strategy.pass_over(plan, self._context()), plan.budget)
        self.decide()

    def decide(self) -> None:
        """Plans what can be planned, or ends the search."""
        state = self.state
        reason = self._reason_to_stop()
        if reason is None:
            self._plan()
            if state.pending:
                return
            reason = self._reason_for_no_plan()
        self._end(reason)

    def retarget(self, stop: Stop) -> list[int]:
        """Puts new limits and any larger size in force. Returns the legs whose plans changed, so that work is void."""
        state = self.state
        limits = _limits(self.objective, self.method, stop)
        has_grown = state.strategy is not None and state.strategy.resize(self._context())
        if vars(limits) == vars(state.limits) and not has_grown:
            return []
        void = [] if state.closing is None else [state.closing.index]
        state.limits = limits
        state.reason = None
        state.doubt = ""
        state.closing = None
        state.closed &= state.covariance is not None or not state.properties.noise  # Its errors may now be paid for.
        state.starved = False
        state.reserved = 0
        for leg in state.pending.values():
            budget = min(leg.budget, self._unreserved())
            if (budget, limits.target) != (leg.budget, leg.target):
                leg.budget = budget
                leg.target = limits.target
                void.append(leg.index)
            state.reserved += budget
        self.decide()
        self.fresh = self.open_legs()
        return void

    def miss_probability(self) -> float:
        strategy = self.state.strategy
        return 1.0 if strategy is None else strategy.miss_probability(self._context())

    def figures(self) -> dict[str, float]:
        strategy = self.state.strategy
        return {"unseen": np.nan} | ({} if strategy is None else strategy.figures(self._context()))

    def products(self) -> dict[str, dict[str, Any]]:
        strategy = self.state.strategy
        return {} if strategy is None else strategy.products(self._context())

    def closing_leg(self, index: int, best: Point, polish: bool, unspent: int) -> Leg:
        for_hessian = (
            0 if self.objective.definition.errordef is None else _HESSIANS * evaluations_for_errors(self.objective)
        )
        budget = min(unspent, _CLOSING_BUDGET * (self.objective.space.n + 5) + for_hessian)
        closing = self._close(self.objective, best, polish)
        if polish and self.state.strategy is not None:
            closing.labelled = self.state.strategy.labelled(best.cost)
            closing.seeks_twin = self.state.catalogue.searches > 1  # A lone descent says nothing of other minima.
        leg = self._leg(index, Plan(closing, np.full(1, NO_CHAIN), budget, key=_CLOSING_KEY))
        leg.target = -np.inf
        leg.best_known = best.rank
        return leg

    def likely_closing(self) -> Leg | None:
        """The closing leg as it would be if the search ended now. There is none before a minimum has been found."""
        state = self.state
        if state.best is None or state.best.violation or not state.catalogue.minima:
            return None
        return self.closing_leg(state.planned, state.best, self.method.polishes, self._unspent())

    def _unspent(self) -> int:
        """Pending legs may have been run."""
        state = self.state
        return max(state.limits.budget - state.spent - state.reserved, 0)

    def _reason_to_stop(self) -> str | None:
        state = self.state
        limits = state.limits
        if state.best is None:
            hopeless = state.faults >= MOST_FAULTS or (state.probe is not None and state.probe.done)
            return "failed" if hopeless else None
        if state.best.rank <= (0, limits.target) and self.method.minimises:
            return "target"
        if limits.confidence is not None and self.miss_probability() <= 1 - limits.confidence:
            assert state.strategy is not None
            doubt = state.strategy.doubt(self._context())
            state.doubt = doubt.code if doubt else ""
            return "unconfirmed" if state.doubt else "confident"
        return None

    def _reason_for_no_plan(self) -> str:
        state = self.state
        if state.best is None:
            return "failed"
        return "finished" if state.strategy is not None and state.strategy.exhausted else "evaluations"

    def _end(self, reason: str) -> None:
        state = self.state
        best = state.best
        state.reason = "infeasible" if best and best.violation else reason
        self.fresh = []
        if state.closed:
            self._weigh_verdict()
        if best is not None and not (state.closed or best.violation) and self.method.minimises:
            polish = self.method.polishes and reason != "target"
            state.closing = self.closing_leg(state.planned, best, polish, self._unspent())
            state.planned += 1
            self.fresh = [state.closing]

    def _plan(self) -> None:
        state = self.state
        while not state.starved and self._unreserved() > 0 and (plan := self._next_plan()) is not None:
            leg = self._leg(state.planned, self._with_room_for_a_step(plan))
            state.pending[leg.index] = leg
            state.planned += 1
            state.reserved += leg.budget
            self.fresh.append(leg)

    def _with_room_for_a_step(self, plan: Plan) -> Plan:
        """A leg that cannot begin a step ends the run. That must mean that the run's own budget is spent."""
        context = StepContext(self.objective, self.state.properties, np.random.default_rng)
        needed = plan.chains.evaluations_needed(context)
        return plan if plan.budget >= needed else plan._replace(budget=min(needed, self._unreserved()))

    def _next_plan(self) -> Plan | None:
        state = self.state
        if state.strategy is None:
            return None if state.pending else self._probe_plan()
        if len(state.pending) >= state.strategy.look_ahead(state.planned):
            return None
        return state.strategy.plan(self._context(state.planned, Purpose.PLANNING))

    def _probe_plan(self) -> Plan:
        """It comes back every `MOST_FAULTS` steps, so that a model that only crashes is given up in time."""
        assert self.state.probe is not None
        budget = min(self._unreserved(), MOST_FAULTS * linearity.MOST_EVALUATIONS * (self.objective.space.n + 1))
        return Plan(self.state.probe, np.full(1, NO_CHAIN), budget, steps=MOST_FAULTS)

    def _leg(self, index: int, plan: Plan) -> Leg:
        state = self.state
        properties = clone(plan.properties or state.properties)
        if plan.key is not None:  # The tallies change with every outcome, so no speculation could match them.
            properties.confirmed = min(properties.confirmed, 1)
            properties.refuted = 0
        return Leg(
            seed=state.seed,
            index=index,
            chains=plan.chains,
            numbers=plan.numbers,
            budget=plan.budget,
            steps=plan.steps,
            properties=properties,
            best_known=(np.inf, np.inf) if state.best is None else state.best.rank,
            target=state.limits.target,
            note=plan.note,
            spent=np.zeros(len(plan.numbers), int),
            key=plan.key,
            keeps_runs=state.keeps_runs,
        )

    def _unreserved(self) -> int:
        state = self.state
        objective = state.properties.view(self.objective)
        budget = state.limits.budget
        held = noisy_end.kept_back(objective, state.properties, budget, _held_for_closing(objective, budget))
        return max(budget - held * self.method.minimises - state.spent - state.reserved, 0)

    def _context(self, key: Key | int = 0, purpose: Purpose = Purpose.RUNNING) -> SearchContext:
        state = self.state
        assert state.best is not None and state.origin is not None
        return SearchContext(
            objective=state.properties.view(self.objective),
            method=self.method,
            properties=state.properties,
            catalogue=state.catalogue,
            best=state.best,
            origin=state.origin,
            starts=state.starts,
            spent=state.spent,
            unreserved=self._unreserved(),
            pending=len(state.pending),
            key=(state.seed, key, purpose),
            rows=self.rows,
            warm=state.warm,
            subsample_is_conclusive=state.subsample_is_conclusive,
            is_watched=self.is_watched,
        )

    def _take_best(self, best: Point) -> None:
        state = self.state
        gained = state.best is None or best.rank < state.best.rank
        state.best = best
        state.covariance = None
        state.closed = False
        state.converged = False
        if not best.violation:
            state.catalogue.note_best(best, self.objective)
        if state.closing is None:
            state.catalogue.unpolished = best.cost
        if gained and not best.violation:
            self._note_gain(state.spent, best.cost, best.u)

    def _take_answer(self, answer: Answer) -> None:
        state = self.state
        state.best, state.covariance, state.converged = answer
        self._note_gain(state.spent, state.best.cost, state.best.u)

    def _note_gain(self, evaluations: int, cost: float, u: Array) -> None:
        self.rows["history"].append(
            {"evaluations": np.array([evaluations]), "cost": np.array([cost]), "x": u[None].copy()}
        )

    def _take_probe(self, leg: Leg) -> None:
        state = self.state
        assert isinstance(leg.chains, LinearityProbe)
        state.probe = leg.chains
        state.starved |= leg.cut
        if not leg.chains.done or state.best is None:
            return
        constant = leg.properties.preference_constant
        if constant != state.properties.preference_constant:  # The best point so far was costed without it.
            state.best.cost += constant * float(np.linalg.norm(self.objective.offset(state.best.u)))
        state.properties.preference_constant = constant
        state.properties.penalty = leg.properties.penalty
        self._make_strategy(leg.chains.u[0], leg.index)

    def _make_strategy(self, origin: Array, index: int) -> None:
        state = self.state
        state.probe = None
        state.origin = origin
        search = self._context(index, Purpose.ABSORBING)
        state.strategy = self.method.strategy(search)
        if state.past is not None:
            state.strategy.go_on_from(state.past, search)
            state.past = None

    def _take_closing(self, leg: Leg, unpolished: Point | None) -> None:
        state = self.state
        assert isinstance(leg.chains, Closing) and unpolished is not None and state.best is not None
        state.closing = None
        state.closed = True
        state.covariance = leg.chains.covariance
        state.combinations = leg.chains.combinations
        state.noise_variance = leg.chains.noise_variance
        state.active = leg.chains.active
        home = state.catalogue.home(self.objective.space, unpolished.u, unpolished.cost)
        # Where the polish has found much more to gain, the descents had agreed on a place that is no minimum.
        agreed = state.catalogue.is_level(unpolished.cost, state.best.cost)
        if not self.objective.least_squares:  # Beside a kink where the cost is zero, no two costs are level.
            agreed |= bool(same_place(self.objective.space, unpolished.u, state.best.u))
        if home:
            state.catalogue.improve(home, state.best.u, state.best.cost)
            if leg.chains.twin is not None and state.combinations is None:  # In a flat valley it is no news.
                state.catalogue.add_twin(self.objective.space, home, leg.chains.twin)
        codes = set(leg.chains.codes)
        if leg.chains.ending == DEGENERATE:
            codes.add(findings.DEGENERATE.code)
        if not agreed and state.reason == "confident":
            codes.add(findings.UNSETTLED.code)
        if self._was_given_up_near(leg, state.best.u):  # The polish was kept from going where it would.
            codes.add(findings.GIVEN_UP.code)
        is_known = agreed and (home is not None or state.reason == "confident")
        is_minimum = is_known or leg.chains.ending == CONVERGED or findings.AT_MINIMUM.code in codes
        state.converged = bool(is_minimum and not verdict.denies_minimum(codes))
        state.closing_doubt = verdict.doubt_of_polish(codes)
        if findings.OFF_MINIMUM.code in codes and not state.converged and state.reason == "finished":
            state.covariance = None
        self._weigh_verdict()

    def _was_given_up_near(self, leg: Leg, u: Array) -> bool:
        space = self.objective.space
        rows = (row for table in leg.failures for row in zip(table["x"], table["message"], strict=True))
        offsets = (space.coordinates(p) - u for p, message in rows if message.startswith(GIVEN_UP))
        return any((np.abs(offset) <= _NEAR * space.span(u)).all() for offset in offsets)

    def _weigh_verdict(self) -> None:
        state = self.state
        state.doubt = verdict.weighed(state.reason, state.doubt, state.closing_doubt)
        untried = verdict.untried(state.given_up, state.has_stale_failures)
        claims_best = self.method.seeks_best and state.reason in ("confident", "finished") and not state.doubt
        if untried and claims_best and not self.leaves_only_noise():
            state.doubt = untried
        if state.doubt and state.reason in ("confident", "finished"):
            state.reason = "unconfirmed"

    def add_starts(self, u: Array) -> None:
        if self.state.strategy is None:
            self.state.starts = np.concatenate([self.state.starts, u])
        else:
            self.state.strategy.add_starts(u)

    def take_outside(self, best: Point) -> None:
        """A better point than the best, from a run that no leg has asked for. A search that had ended goes on."""
        state = self.state
        state.reason = None
        state.doubt = ""
        state.closing = None
        self._take_best(best)
        self.add_starts(best.u[None])
        self.decide()
        self.fresh = self.open_legs()

    def run_out(self) -> None:
        """Runs that no leg has asked for have used up the budget."""
        self.state.reason = self.state.reason or "evaluations"
        self.state.closing = None
        self.fresh = []

    def leaves_only_noise(self) -> bool:
        """If so, no point that the search has passed over can fit much better."""
        best = self.state.best
        assert best is not None
        is_exact = best.cost >= 0 and self.state.catalogue.is_vanishing(best.cost)
        return self.objective.least_squares and (
            is_exact or not residuals.assess(self.objective, best.r, best.predicted)
        )

    def _new_course(self, u: Array) -> Course:
        self.state.numbered += len(u)
        return Course.at(np.arange(self.state.numbered - len(u), self.state.numbered), u)

    def _tabulate(self, plan: Leg, leg: Leg) -> None:
        k = len(leg.numbers)
        self.rows["legs"].append(
            {
                "leg": np.full(k, leg.index),
                "chain": leg.numbers,
                "start": plan.chains.u,
                "x": leg.chains.u.copy(),
                "cost": leg.chains.cost.copy(),
                "evaluations": leg.spent,
                "seconds": leg.seconds_by_chain,
                "worker": np.array([leg.worker] * k, object),
            }
        )
        if leg.numbers[0] != NO_CHAIN:
            self.rows["trace"] += [rows | {"chain": leg.numbers[rows["chain"]]} for rows in leg.trace]
        self.rows["failures"] += leg.failures
        for runs in leg.runs:
            kept = kept_runs.counted(runs, leg.chains.course, kept_runs.MOST_VALUES - self.state.kept_values)
            self.state.kept_values += kept_runs.size(runs)
            self.rows["runs"].append(kept)
        if leg.landscape is not None:
            self.rows["landscape"].append({"x": leg.landscape[:, :2], "cost": leg.landscape[:, 2]})


def _held_for_closing(objective: Objective, budget: int) -> int:
    """Enough for a polish, if that is a small part of the budget. Failing that, enough for the covariance."""
    accurate = evaluations_for_errors(objective)
    polish = min(_CLOSING_JACOBIANS * accurate + _CLOSING_TRIALS, budget // _CLOSING_PARTS)
    if _ACCURATE_PARTS * accurate <= budget:
        return max(polish, accurate)
    if 2 * accurate <= budget:
        return max(polish, accurate // 2)  # for forward differences
    return polish


def _limits(objective: Objective, method: Method[Any], stop: Stop) -> Limits:
    budget = budget_of(stop, objective.space.n, method.sized) or UNLIMITED
    if stop.evaluations is not None:
        budget -= allowance_of(stop, method.leans_on_ahead)
    return Limits(
        budget=budget,
        target=-np.inf if stop.target is None else float(objective.likelihood.searched(stop.target)),
        confidence=None if method.sized else stop.confidence,
    )
