"""Profile-likelihood intervals: a walk down and a walk up for each parameter, none of which waits for another.

`profile_walk.py` has the mathematics. A walk ends at the first rise in cost that is high enough, though the cost may
fall again, as it does where an integer takes its next value. If another walk has been there, the first goes on.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.leg import Leg
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.problem.space import Space
from ensemble.records import Array, Table, join, record
from ensemble.studies.profile_walk import ProfileWalk
from ensemble.studies.study import Study, StudySettings

# All are tuned.
_UNKNOWN_DISTANCE = 0.03  # of the span: where the end is first looked for, if the parameter has no error
_MOST_DECADES = 3.0  # the same at most, for a log parameter
_HORIZON = 1e3  # times the value or that distance: a side with no bound and no end so far out is open
_HORIZON_DECADES = 12  # the same for a log parameter, beyond its value or 1
_PLAIN_COST_SIZE = 1e3  # A plain cost gives no errors at all, so its horizon is so much farther.
_LEAST_ITERATIONS = 4  # in a leg's budget
_MOST_ITERATIONS = 2000


@dataclass(frozen=True, kw_only=True)
class ProfileSettings(StudySettings):
    columns: Array
    level: float
    threshold: float  # the rise in cost at the ends of an interval


class Profiling(Study[ProfileSettings]):
    name = "profile"

    def strategy(self, search: SearchContext) -> Strategy:
        settings = self.settings
        space = search.objective.space
        u = settings.centre
        errors = np.sqrt(np.diag(settings.covariance))
        linear_estimate = errors * (settings.threshold / settings.unit) ** 0.5
        distance = np.where(errors > 0, linear_estimate, _UNKNOWN_DISTANCE * space.span(u))
        unknown_size = np.maximum(np.abs(u), 1.0) * (1 if search.objective.least_squares else _PLAIN_COST_SIZE)
        far = _HORIZON * np.maximum(np.where(errors > 0, np.abs(u), unknown_size), distance)
        distance = np.minimum(distance, np.where(space.log, _MOST_DECADES, space.width))
        walks = []
        for j in settings.columns.tolist():
            for side in -1, 1:
                horizon = max(side * u[j], 0) + _HORIZON_DECADES if space.log[j] else side * u[j] + far[j]
                walk = ProfileWalk.start(u, settings.least, j, side, settings.threshold, distance[j], horizon)
                walk.blur = self.scatter / max(self.repeats, 1) ** 0.5 / settings.threshold / 2
                walks.append(walk)
        return ProfileStrategy(walks, list(range(len(walks))), settings.level)


@record("profile.strategy")
class ProfileStrategy(Strategy):
    walks: list[ProfileWalk]  # the low side of each parameter, then its high side
    ready: list[int]  # those whose next leg can be planned
    level: float

    @property
    def exhausted(self) -> bool:
        return all(walk.done for walk in self.walks)

    def plan(self, search: SearchContext) -> Plan | None:
        if not self.ready:
            return None
        iteration = search.evaluations_per_iteration()
        budget = search.leg_budget(_MOST_ITERATIONS * iteration, _LEAST_ITERATIONS * iteration, len(self.ready))
        if not budget:
            return None
        i = self.ready.pop(0)
        return Plan(self.walks[i], np.array([i]), budget, note=i)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        assert isinstance(leg.chains, ProfileWalk)
        self.walks[leg.note] = leg.chains
        if not leg.chains.done:
            self.ready.append(leg.note)
        if self.exhausted:
            self._extend()

    def _extend(self) -> None:
        points = np.array([point.u for walk in self.walks for point in walk.inside if point.tau < 1])
        for i, walk in enumerate(self.walks):
            places = walk.side * points[:, walk.column]
            if walk.ending == "closed" and places.max() > walk.outside[-1].place and walk.may_go_on:
                walk.go_on_from(points[places.argmax()])
                self.ready.append(i)

    def products(self, search: SearchContext) -> dict[str, dict[str, Any]]:
        space = search.objective.space
        pairs = list(zip(self.walks[::2], self.walks[1::2], strict=True))
        return {
            "intervals": join([_interval(space, down, up, self.level) for down, up in pairs]),
            "profiles": join([_points(space, down, up) for down, up in pairs]),
        }


def _interval(space: Space, down: ProfileWalk, up: ProfileWalk, level: float) -> Table:
    j = down.column
    best = down.inside[0]
    ends = np.repeat(best.u[None], 2, axis=0)
    ends[:, j] = down.end, up.end
    low, high = space.natural(space.clip(ends))[:, space.free[j]]
    if down.ending == "open":
        low = 0.0 if space.log[j] else -np.inf
    if up.ending == "open":
        high = np.inf
    return {
        "parameter": np.array([space.free[j]]),
        "level": np.array([level]),
        "low": np.array([low]),
        "high": np.array([high]),
        "least": np.array([best.cost]),
        "threshold": np.array([down.threshold]),
        "low_end": np.array([down.ending], object),
        "high_end": np.array([up.ending], object),
    }


def _points(space: Space, down: ProfileWalk, up: ProfileWalk) -> Table:
    j = down.column
    points = [point for point in down.inside + down.outside + up.inside[1:] + up.outside if point.cost < np.inf]
    points.sort(key=lambda point: point.u[j])
    return {
        "parameter": np.full(len(points), space.free[j]),
        "x": space.natural(np.array([point.u for point in points])),
        "cost": np.array([point.cost for point in points]),
    }
