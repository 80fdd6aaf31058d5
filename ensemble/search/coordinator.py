"""The coordinator: a state machine that takes in outcomes in planning order, and plans legs.

After each outcome it plans as many legs as the strategy's look-ahead and the budget allow. What it plans therefore
depends on the seed and the outcomes alone, not on when or where they were computed.

Every run is a survey, then the strategy's legs, then an appraisal of the best point.
"""

from collections import defaultdict
from dataclasses import field
from typing import Any

import numpy as np

from ensemble.methods.appraisal import Appraisal, jacobian_price
from ensemble.methods.protocol import Facts
from ensemble.methods.survey import Survey
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, clone, record
from ensemble.search.leg import Leg, Point
from ensemble.search.minima import Catalogue
from ensemble.search.stop import Stop
from ensemble.search.strategy import UNLIMITED, Method, Plan, Situation, Strategy

_MOST_FAULTS = 20  # crashes and time-outs, before any success


@record
class Limits:
    budget: int
    target: float
    confidence: float | None


@record
class Ledger:
    """All of the coordinator's state."""

    seed: int
    limits: Limits
    facts: Facts
    given: Array  # starts
    catalogue: Catalogue = field(default_factory=Catalogue)
    strategy: Strategy | None = None
    survey: Survey | None = None  # until it is done
    pending: dict[int, Leg] = field(default_factory=dict)  # in planning order
    closing: Leg | None = None
    planned: int = 0
    absorbed: int = 0
    spent: int = 0
    reserved: int = 0
    starved: bool = False  # what is left of the budget is too little for a step
    origin: Array | None = None
    best: Point | None = None
    covariance: Array | None = None
    appraised: bool = False
    failed: int = 0
    faults: int = 0
    first_failure: str = ""
    reason: str | None = None
    combinations: Table | None = None  # beside the covariance


