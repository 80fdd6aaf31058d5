"""Work around a finished fit: profiles, and samples of the posterior. Each is a method, with legs like any other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.methods.ladders import Density, Ladders
from ensemble.methods.profile import Walk
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, join, record
from ensemble.search.leg import Leg
from ensemble.search.strategy import Method, Plan, Situation, Strategy

_ROUND = 500  # steps of a ladder in one leg


@dataclass(frozen=True, kw_only=True)
class Study(Method):
    """Everything is in search coordinates."""

    centre: Array  # the best fit
    least: float  # its cost
    unit: float  # the rise in cost at one standard error
    covariance: Array  # NaN where it is unknown

    @property
    def _sized(self) -> bool:
        return True

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings() | {"covariance": np.diag(self.covariance)}
        return {
            key: repr(value.tolist()) if isinstance(value, np.ndarray) else value for key, value in settings.items()
        }


@dataclass(frozen=True, kw_only=True)
class Profiling(Study):
    _name = "profile"
    columns: Array
    level: float
    threshold: float  # the rise in cost at the ends of an interval

    def _strategy(self, now: Situation) -> Strategy:
        space, u, errors = now.objective.space, self.centre, np.sqrt(np.diag(self.covariance))
        reach = np.where(errors > 0, errors * (self.threshold / self.unit) ** 0.5, 0.03 * space.span(u))
        size = np.where(errors > 0, np.abs(u), np.maximum(np.abs(u), 1.0) * (1 if now.objective.least_squares else 1e3))
        far = 1e3 * np.maximum(size, reach)
        horizons = {side: np.where(space.log, np.maximum(side * u, 0) + 12, side * u + far) for side in (-1, 1)}
        reach = np.minimum(reach, np.where(space.log, 3.0, space.width))
        walks = [
            Walk.start(u, self.least, int(j), side, self.threshold, float(reach[j]), float(horizons[side][j]))
            for j in self.columns
            for side in (-1, 1)
        ]
        return Walks(walks, list(range(len(walks))), self.level)


@record
class Walks(Strategy):
    walks: list[Walk]  # the low side of each parameter, then its high side
    ready: list[int]
    level: float

    @property
    def exhausted(self) -> bool:
        return all(walk.done for walk in self.walks)

    def plan(self, now: Situation) -> Plan | None:
        price = now.iteration_price()
        if not self.ready or not (allowance := now.grant(2000 * price, 4 * price, len(self.ready))):
            return None
        i = self.ready.pop(0)
        return Plan(self.walks[i], np.array([i]), allowance, note=i)

    def absorb(self, leg: Leg, now: Situation) -> None:
        assert isinstance(leg.chains, Walk)
        self.walks[leg.note] = leg.chains
        self.ready += [] if leg.chains.done else [leg.note]

    def products(self, now: Situation) -> dict[str, dict[str, Any]]:
        tables = [self._tables(down, up, now) for down, up in zip(self.walks[::2], self.walks[1::2], strict=True)]
        return {"intervals": join([row for row, _ in tables]), "profiles": join([points for _, points in tables])}

    def _tables(self, down: Walk, up: Walk, now: Situation) -> tuple[Table, Table]:
        space, j = now.objective.space, down.column
        stations = [s for s in down.inside + down.outside + up.inside[1:] + up.outside if s.cost < np.inf]
        stations.sort(key=lambda station: station.u[j])
        ends = np.repeat(down.inside[0].u[None], 2, axis=0)
        ends[:, j] = down.end, up.end
        low, high = space.natural(space.clip(ends))[:, space.free[j]]
        low, high = (
            side * np.inf if walk.ending == "open" else end for side, walk, end in ((-1, down, low), (1, up, high))
        )
        low = max(low, 0.0) if space.log[j] else low
        row = {"parameter": space.free[j], "level": self.level, "low": low, "high": high}
        row |= {
            "least": down.inside[0].cost,
            "threshold": down.threshold,
            "low_end": down.ending,
            "high_end": up.ending,
        }
        points = {
            "parameter": np.full(len(stations), space.free[j]),
            "x": space.natural(np.array([station.u for station in stations])),
            "cost": np.array([station.cost for station in stations]),
        }
        return {
            key: np.array([value], object if isinstance(value, str) else None) for key, value in row.items()
        }, points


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
