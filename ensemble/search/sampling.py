"""Samples of the posterior: independent ladders of chains, advanced in rounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.methods.ladders import Density, Ladders
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.search.leg import Leg
from ensemble.search.strategy import Plan, Situation, Strategy
from ensemble.search.study import Study

_ROUND = 500  # steps of a ladder in one leg


@dataclass(frozen=True, kw_only=True)
class Sampling(Study):
    _name = "sample"
    residuals: int  # zero if their deviation is known
    minima: Array  # those that the data cannot rule out, from the best
    draws: int
    ladders: int
    rungs: int
    thin: int

    def _separable(self, objective: Objective) -> bool:
        return False

    @property
    def warm(self) -> int:
        return max(self.draws * self.thin // 2, 150 * self.centre.size, 300)

    def _usual_evaluations(self, n: int) -> int:
        return self.ladders * self.rungs * (self.warm + self.draws * self.thin)

    def _strategy(self, now: Situation) -> Strategy:
        """Ladders of a vectorised model share an array, unless its output is long."""
        size = self.rungs * (now.facts.size or 1)
        batch = max(20_000 // size, 1) if now.objective.vectorized else 1
        numbers = np.split(np.arange(self.ladders), np.arange(batch, self.ladders, batch))
        groups = [self._group(now, part) for part in numbers]
        return Rounds(groups, [[] for _ in groups], list(range(len(groups))), self.warm + self.draws * self.thin)

    def _group(self, now: Situation, numbers: Array) -> Ladders:
        """Ladders begin scattered about the rival minima in turn, so that R̂ shows it if they fail to mix."""
        space, n, k = now.objective.space, self.centre.size, len(numbers) * self.rungs
        temperature = np.tile((1 + 2.4 / n**0.5) ** np.arange(self.rungs), len(numbers))
        errors = np.sqrt(np.diag(self.covariance))
        correlation = np.nan_to_num(self.covariance / np.outer(errors, errors))
        np.fill_diagonal(correlation, 1 + 1e-9)
        scale = np.minimum(np.where(errors > 0, errors, 0.01 * space.span(self.centre)), space.width / 3)
        root = scale[:, None] * np.linalg.cholesky(correlation) * np.sqrt(temperature)[:, None, None]
        homes = np.repeat(self.minima[numbers % len(self.minima)], self.rungs, axis=0)
        u = space.reflect(homes + (root @ now.rng.standard_normal((k, n, 1)))[:, :, 0])
        density, radius = Density(self.least, self.unit, self.residuals), np.full(k, 2.4 / n**0.5)
        return Ladders(
            u, np.full(k, np.inf), density, temperature, self.rungs, self.minima, scale, self.warm, self.thin,
            np.zeros((k, n)), root, radius, np.zeros(k, int),
        )  # fmt: skip


@record
class Rounds(Strategy):
    groups: list[Ladders]
    draws: list[list[Array]]  # of each group: blocks of (draws, ladders, coordinates and cost)
    ready: list[int]
    steps: int

    @property
    def exhausted(self) -> bool:
        return all(group.clock >= self.steps for group in self.groups)

    def plan(self, now: Situation) -> Plan | None:
        if not self.ready:
            return None
        group = self.groups[self.ready[0]]
        k = len(group.u)
        if not (allowance := now.grant(_ROUND * k, k, len(self.ready))):
            return None
        group.until = min(group.clock + _ROUND, self.steps)
        return Plan(group, self.ready[0] * len(self.groups[0].u) + np.arange(k), allowance, note=self.ready.pop(0))

    def absorb(self, leg: Leg, now: Situation) -> None:
        assert isinstance(leg.chains, Ladders)
        self.groups[leg.note] = group = leg.chains
        self.draws[leg.note] += [np.array(group.draws)] if group.draws else []
        group.draws = []
        self.ready += [leg.note] if group.clock < self.steps else []

    def products(self, now: Situation) -> dict[str, dict[str, Any]]:
        """As many draws as every ladder has."""
        count, first = min(sum(map(len, blocks)) for blocks in self.draws), self.groups[0]
        if count < 4:
            return {}
        draws = np.concatenate([np.concatenate(blocks)[:count] for blocks in self.draws], axis=1).swapaxes(0, 1)
        rates = np.concatenate([2 * group.swaps / (group.clock - group.warm) for group in self.groups])
        posterior = {
            "x": now.objective.space.natural(np.ascontiguousarray(draws[:, :, :-1])),
            "cost": np.ascontiguousarray(draws[:, :, -1]),
            "temperature": first.temperature[: first.rungs],
            "swap_rate": rates.reshape(-1, first.rungs).mean(axis=0)[:-1],
            "least": first.density.least,
            "seed": now.key[0],
        }
        return {"posterior": posterior}
