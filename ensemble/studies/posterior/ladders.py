"""Sampling by parallel tempering: independent ladders of chains, advanced in rounds.

`parallel_tempering.py` has the mathematics.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.leg import Leg
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.studies.posterior.parallel_tempering import WALK_SCALE, ParallelTempering
from ensemble.studies.posterior.target import BATCH_NUMBERS, SampleSettings, in_file
from ensemble.studies.study import Study

_LEAST_DRAWS = 4  # that R̂ can split in two
_RIDGE = 1e-9  # keeps a matrix of correlations positive definite
# The rest are tuned.
_ROUND = 500  # steps of a ladder in one leg
_LEAST_WARM_UP = 300  # steps
_WARM_UP_PER_PARAMETER = 150
_UNKNOWN_SCALE = 0.01  # of the span, for a parameter that has no error
_BOX_PARTS = 3  # A scale is at most one of so many parts of the box.


@dataclass(frozen=True, kw_only=True)
class LadderSettings(SampleSettings):
    rungs: int
    thin: int


class LadderSampling(Study[LadderSettings]):
    name = "sample"
    # A chain that keeps the noisy cost of its state is exact, and only sticks longer (pseudo-marginal).
    tolerance = 4.0

    def strategy(self, search: SearchContext) -> Strategy:
        """Ladders of a vectorised model share an array, unless its output is long."""
        ladders = self.settings.chains
        size = self.settings.rungs * (search.properties.output_size or 1)
        batch = max(BATCH_NUMBERS // size, 1) if search.objective.vectorized else 1
        batches = np.split(np.arange(ladders), np.arange(batch, ladders, batch))
        groups = [self._group(search, numbers) for numbers in batches]
        return SampleStrategy(groups, [[] for _ in groups], list(range(len(groups))), self._steps)

    def separable(self, objective: Objective) -> bool:
        """Linear parameters must scatter too."""
        return False

    def usual_evaluations(self, n: int) -> int:
        return self.settings.chains * self.settings.rungs * self._steps

    @property
    def _warm_up(self) -> int:
        settings = self.settings
        return max(settings.draws * settings.thin // 2, _WARM_UP_PER_PARAMETER * settings.centre.size, _LEAST_WARM_UP)

    @property
    def _steps(self) -> int:
        return self._warm_up + self.settings.draws * self.settings.thin

    def _group(self, search: SearchContext, ladders: Array) -> ParallelTempering:
        """Ladders begin scattered about the rival minima in turn, so that R̂ shows it if they fail to mix."""
        settings = self.settings
        space = search.objective.space
        k = len(ladders) * settings.rungs
        step = WALK_SCALE / space.n**0.5
        # The energy of a Gaussian varies by √(n/2) around n/2, so temperatures in this ratio still overlap.
        temperature = np.tile((1 + step) ** np.arange(settings.rungs), len(ladders))

        errors = np.sqrt(np.diag(settings.covariance))
        correlation = np.nan_to_num(settings.covariance / np.outer(errors, errors))
        np.fill_diagonal(correlation, 1 + _RIDGE)
        scale = np.where(errors > 0, errors, _UNKNOWN_SCALE * space.span(settings.centre))
        scale = space.step(settings.centre, 2 * scale) / 2 if space.integer.any() else scale
        scale = np.minimum(scale, space.width / _BOX_PARTS)
        root = scale[:, None] * np.linalg.cholesky(correlation) * np.sqrt(temperature)[:, None, None]

        homes = np.repeat(settings.minima[ladders % len(settings.minima)], settings.rungs, axis=0)
        return ParallelTempering(
            u=space.reflect(homes + (root @ search.rng.standard_normal((k, space.n, 1)))[:, :, 0]),
            cost=np.full(k, np.inf),
            density=settings.density,
            temperature=temperature,
            rungs=settings.rungs,
            minima=settings.minima,
            scale=scale,
            warm_up=self._warm_up,
            thin=settings.thin,
            mean=np.zeros((k, space.n)),
            root=root,
            radius=np.full(k, step),
            swaps=np.zeros(k, int),
        )


@record("sample.strategy")
class SampleStrategy(Strategy):
    groups: list[ParallelTempering]
    draws: list[list[Array]]  # of each group: blocks of (draws, ladders, coordinates and cost)
    ready: list[int]  # the groups whose next round can be planned
    steps: int

    @property
    def exhausted(self) -> bool:
        return all(group.clock >= self.steps for group in self.groups)

    def plan(self, search: SearchContext) -> Plan | None:
        if not self.ready:
            return None
        k = len(self.groups[self.ready[0]].u)
        budget = search.leg_budget(_ROUND * k, k, len(self.ready))
        if not budget:
            return None
        g = self.ready.pop(0)
        group = self.groups[g]
        group.until = min(group.clock + _ROUND, self.steps)
        return Plan(group, g * len(self.groups[0].u) + np.arange(k), budget, note=g)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        """The draws stay here, so that they do not travel with the next leg."""
        group = leg.chains
        assert isinstance(group, ParallelTempering)
        self.groups[leg.note] = group
        if group.draws:
            self.draws[leg.note].append(np.array(group.draws))
        group.draws = []
        if group.clock < self.steps:
            self.ready.append(leg.note)

    def products(self, search: SearchContext) -> dict[str, dict[str, Any]]:
        """As many draws as every ladder has."""
        count = min(sum(map(len, blocks)) for blocks in self.draws)
        if count < _LEAST_DRAWS:
            return {}
        first = self.groups[0]
        draws = np.concatenate([np.concatenate(blocks)[:count] for blocks in self.draws], axis=1).swapaxes(0, 1)
        # A pair is offered a swap at every other step.
        rates = np.concatenate([2 * group.swaps / (group.clock - group.warm_up) for group in self.groups])
        ladder = {
            "temperature": first.temperature[: first.rungs],
            "swap_rate": rates.reshape(-1, first.rungs).mean(axis=0)[:-1],
        }
        return {"posterior": in_file(search, draws[:, :, :-1], draws[:, :, -1]) | ladder}
