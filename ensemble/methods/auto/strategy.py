"""The planning of the default search: which local search comes next. `learning.py` takes in its outcome."""

from dataclasses import replace

import numpy as np

from ensemble.engine.leg import NO_CHAIN, Purpose
from ensemble.engine.stopping import UNLIMITED
from ensemble.engine.strategy import Plan, SearchContext
from ensemble.methods.auto import kinds, proposals, tuning
from ensemble.methods.auto.components import ComponentDetection, components_from_bounds, looks_like_a_sum
from ensemble.methods.auto.jobs import LegKind, SearchJob, first_key
from ensemble.methods.auto.learning import Learning
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.methods.auto.proposals import PROPOSALS, Proposal, Situation, by_component, derived, fresh
from ensemble.methods.auto.snapshot import Snapshot
from ensemble.methods.local.assembly import one_at_a_time
from ensemble.numerics import draws
from ensemble.records import record


@record("auto.strategy")
class AutoStrategy(Learning):
    converging_at: int = 0  # how many proposals had been planned when a member was last sent to converge

    def look_ahead(self, index: int) -> int:
        """Early on, each outcome changes the plans much, so few are made without it."""
        if self.is_detecting:
            return 1
        return max(tuning.LEAST_LOOK_AHEAD, min(self.planned // tuning.LOOK_AHEAD_DIVISOR, tuning.MOST_LOOK_AHEAD))

    def plan(self, search: SearchContext) -> Plan | None:
        iteration = search.evaluations_per_iteration()
        wanted = tuning.LEG_ITERATIONS * iteration
        budget = search.leg_budget(wanted, tuning.TYPICAL_ITERATIONS * iteration, self.look_ahead(self.planned))
        if not budget:
            return None
        snapshot = self.snapshot or self._take_snapshot(new_best=True)
        if self.waiting:
            job = SearchJob(*self.waiting.pop(0))
        elif plan := self._plan_detection(search):
            return plan
        else:
            job = self._converging_job(search, snapshot) or self._proposed_job(search, snapshot)
            self.operators[job.proposal].under_way += 1
        finding = _evaluations_to_find_start(search, job.local_search)
        budget = max(budget, min(budget + 2 * finding, search.unreserved // tuning.LEAST_LOOK_AHEAD))
        steps = tuning.LEG_STEPS if search.objective.least_squares else UNLIMITED
        return Plan(job.local_search, np.array([job.chain]), budget, steps, note=job.proposal, key=job.key)

    def _plan_detection(self, search: SearchContext) -> Plan | None:
        """Components are looked for once: beside the first local search, or before it if the bounds suggest many.

        Where that may take longer than a local search, it waits until the run has spent as much.
        """
        if self.components is not None:
            return None
        space = search.objective.space
        linear = search.properties.linear
        needed = ComponentDetection.evaluations(linear)
        is_due = (
            self.planned and needed <= search.spent + tuning.TYPICAL_ITERATIONS * search.evaluations_per_iteration()
        )
        if not (is_due or looks_like_a_sum(space, linear)) or search.unreserved < tuning.DETECTIONS_LEFT * needed:
            return None
        self.components = []
        if search.objective.grouping is not None:  # What repeats is the data sets, which have their own refinement.
            return None
        if linear.all() or not linear.any():  # It has no terms to place.
            self.components = components_from_bounds(space, linear)
            return None
        self.is_detecting = True
        u = draws.uneven(space, search.rng, search.best.u)  # Terms that coincide there would pass for like ones.
        detection = ComponentDetection(u[None], np.full(1, np.inf))
        return Plan(detection, np.full(1, NO_CHAIN), needed, key=first_key(0, LegKind.DETECTION))

    def _converging_job(self, search: SearchContext, snapshot: Snapshot) -> SearchJob | None:
        """While verifying, a runner-up may be converged between any two proposals."""
        member = self.population.unconverged()
        is_due = snapshot.credible and snapshot.is_quiet(self.planned + 1)
        if member is None or self.converging_at == self.planned or not is_due:
            return None
        self.converging_at = self.planned
        member.converged = True  # already, so that it is sent only once
        local_search = derived.converge.make(Situation(search, [], [], member=member))
        return SearchJob(
            local_search, member.chain, derived.converge.name, first_key(member.found_by, LegKind.CONVERGING)
        )

    def _proposed_job(self, search: SearchContext, snapshot: Snapshot) -> SearchJob:
        """It must be the same in a speculation, so it sees nominal evaluations, not the true ones."""
        self.planned += 1
        key = first_key(self.planned, LegKind.PROPOSAL)
        earlier = max(self.planned - tuning.LEAST_LOOK_AHEAD, 0)
        nominal = earlier * tuning.TYPICAL_ITERATIONS * search.evaluations_per_iteration()
        search = replace(search, spent=nominal, key=(search.key[0], key, Purpose.PLANNING))
        members = snapshot.population.members
        now = Situation(
            search, self.components or [], members, snapshot.sizes_wanted > 0, snapshot.operators.votes.guides
        )
        proposal = self._choose_proposal(now, snapshot)
        now.begun = self.operators[proposal.name].begun
        local_search, chain = (self._afresh if proposal.is_fresh else self._from_parent)(proposal, now, snapshot)
        objective = search.objective
        if self.planned == 1 and proposal is fresh.magnitude:  # The probe has screened some points already.
            local_search.candidates = np.vstack([local_search.candidates, search.best.u])
        if objective.grouping and proposal.is_alike_in_sets:
            local_search.candidates = objective.space.clip(local_search.candidates[:, objective.leaders])
        if proposal is not fresh.start and _fits_roughly_first(search, proposal):
            local_search.windows += (search.data_size,)
        return SearchJob(local_search, chain, proposal.name, key)

    def _choose_proposal(self, now: Situation, snapshot: Snapshot) -> Proposal:
        """While verifying, every other one is a fresh start, since those give the evidence. The first are unscreened.

        If the best is suspect, the ones between search for sizes. A sum gets a pursuit at once. Unscreened
        starts are of no use for one of peaks or waves, since they put no term in its place.
        """
        search = now.search
        opening = proposals.opening(search, now.families)
        if self.planned <= len(opening):
            return opening[self.planned - 1]
        if now.families and now.members and not self.operators[by_component.pursuit.name].begun:
            return by_component.pursuit
        is_verifying = snapshot.is_quiet(self.planned)
        is_fresh_turn = is_verifying and self.planned % (2 if snapshot.credible else tuning.FRESH_EVERY) == 1
        if is_verifying and (now.guides <= 0 or now.suspect):
            enough = tuning.UNSCREENED if search.objective.least_squares else tuning.UNSCREENED_ON_A_COST
            if is_fresh_turn and self.operators[fresh.unscreened.name].begun < enough:
                return fresh.unscreened
            if self.size_searches_sent < snapshot.sizes_wanted:
                self.size_searches_sent += 1
                return derived.resize if self.size_searches_sent % 2 else fresh.sizes
        weights = proposals.weights(now)
        wants_fresh = is_fresh_turn and not kinds.is_rugged(search)
        for name in list(weights):
            is_busy = PROPOSALS[name].is_lone and self.operators[name].under_way > 0
            if is_busy or (wants_fresh and not PROPOSALS[name].is_fresh):
                del weights[name]
        typical = tuning.TYPICAL_ITERATIONS * search.evaluations_per_iteration()
        return PROPOSALS[snapshot.operators.choose(weights, typical, search.rng)]

    def _afresh(self, proposal: Proposal, now: Situation, snapshot: Snapshot) -> tuple[LocalSearch, int]:
        """With the number of its chain."""
        local_search = proposal.make(now)
        if not proposal.is_thorough:
            local_search.abandon_above = local_search.loose_above = _highest_rival(now.search, snapshot)
        self.chains_begun += 1
        return local_search, self.chains_begun - 1

    def _from_parent(self, proposal: Proposal, now: Situation, snapshot: Snapshot) -> tuple[LocalSearch, int]:
        rng = now.search.rng
        now.member = snapshot.population.choose(rng)
        if proposal.favours_best and rng.random() < tuning.MINOR_SHARE:
            now.member = now.members[0]
        if (present := self.population.find(now.parent.chain)) is not None:
            present.tries += 1
        local_search = proposal.make(now)
        local_search.loose_above = _highest_rival(now.search, snapshot)
        local_search.abandon_above = max(now.parent.cost, local_search.loose_above)
        return local_search, now.parent.chain


def _highest_rival(search: SearchContext, snapshot: Snapshot) -> float:
    """The cost up to which the data could hardly rule a minimum out. No such one is pruned, so that all are listed."""
    objective = search.objective
    if not objective.least_squares or objective.scored:
        return snapshot.lowest
    n = objective.space.n
    return snapshot.lowest * (1 + min(tuning.RIVAL_VARIANCES / max(search.data_size - n, 1), 1))


def _evaluations_to_find_start(search: SearchContext, local_search: LocalSearch) -> int:
    """The most that its finder takes, or its search for a place, if it has either."""
    linear = search.properties.linear
    if local_search.finder is not None:
        return local_search.finder.most_evaluations(search.objective.space, linear)
    return len(local_search.candidates) * (1 + int(linear.sum())) if kinds.seeks_a_place(search) else 0


def _fits_roughly_first(search: SearchContext, proposal: Proposal) -> bool:
    """Far from a fit, a likelihood's weights are wild. A window of all the observations has fixed ones."""
    objective = search.objective
    if not objective.scored or one_at_a_time(objective) or not objective.unpenalised:
        return False
    return bool((objective.likelihood.inputs.size and proposal.is_fresh) or draws.coin(search.rng))
