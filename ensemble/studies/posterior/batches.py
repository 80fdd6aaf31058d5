"""The default way to sample: a survey, and then one wide batch of model runs after another.

"auto" begins with importance sampling around the minima. If that fails, or the survey finds there may be weight far
from them, sequential Monte Carlo carries particles to the posterior, from the prior if that is proper. Importance
sampling then tries their mixture, since it is the cheaper. If that fails too, the particles go on as Markov chains.

The samplers never run the model. Each proposes a batch and takes its costs, and this strategy cuts it into legs.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.engine.leg import Leg, stream
from ensemble.engine.protocol import Chains, StepContext, Steps
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.studies.posterior import smc
from ensemble.studies.posterior.convergence import FEWEST_EFFECTIVE, RUN_OFF
from ensemble.studies.posterior.importance import Importance
from ensemble.studies.posterior.mixture import resampled
from ensemble.studies.posterior.prior import PriorDensity
from ensemble.studies.posterior.smc import Smc
from ensemble.studies.posterior.survey import Survey
from ensemble.studies.posterior.target import BATCH_NUMBERS, Sample, SampleSettings, Target, costs_at, in_file
from ensemble.studies.study import Study

_STREAMS = 0  # begins the key of each of its streams. That of a leg has only one number.
_USUAL_RUNS = 2  # for each effective draw
# The rest are tuned.
_DRAWS_FOR_ONE = 2  # The weights must be worth one independent draw for so many that are kept.
_LEG = 16  # points, unless the model is vectorised
_STEPS_FOR_DRAWS = 4  # A user who asks for more draws of each chain allows epochs of one step for so many.
_UNCONVERGED = "the sample has not converged"


@dataclass(frozen=True, kw_only=True)
class BatchSettings(SampleSettings):
    costs: Array  # at the `minima`
    sampler: str  # "auto" or "smc"
    log_scale: float  # what turns `Target.log_density` into the likelihood times the prior's kernel
    no_evidence: str  # why there is none, if that is known beforehand

    @property
    def wanted(self) -> int:
        """Effective draws. The Pareto k of fewer would say little."""
        return max(self.chains * self.draws // _DRAWS_FOR_ONE, FEWEST_EFFECTIVE)


class BatchSampling(Study[BatchSettings]):
    name = "sample"
    checks_derivatives = False

    @cached_property
    def target(self) -> Target:
        return Target(self.objective, self.settings.density, PriorDensity(self.objective))

    def strategy(self, search: SearchContext) -> Strategy:
        settings = self.settings
        best = settings.centre[None], np.array([settings.least])
        return Batches(
            Survey(*best, settings.density, settings.covariance, self.scatter, settings.minima, settings.costs)
        )

    def separable(self, objective: Objective) -> bool:
        """Linear parameters must scatter too."""
        return False

    def looks_for_noise(self, objective: Objective) -> bool:
        return bool(self.scatter)

    def usual_evaluations(self, n: int) -> int:
        return _USUAL_RUNS * self.settings.wanted


@record("sample.batch")
class Batch(Chains):
    """Its one chain stands at the first of its points."""

    points: Array
    costs: Array | None = None

    @property
    def done(self) -> bool:
        return self.costs is not None

    def evaluations_needed(self, context: StepContext) -> int:
        return len(self.points) * max(context.properties.repeats, 1)

    def step(self, context: StepContext) -> Steps[None]:
        self.costs = yield from costs_at(context, self.points, one_chain(len(self.points)))


@record("sample.batches")
class Batches(Strategy):
    survey: Survey
    sampler: Importance | Smc | None = None
    waiting: Smc | None = None  # while importance sampling tries its mixture
    points: Array = field(default_factory=lambda: np.empty(0))
    costs: Array = field(default_factory=lambda: np.empty(0))  # NaN until they are in
    ready: list[int] = field(default_factory=list)  # the first rows of the legs that have yet to be planned
    has_run_off: bool = False
    streams: int = 0  # of random numbers, so far

    @property
    def exhausted(self) -> bool:
        return self.has_run_off or (self.sampler is not None and self.sampler.done)

    def plan(self, search: SearchContext) -> Plan | None:
        if self.sampler is None:
            return None if search.pending else Plan(self.survey, np.zeros(1, int), search.unreserved, key=(_STREAMS, 0))
        if not self.ready:
            return None
        size = _leg_size(search)
        points = self.points[self.ready[0] :][:size]
        budget = len(points) * max(search.properties.repeats, 1)
        if budget > search.unreserved:
            return None
        first = self.ready.pop(0)
        chain = Batch(search.objective.space.clip(points[:1]), np.full(1, np.inf), points)
        return Plan(chain, np.array([first // size]), budget, note=first)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        found = leg.chains
        if isinstance(found, Survey):
            self.survey = found
            found.needs = leg.budget + 1
            if found.done:
                self._propose(search)
            return
        assert isinstance(found, Batch) and self.sampler is not None
        if found.costs is None:  # A resume has lowered the budget.
            self.ready.append(leg.note)
            return
        self.costs[leg.note :][: len(found.costs)] = np.where(np.isnan(found.costs), np.inf, found.costs)
        if not np.isnan(self.costs).any():
            self.sampler.take(self._target(search), self.costs, self._rng(search))
            self._propose(search)

    def products(self, search: SearchContext) -> dict[str, dict[str, Any]]:
        """The draws so far."""
        sampler = self.sampler
        if sampler is None:
            return {}
        settings = search.method.settings
        shape = settings.chains, settings.draws
        target = self._target(search)
        with np.errstate(all="ignore"):
            if (sample := sampler.sample(target, settings.chains * settings.draws, search.rng)) is None:
                return {}
            sample, images = _unfolded(target, sample, search.rng)
            group = in_file(search, sample.u.reshape(*shape, -1), sample.cost.reshape(shape))
            converged = sampler.converged and not self.has_run_off
            group |= {"method": sampler.name, "converged": converged, "mirror_images": images}
            if isinstance(sampler, Importance):
                group["pareto_k"] = sampler.pareto_k
            why = settings.no_evidence or ("" if converged else _UNCONVERGED)
            return {
                "posterior": group | ({"no_evidence": why} if why else _evidence(target, sample, settings, search.rng))
            }

    def _rng(self, search: SearchContext) -> np.random.Generator:
        """It does not depend on the legs' numbers, which a limit on the evaluations can shift."""
        self.streams += 1
        return stream(search.key[0], (_STREAMS, self.streams))

    def _target(self, search: SearchContext) -> Target:
        assert self.survey.copies is not None
        return search.method.target.with_copies(self.survey.copies)  # type: ignore[no-any-return]

    def _successor(self, method: BatchSampling) -> Importance | Smc:
        """The sampler that makes the next batch."""
        sampler = self.sampler
        modes = self.survey.modes
        settings = method.settings
        assert modes is not None
        is_auto = settings.sampler == "auto"
        if sampler is None and is_auto and not self.survey.is_wide:
            return Importance.from_mixture(modes, settings.wanted)
        if isinstance(sampler, Smc) and is_auto and sampler.has_settled and self.waiting is None:
            self.waiting = sampler
            return Importance.from_mixture(sampler.proposal, settings.wanted)
        if sampler is not None and (sampler.converged or not sampler.done or isinstance(sampler, Smc)):
            return sampler
        if self.waiting is not None:
            return self.waiting
        origin = None if method.target.prior.is_proper else modes if sampler is None else sampler.halves[0].mixtures[-1]
        longest = max(smc.LONGEST_EPOCH, settings.draws // _STEPS_FOR_DRAWS)
        return Smc(modes, origin, smc.particles_for(settings.wanted, modes.n), longest)

    def _propose(self, search: SearchContext) -> None:
        """The next batch that has any point to run the model at."""
        target = self._target(search)
        self.has_run_off = self.sampler is not None and _has_run_off(target, self.sampler, self._rng(search))
        while not self.has_run_off:
            sampler = self.sampler = self._successor(search.method)
            self.points = self.points[:0] if sampler.done else sampler.propose(target, self._rng(search))
            self.costs = np.full(len(self.points), np.nan)
            if sampler.done or len(self.points):
                self.ready = list(range(0, len(self.points), _leg_size(search)))
                return
            sampler.take(target, self.costs, self._rng(search))


def _leg_size(search: SearchContext) -> int:
    most = BATCH_NUMBERS // (search.properties.output_size or 1)
    return int(np.clip(most, _LEG, _LEG**2)) if search.objective.vectorized else _LEG


def _has_run_off(target: Target, sampler: Importance | Smc, rng: np.random.Generator) -> bool:
    """Along an open side, where only the range of floating point would stop it."""
    assert target.copies is not None
    if target.prior.is_proper or (sample := sampler.sample(target, FEWEST_EFFECTIVE, rng)) is None:
        return False
    is_far = np.abs(sample.u - target.copies.centre) > RUN_OFF * target.copies.errors
    return bool(is_far[:, target.prior.improper].any())


def _unfolded(target: Target, sample: Sample, rng: np.random.Generator) -> tuple[Sample, float]:
    """With the mirror images, and their mean number."""
    assert target.copies is not None
    u, count = target.copies.unfolded(sample.u, target.prior, rng)
    cost = sample.cost + (target.objective.prior_cost(u) - target.objective.prior_cost(sample.u))
    rows = resampled(count, len(u), rng)
    return Sample(u[rows], cost[rows], sample.log_integral + np.log(count.mean()), sample.error), float(count.mean())


def _evidence(target: Target, sample: Sample, settings: BatchSettings, rng: np.random.Generator) -> dict[str, Any]:
    assert target.copies is not None
    log_prior, prior_error = target.prior.log_integral(rng)
    log_orders, orders_error = target.copies.log_orders(sample.u, target.prior, rng)
    error = float(np.linalg.norm([sample.error, prior_error, orders_error]))
    if not np.isfinite(error):
        return {"no_evidence": "the bounds and the constraints leave too little of the prior to measure"}
    log_evidence = float(settings.log_scale + sample.log_integral - log_prior + log_orders)
    return {"log_evidence": log_evidence, "log_evidence_error": error, "orders": float(np.exp(log_orders))}
