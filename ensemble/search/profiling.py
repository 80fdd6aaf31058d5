"""Profiles: a walk down and a walk up for each parameter, none of which waits for another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.methods.profile import Walk
from ensemble.records import Array, Table, join, record
from ensemble.search.leg import Leg
from ensemble.search.strategy import Plan, Situation, Strategy
from ensemble.search.study import Study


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