class Coordinator:
    def __init__(self, objective: Objective, method: Method, ledger: Ledger) -> None:
        self.objective, self.method, self.ledger = objective, method, ledger
        self.fresh: list[Leg] = self.open_legs()  # planned, and not yet handed out
        self.rows: dict[str, list[Table]] = defaultdict(list)  # for the file, in search coordinates

    @classmethod
    def begin(
        cls, objective: Objective, method: Method, stop: Stop, seed: int, earlier: Array | None = None
    ) -> "Coordinator":
        """`earlier` holds points of an earlier run, which come before the user's start."""
        separable = method._separable(objective)
        facts = Facts(objective.linear & separable, objective.undecided & separable)
        facts.pull = (objective.preference and objective.preference.constant) or 0.0
        given = objective.first[None][: int(np.isfinite(objective.space.start).any())]
        given = given if earlier is None else np.vstack([earlier, given])
        survey = Survey.at(given[0] if len(given) else objective.first)
        self = cls(objective, method, Ledger(seed, _limits(objective, method, stop), facts, given, survey=survey))
        self._decide()
        return self

    @property
    def finished(self) -> bool:
        return self.ledger.reason is not None and self.ledger.closing is None

    def open_legs(self) -> list[Leg]:
        """The legs whose outcomes are wanted. Those under way at a stop are kept, in case the run is extended."""
        ledger = self.ledger
        if ledger.reason is None:
            return list(ledger.pending.values())
        return [] if ledger.closing is None else [ledger.closing]

    @property
    def awaited(self) -> int:
        """The leg whose outcome must come next."""
        return self.ledger.closing.index if self.ledger.closing else next(iter(self.ledger.pending))

    def absorb(self, leg: Leg) -> None:
        ledger = self.ledger
        plan = ledger.closing or ledger.pending.pop(leg.index)
        ledger.absorbed += 1
        ledger.spent += leg.evaluations
        ledger.failed += leg.failed
        ledger.faults += leg.faults
        ledger.first_failure = ledger.first_failure or leg.first_failure
        self._learn(plan.facts, leg)
        self._tabulate(plan, leg)
        before = ledger.best
        if leg.best is not None and (before is None or leg.best.rank < before.rank):
            ledger.best, ledger.covariance, ledger.appraised = leg.best, None, False
            if not leg.best.violation:
                counts = {"evaluations": np.array([ledger.spent]), "cost": np.array([leg.best.cost])}
                self.rows["history"].append(counts | {"x": leg.best.u[None].copy()})
        if isinstance(leg.chains, Appraisal):
            self._close(leg.chains, before)
            return
        ledger.reserved -= plan.allowance
        ledger.starved |= leg.cut and not leg.evaluations
        if ledger.strategy is None:
            self._take_survey(leg)
        else:
            ledger.strategy.absorb(leg, self._situation(leg.index, 2))
        self._decide()

    def retarget(self, stop: Stop) -> list[int]:
        """Puts new limits in force. Returns the legs whose plans had to change, so that work on them is void."""
        ledger, limits = self.ledger, _limits(self.objective, self.method, stop)
        if vars(limits) == vars(ledger.limits):
            return []
        void = [] if ledger.closing is None else [ledger.closing.index]
        ledger.limits, ledger.reason, ledger.closing, ledger.starved, ledger.reserved = limits, None, None, False, 0
        for leg in ledger.pending.values():
            allowance = min(leg.allowance, self._free())
            if (allowance, limits.target) != (leg.allowance, leg.target):
                leg.allowance, leg.target = allowance, limits.target
                void.append(leg.index)
            ledger.reserved += allowance
        self._decide()
        self.fresh = self.open_legs()
        return void

    def doubt(self) -> float:
        strategy = self.ledger.strategy
        return 1.0 if strategy is None else strategy.doubt(self._situation(0, 0))

    def findings(self) -> dict[str, float]:
        strategy = self.ledger.strategy
        return {"unseen": np.nan} | ({} if strategy is None else strategy.findings(self._situation(0, 0)))

    def products(self) -> dict[str, dict[str, Any]]:
        return {} if self.ledger.strategy is None else self.ledger.strategy.products(self._situation(0, 0))

    def appraisal(self, index: int, best: Point, polish: bool, unspent: int) -> Leg:
        chains = Appraisal.at(self.objective, best.u, best.r, best.cost, polish)
        leg = self._leg(index, Plan(chains, np.full(1, -1), min(unspent, 200 * (self.objective.space.n + 5))))
        leg.target, leg.bar = -np.inf, best.rank
        return leg

    def _decide(self) -> None:
        """Plans what can be planned, or ends the search."""
        ledger = self.ledger
        reason = self._verdict()
        if reason is None:
            self._plan()
            if ledger.pending:
                return
            done = ledger.strategy is not None and ledger.strategy.exhausted
            reason = "failed" if ledger.best is None else "finished" if done else "evaluations"
        ledger.reason, self.fresh = "infeasible" if ledger.best and ledger.best.violation else reason, []
        if ledger.best is not None and not (ledger.appraised or ledger.best.violation):
            polish = self.method._polishes and reason != "target"
            ledger.closing = self.appraisal(
                ledger.planned, ledger.best, polish, max(ledger.limits.budget - ledger.spent, 0)
            )
            ledger.planned += 1
            self.fresh = [ledger.closing]

    def _verdict(self) -> str | None:
        ledger, limits = self.ledger, self.ledger.limits
        if ledger.best is None:
            hopeless = ledger.faults >= _MOST_FAULTS or (ledger.survey is not None and ledger.survey.done)
            return "failed" if hopeless else None
        if ledger.best.rank <= (0, limits.target):
            return "target"
        return "confident" if limits.confidence is not None and self.doubt() <= 1 - limits.confidence else None

    def _plan(self) -> None:
        ledger, strategy = self.ledger, self.ledger.strategy
        while not ledger.starved and self._free() > 0:
            if strategy is None:
                assert ledger.survey is not None
                allowance = min(self._free(), 4 * _MOST_FAULTS * (self.objective.space.n + 2))
                plan = None if ledger.pending else Plan(ledger.survey, np.full(1, -1), allowance, _MOST_FAULTS)
            elif len(ledger.pending) < strategy.ahead(ledger.planned):
                plan = strategy.plan(self._situation(ledger.planned, 1))
            else:
                plan = None
            if plan is None:
                return
            leg = ledger.pending[ledger.planned] = self._leg(ledger.planned, plan)
            ledger.planned += 1
            ledger.reserved += leg.allowance
            self.fresh.append(leg)

    def _leg(self, index: int, plan: Plan) -> Leg:
        ledger = self.ledger
        bar = (np.inf, np.inf) if ledger.best is None else ledger.best.rank
        spent, facts = np.zeros(len(plan.numbers), int), clone(ledger.facts)
        return Leg(
            ledger.seed,
            index,
            plan.chains,
            plan.numbers,
            plan.allowance,
            plan.steps,
            facts,
            bar,
            ledger.limits.target,
            plan.note,
            spent,
        )

    def _free(self) -> int:
        """The budget, less what is spent, reserved, and held back for the appraisal."""
        budget, price = self.ledger.limits.budget, jacobian_price(self.objective, True)
        held = max(
            min(5 * price + 25, budget // 20), price if 10 * price <= budget else price // 2 * (2 * price <= budget)
        )
        return max(budget - held - self.ledger.spent - self.ledger.reserved, 0)

    def _situation(self, index: int, purpose: int) -> Situation:
        ledger = self.ledger
        assert ledger.best is not None and ledger.origin is not None
        return Situation(
            self.objective, self.method, ledger.facts, ledger.catalogue, ledger.best, ledger.origin, ledger.given,
            ledger.spent, self._free(), len(ledger.pending), (ledger.seed, index, purpose), self.rows,
        )  # fmt: skip

    def _take_survey(self, leg: Leg) -> None:
        ledger = self.ledger
        assert isinstance(leg.chains, Survey)
        ledger.survey = leg.chains
        ledger.starved |= leg.cut
        if leg.chains.done and ledger.best is not None:
            ledger.survey, ledger.origin = None, leg.chains.u[0]
            if leg.facts.pull != ledger.facts.pull:  # The best point so far was costed without the preference.
                ledger.best.cost += leg.facts.pull * float(np.linalg.norm(self.objective.offset(ledger.best.u)))
            ledger.facts.pull, ledger.facts.penalty = leg.facts.pull, leg.facts.penalty
            ledger.strategy = self.method._strategy(self._situation(leg.index, 2))

    def _learn(self, given: Facts, leg: Leg) -> None:
        """Merges what a leg found out, over and above the facts that it was `given`."""
        facts, found = self.ledger.facts, leg.facts
        facts.size = found.size if facts.size is None else facts.size
        if found.regauge < facts.regauge:
            facts.step, facts.regauge = found.step, found.regauge
        if isinstance(leg.chains, Survey):
            facts.linear, facts.undecided = found.linear, found.undecided
        facts.confirmed += found.confirmed - given.confirmed
        facts.refuted += found.refuted - given.refuted
        if facts.refuted > 5 + facts.confirmed // 3:
            facts.linear, facts.undecided = np.zeros((2, len(facts.linear)), bool)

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
                "seconds": leg.seconds * leg.spent / max(leg.evaluations, 1),
                "worker": np.array([leg.worker] * k, object),
            }
        )
        if leg.numbers[0] >= 0:
            self.rows["trace"] += [rows | {"chain": leg.numbers[rows["chain"]]} for rows in leg.trace]
        self.rows["failures"] += leg.failures
        if leg.seen is not None:
            self.rows["landscape"].append({"x": leg.seen[:, :2], "cost": leg.seen[:, 2]})

    def _close(self, appraisal: Appraisal, before: Point | None) -> None:
        ledger = self.ledger
        assert before is not None and ledger.best is not None
        ledger.closing, ledger.covariance, ledger.appraised = None, appraisal.covariance, True
        ledger.combinations = appraisal.combinations
        if home := ledger.catalogue.home(self.objective.space, before.u, before.cost):
            ledger.catalogue.improve(home, ledger.best.u, ledger.best.cost)


def _limits(objective: Objective, method: Method, stop: Stop) -> Limits:
    return Limits(
        budget=stop._budget(objective.space.n, method._sized) or UNLIMITED,
        target=-np.inf if stop.target is None else stop.target,
        confidence=None if method._sized else stop.confidence,
    )
