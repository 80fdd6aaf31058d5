"""The default search: a few annealing chains, whose states are minima and whose steps are descents.

Each leg is one attempt, from a fresh start or from a move on a chain's minimum. `ventures` has the moves, `shares`
decides which gets the next attempt, and `population` decides what becomes of its end.
"""

from dataclasses import dataclass, field

import numpy as np

from ensemble.errors import check_count
from ensemble.methods.anatomy import Dissection, Part, repeated_parts
from ensemble.methods.attempt import Attempt
from ensemble.methods.local import CONVERGED
from ensemble.methods.protocol import trace_rows
from ensemble.methods.survey import Survey
from ensemble.records import record
from ensemble.search import ventures
from ensemble.search.leg import Leg
from ensemble.search.population import Member, Population
from ensemble.search.shares import Shares
from ensemble.search.strategy import Method, Plan, Situation, Strategy

_THOROUGH = 10  # every so many fresh descents are never abandoned
# Once the best has stood for a while, all but one of so many attempts are unscreened descents, up to a number of them.
_BLIND, _BLIND_ON_A_COST = (2, 8), (2, 40)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default search, which needs no settings.

    Args:
        chains: The least number of descents that may be under way at once. It grows by itself as the run goes on.
            More keep more workers busy, but each then starts from older news. Give eight for each worker.
    """

    _name = "auto"
    chains: int = 4

    def __post_init__(self) -> None:
        self._set(chains=check_count("chains", self.chains, most=100_000))

    def _strategy(self, now: Situation) -> Strategy:
        return Search(self.chains)


@record
class Evidence:
    """How sure the search may be of its best minimum."""

    lowest: float = np.inf
    since: int = 0  # the evaluations spent when it was found
    fresh: int = 0  # attempts from fresh starts
    fresh_hits: int = 0  # those that ended in it
    other_hits: int = 0  # the other chains that have come to it
    ends: dict[int, int] = field(default_factory=dict)  # of fresh attempts, counted by their level of cost

    def note(self, cost: float, margin: float, fresh: bool, stranger: bool, spent: int) -> bool:
        """Whether this is a new best minimum."""
        new = cost < self.lowest - margin
        if new:
            self.since, self.fresh_hits, self.other_hits = spent, 0, 0
        self.lowest = min(self.lowest, cost)
        hit = cost <= self.lowest + margin
        self.fresh_hits += hit and fresh
        self.other_hits += hit and stranger and not (fresh or new)
        if fresh:
            level = 0 if hit else int(100 * np.log(cost - min(self.lowest, 0.0) + 1e-300))
            self.fresh, self.ends[level] = self.fresh + 1, self.ends.get(level, 0) + 1
        return bool(new)

    def doubt(self, n: int, spent: int, least: int) -> float:
        """Falls a hundredfold over a stretch without gain, whose length grows as the best minimum is found more rarely.

        The rule is empirical: `benchmarks/stopping.py` counts how often it is right.
        """
        repeats = max(self.fresh_hits + self.other_hits / 2 - 1, 0) / (self.fresh + 1)
        stretch = (n + 1) * max(min(100 / min(repeats, 1), 2500) if repeats else 5000, least)
        return float(0.01 ** ((spent - self.since) / max(stretch, 2 * self.since)))


@record
class Search(Strategy):
    floor: int
    population: Population = field(default_factory=Population)
    shares: Shares = field(default_factory=Shares)
    evidence: Evidence = field(default_factory=Evidence)
    waiting: list[tuple[Attempt, int, str]] = field(default_factory=list)  # cut short, with their chain and move
    parts: list[Part] | None = None
    stage_costs: dict[int, list[float]] = field(default_factory=dict)  # by the number of leading residuals
    planned: int = 0
    born: int = 0  # chains
    steps: int = 0
    surveys: int = 0
    surveyed: float = np.inf  # the lowest cost at the last of them

    def ahead(self, index: int) -> int:
        return max(self.floor, min(index // 16, 20_000))

    def doubt(self, now: Situation) -> float:
        # On a rugged plain cost, chains often agree on a ripple beside the lowest, so agreement counts for less.
        least = 0 if now.objective.least_squares else min(700 + 200 * now.catalogue.distinct, 5000)
        return self.evidence.doubt(now.objective.space.n, now.spent, least)

    def findings(self, now: Situation) -> dict[str, float]:
        """Good–Turing: the share of fresh starts that ended where no other did."""
        return {"unseen": (sum(count == 1 for count in self.evidence.ends.values()) + 0.5) / (self.evidence.fresh + 1)}

    def plan(self, now: Situation) -> Plan | None:
        price = now.iteration_price()
        # Many chains mean many workers, and a long leg would keep the rest waiting for its outcome.
        allowance = now.grant(max(400 // self.floor, 12) * price, 12 * price, self.ahead(self.planned))
        if not allowance:
            return None
        if not self.waiting and (inquiry := self._inquiry(now)):
            return inquiry
        attempt, number, name = self.waiting.pop(0) if self.waiting else self._attempt(now)
        if attempt.scout is not None:
            allowance = min(max(allowance, 60 * attempt.scout.population), now.free)
        return Plan(attempt, np.array([number]), allowance, note=name)

    def _inquiry(self, now: Situation) -> Plan | None:
        """A leg to learn about the model, once there is a good point for it and the price is small beside the run."""
        linear, lowest, nobody = now.facts.linear, self.evidence.lowest, np.full(1, -1)
        if now.facts.undecided.any() and self.surveys < 4 and lowest < 0.5 * self.surveyed:
            self.surveys, self.surveyed = self.surveys + 1, lowest
            return Plan(Survey.at(now.best.u, bases=1), nobody, min(3 * linear.size + 2, now.free))
        price = Dissection.price(linear)
        if self.parts is None and self.population.members and now.spent > 3 * price and now.free >= price:
            if linear.sum() > 1 and (~linear).sum() > 1:
                self.parts = []
                return Plan(Dissection(now.best.u[None], np.full(1, now.best.cost)), nobody, price)
            self.parts = repeated_parts(now.objective.space, linear)
        return None

    def _attempt(self, now: Situation) -> tuple[Attempt, int, str]:
        self.planned += 1
        members, lowest = self.population.members, self.evidence.lowest
        quiet = now.spent - self.evidence.since > max(self.evidence.since, 30 * now.iteration_price())
        if quiet and self.planned % 2 == 0 and (rival := self.population.unsettled()):
            rival.settled = True
            self.shares["settle"].under_way += 1
            return Attempt.among(rival.u[None].copy()), rival.number, "settle"
        priors = ventures.priors(now, bool(members), self.parts or [])
        if self.shares["evolve"].under_way > self.floor // 16:
            priors.pop("evolve", None)
        opening = ventures.opening(now)
        name = (
            opening[self.planned - 1]
            if self.planned <= len(opening)
            else self.shares.choose(priors, 10 * now.iteration_price(), now.rng)
        )
        blind, (every, most) = self.shares["blind"], _BLIND if now.objective.least_squares else _BLIND_ON_A_COST
        if quiet and self.planned % every and blind.tries + blind.under_way < most:
            name = "blind"
        account = self.shares[name]
        if name in ventures.FRESH:
            attempt = ventures.FRESH[name](now, account.tries + account.under_way)
            number, self.born = self.born, self.born + 1
            if self.born % _THOROUGH and name not in ("start", "blind"):
                attempt.bar = attempt.lead = lowest
        else:
            member = self.population.choose(now.rng)
            parent = ventures.Parent(member.u, member.vagueness, np.array([m.u for m in members]), self.parts or [])
            attempt, number = ventures.DERIVED[name](now, parent), member.number
            attempt.bar, attempt.lead = member.cost, lowest
        attempt.stage_bars = tuple(self._stage_bar(rows) for rows in attempt.stages)
        account.under_way += 1
        return attempt, number, name

    def _stage_bar(self, rows: int) -> float:
        """Only the better fits of a leading part are widened further."""
        costs = sorted(self.stage_costs.get(rows, ()))
        return costs[int(0.7 * len(costs))] * 1.2 if len(costs) > 2 else np.inf

    def absorb(self, leg: Leg, now: Situation) -> None:
        chains = leg.chains
        if isinstance(chains, Dissection):
            found = chains.parts or []
            self.parts = found if len(found) > 1 else repeated_parts(now.objective.space, now.facts.linear)
        elif isinstance(chains, Attempt):
            account = self.shares[leg.note]
            account.spent += leg.evaluations
            if not chains.done:
                self.waiting.append((chains, int(leg.numbers[0]), leg.note))
                return
            account.tries, account.under_way = account.tries + 1, account.under_way - 1
            for rows, cost in chains.stage_costs.items():
                self.stage_costs[rows] = [*self.stage_costs.get(rows, [])[-30:], cost]
            if np.isfinite(chains.cost[0]):
                self._conclude(chains, int(leg.numbers[0]), leg.note, now)

    def _conclude(self, attempt: Attempt, number: int, name: str, now: Situation) -> None:
        assert attempt.descent is not None
        margin = now.catalogue.margin(now.objective.space, attempt.descent, self.evidence.lowest, 1e-3)
        now.catalogue.add(now.objective.space, attempt.descent)
        cost, population, fresh = float(attempt.cost[0]), self.population, name in ventures.FRESH
        parent = population.find(number)
        temperature = population.temperature(parent)
        stranger = parent is not None and parent is not population.members[0] and name not in ("graft", "cross")
        record = self.evidence.note(cost, margin, fresh, stranger, now.spent)
        settled = name == "settle" or attempt.descent.status[0] == CONVERGED
        child = Member(number, attempt.u[0], cost, attempt.descent.vagueness[0], settled)
        accepted = population.admit(child, margin, now.rng)
        advanced = (
            parent is not None and cost < parent.cost - 0.02 * abs(parent.cost) and child in population.members[:3]
        )
        self.shares[name].gained += (record and self.steps > 2) + 0.3 * advanced
        if fresh:
            self.shares.rank_fresh(name, cost)
        state = population.find(number) or child
        columns = (np.array([value]) for value in (state.u, state.cost, cost, accepted, temperature))
        now.rows["trace"].append(trace_rows(self.steps, *columns) | {"chain": np.array([number])})
        self.steps += 1
