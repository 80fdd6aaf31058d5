"""What the default search knows, and how it learns from each outcome. `strategy.py` adds the planning."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.diagnostics import findings, residuals
from ensemble.diagnostics.parameters import has_idle_parameter
from ensemble.engine import starts
from ensemble.engine.descents import ABANDONED, DEGENERATE, EXHAUSTED
from ensemble.engine.leg import Leg
from ensemble.engine.past import Past
from ensemble.engine.protocol import trace_rows
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.methods.auto import kinds, odds, tuning
from ensemble.methods.auto.components import Component, ComponentDetection, components_from_bounds
from ensemble.methods.auto.jobs import LegKind, SearchJob, first_key
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.methods.auto.operator_selection import OperatorSelection
from ensemble.methods.auto.population import Member, Population
from ensemble.methods.auto.proposals import PROPOSALS, derived, fresh
from ensemble.methods.auto.snapshot import Snapshot
from ensemble.methods.auto.stopping_rule import StoppingRule
from ensemble.records import Array, clone


@dataclass(eq=False)
class Learning(Strategy):
    """A chain is a lineage: a fresh start begins one, and a derived proposal continues its parent's."""

    population: Population = field(default_factory=Population)
    operators: OperatorSelection = field(default_factory=OperatorSelection)
    rule: StoppingRule = field(default_factory=StoppingRule)
    snapshot: Snapshot | None = None  # of those three, for planning
    waiting: list[tuple[Any, ...]] = field(default_factory=list)  # the fields of jobs that outran their leg
    deferred: tuple[tuple[Any, ...], ...] = ()  # the same, for those that go on only after the next snapshot
    components: list[Component] | None = None  # None until they have been looked for
    planned: int = 0  # proposals
    returned: int = 0  # the number of the last one whose first leg has come back
    concluded: int = 0  # local searches that have ended at a point
    chains_begun: int = 0
    size_searches_sent: int = 0  # to verify the present best
    from_start: tuple[Array, float, float] | None = None  # the minimum below the first start: `u`, cost, and its noise
    lowest_in_rounding: float = np.inf  # the best point's cost, when an end last proved to be low only by rounding
    is_detecting: bool = False  # All plans wait while components are looked for.
    leading: tuple[int, ...] = ()  # the chains whose descents are below the best minimum, and have yet to end

    @property
    def basis(self) -> int:
        return 0 if self.snapshot is None else self.snapshot.taken_at

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        self.chains_begun = past.chains
        self.concluded = past.steps

    def add_starts(self, starts: Array) -> None:
        for u in starts:
            chain = self.chains_begun
            job = SearchJob(
                LocalSearch.among(u[None]), chain, derived.converge.name, first_key(chain, LegKind.LATE_START)
            )
            self.waiting.append(tuple(job))
            self.operators[job.proposal].under_way += 1
            self.leading += (chain,)
            self.chains_begun += 1

    def miss_probability(self, search: SearchContext) -> float:
        if self.leading:
            return 1.0
        return min(self.chance_of_better(search), self._patience_left(search))

    def doubt(self, search: SearchContext) -> findings.Finding | None:
        """Where there are odds, they judge a best minimum that has seldom been found again.

        One that leaves only noise, and is far below the next, needs none.
        """
        doubt = self.rule.doubt()
        if self.rule.is_confirmed or (signs := self.signs(search)) is None:
            return doubt
        if doubt is None and self.rule.explained and signs.lead > 0:
            return None
        is_likely = odds.chance_of_better(signs) < max(self._patience_left(search), tuning.DOUBTFUL)
        return None if is_likely else findings.SELDOM_FOUND

    def signs(self, search: SearchContext) -> odds.Signs | None:
        """None where they have not been calibrated, or cannot yet tell."""
        rule = self.rule
        if self._is_rugged(search) or rule.searches < odds.LEAST_SEARCHES or rule.awaits_sizes:
            return None
        if rule.doubt() not in (None, findings.SELDOM_FOUND):
            return None
        return odds.signs_of(rule, search.objective.breadth, search.spent, search.catalogue.costs)

    def chance_of_better(self, search: SearchContext) -> float:
        signs = self.signs(search)
        return 1.0 if signs is None else odds.chance_of_better(signs)

    def _patience_left(self, search: SearchContext) -> float:
        rugged_minima = search.catalogue.distinct if self._is_rugged(search) else None
        return self.rule.miss_probability(search.objective.breadth, search.spent, rugged_minima)

    def _is_rugged(self, search: SearchContext) -> bool:
        """Whether most starts may agree on a false minimum: by the kind of problem, or for want of a scale."""
        return kinds.is_rugged(search) or (kinds.is_unscaled(search) and not self.rule.looks_explained)

    def figures(self, search: SearchContext) -> dict[str, float]:
        return {"unseen": self.rule.unseen_probability()}

    def labelled(self, cost: float) -> Array | None:
        otherwise = None
        if self.lowest_in_rounding <= cost < self.rule.lowest < np.inf:  # The best point is no fit.
            cost = self.rule.lowest
            otherwise = self.population.members[0].u
        if self.from_start is None:
            return otherwise
        u, own_cost, noise = self.from_start
        return u if own_cost - cost <= tuning.EQUAL_TO_START * abs(cost) + noise else otherwise

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        if isinstance(leg.chains, ComponentDetection):
            self.is_detecting = False
            found = leg.chains.components or []
            repeating = components_from_bounds(search.objective.space, search.properties.linear)
            self.components = repeating if repeating and len(found) < 2 else found
        elif isinstance(leg.chains, LocalSearch):
            job = SearchJob(leg.chains, int(leg.numbers[0]), leg.note, leg.stream_key)
            self._move_on(leg, new_best=self._take_job(job, leg.evaluations, search))

    def pass_over(self, leg: Leg, search: SearchContext) -> int:
        if not isinstance(leg.chains, LocalSearch):
            self.is_detecting = False
            return leg.budget
        statistics = self.operators[leg.note]
        evaluations = int(
            statistics.evaluations_per_try(tuning.TYPICAL_ITERATIONS * search.evaluations_per_iteration())
        )
        statistics.evaluations += evaluations
        statistics.tries += 1
        statistics.under_way -= 1
        self.rule.size_searches += PROPOSALS[leg.note].searches_sizes
        self._move_on(leg, new_best=False)
        return evaluations

    def _move_on(self, leg: Leg, new_best: bool) -> None:
        if leg.key is not None and leg.key[1] == LegKind.PROPOSAL:
            self.returned = max(self.returned, leg.key[0])
        if new_best or self.snapshot is None or self.snapshot.is_stale(self.returned):
            self._take_snapshot(new_best)

    def _take_snapshot(self, new_best: bool) -> Snapshot:
        self.waiting += self.deferred
        self.deferred = ()
        if new_best:
            self.size_searches_sent = 0
        self.snapshot = Snapshot(
            population=clone(self.population),
            operators=clone(self.operators),
            lowest=self.rule.lowest,
            taken_at=self.returned,
            best_at=self.returned if new_best or self.snapshot is None else self.snapshot.best_at,
            sizes_wanted=self.rule.sizes_wanted,
            credible=self.rule.repeats > 0 or self.rule.explained,
        )
        return self.snapshot

    def _take_job(self, job: SearchJob, evaluations: int, search: SearchContext) -> bool:
        """Returns whether it has found a new best minimum."""
        statistics = self.operators[job.proposal]
        statistics.evaluations += evaluations
        self.leading = tuple(chain for chain in self.leading if chain != job.chain)
        if not job.local_search.done:
            self._continue_later(job, search)
            return False
        statistics.tries += 1
        statistics.under_way -= 1
        self.rule.size_searches += PROPOSALS[job.proposal].searches_sizes
        self.operators.votes += job.local_search.votes
        if job.local_search.lies_in_rounding:
            self.lowest_in_rounding = search.best.cost
        if np.isfinite(job.local_search.cost[0]):
            return self._take_minimum(job, search)
        if (descent := job.local_search.descent) is not None:  # It has failed, or its end is no fit.
            search.conclude(job.local_search.course, descent)
        return False

    def _continue_later(self, job: SearchJob, search: SearchContext) -> None:
        """A descent on residuals that is slow, and not yet below the best, must not hold up the snapshot."""
        fields = tuple(job._replace(key=job.key and (*job.key[:-1], job.key[-1] + 1)))
        cost = job.local_search.cost[0]
        if cost < self.rule.lowest < np.inf and not search.catalogue.is_level(self.rule.lowest, cost):
            self.leading += (job.chain,)
        if search.objective.least_squares and self.rule.lowest <= cost < np.inf:
            self.deferred += (fields,)
        else:
            self.waiting.append(fields)

    def _take_minimum(self, job: SearchJob, search: SearchContext) -> bool:
        space = search.objective.space
        population = self.population
        descent = job.local_search.descent
        assert descent is not None
        margin = search.catalogue.margin(space, descent, self.rule.lowest)
        course = job.local_search.course
        assert course is not None
        search.conclude(course, descent)

        cost = float(job.local_search.cost[0])
        proposal = PROPOSALS[job.proposal]
        parent = population.find(job.chain)
        status = int(descent.status[0])
        if proposal is fresh.start and job.chain == 0:
            self.from_start = job.local_search.u[0].copy(), cost, float(descent.cost_noise[0])
        # Reaching the best minimum is evidence for it only if nothing of the best went into the start.
        independent = proposal.is_independent or population.is_independent(parent)
        independent &= not starts.are_among(course.u, search.warm)[0]
        self.rule.note_rank(search.properties.rank)
        new_best = self.rule.note(
            cost, margin, proposal.is_fresh, independent, search.spent, status, proposal.is_greedy
        )
        if status == DEGENERATE and not self.leading:  # Its rounding is added to its cost, but not to the best point's.
            self.lowest_in_rounding = search.best.cost
        # Terms that have run off leave so much rounding that any cost would pass for the best, and for an exact fit.
        if cost <= self.rule.lowest + (0 if status == DEGENERATE else margin):
            # The noise in a noisy model's cost is known too roughly to excuse a pattern.
            may_be_exact = not search.properties.noisy or search.catalogue.is_vanishing(cost)
            self._diagnose_best(search, exact=may_be_exact and cost <= descent.cost_noise[0])

        converged = proposal is derived.converge or status not in (ABANDONED, EXHAUSTED)
        child = Member(job.chain, job.local_search.u[0], cost, descent.relative_uncertainty[0], converged)
        child.found_by = job.key[0] if job.key else 0
        child.offshoot = parent is not None and parent.offshoot
        accepted = population.admit(child, margin)
        # Over many decades, one plateau has countless ends of nearly the same cost, which would fill the population.
        if parent is not None and not kinds.is_over_decades(search):
            self.chains_begun += population.branch(parent if accepted else child, self.chains_begun, margin)
        self.operators[job.proposal].reward += new_best and self.concluded >= tuning.OPENING
        if proposal.is_fresh:
            self.operators.rank_fresh(job.proposal, cost)
        state = population.find(job.chain) or child
        columns = (np.array([value]) for value in (state.u, state.cost, cost, accepted, 0.0))
        search.rows["trace"].append(trace_rows(self.concluded, *columns) | {"chain": np.array([job.chain])})
        self.concluded += 1
        return new_best

    def _diagnose_best(self, search: SearchContext, exact: bool) -> None:
        rule = self.rule
        best = search.best
        found = residuals.assess(search.objective, best.r, best.predicted, exact)
        if search.properties.linear.all():  # No search could fit it better.
            found = [finding for finding in found if finding is not findings.FEATURELESS]
        if not exact and has_idle_parameter(search.objective, search.properties, best.u):
            found.append(findings.IDLE_PARAMETER)
        rule.codes = tuple(finding.code for finding in found)
        rule.autocorrelation = 0.0 if exact else residuals.autocorrelation(residuals.in_order(search.objective, best.r))
        is_open = kinds.is_open(search)
        # In a closed box, a dead term among many is common, and seldom a matter of size.
        is_dead = rule.degenerate and (is_open or (~search.properties.linear).sum() < tuning.SEVERAL_SHAPES)
        is_amiss = is_dead or rule.shows(findings.FEATURELESS, findings.IDLE_PARAMETER)
        # A parameter that no descent has seen a slope in may have one at another size, and take the pattern away.
        is_amiss |= rule.shows(findings.PATTERNED) and bool(search.properties.never_sloped.any())
        # Between bounds on a log scale, every draw tries any size already.
        is_suspect = (is_amiss or not rule.explained) if is_open else is_amiss and not kinds.is_over_decades(search)
        looks_right = not is_amiss and rule.looks_explained
        rule.sizes_wanted = is_suspect * (tuning.FEWER_SIZE_SEARCHES if looks_right else tuning.SIZE_SEARCHES)
        rule.verified = search.subsample_is_conclusive and rule.searches == 1 and not (found or rule.degenerate)
        rule.verified |= kinds.has_one_minimum(search) and rule.lowest_minimum <= rule.lowest
