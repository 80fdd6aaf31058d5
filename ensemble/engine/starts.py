"""A row of the file's /starts for each local search that has ended."""

from dataclasses import replace

import numpy as np

from ensemble.engine import descents as ends
from ensemble.engine.course import Course
from ensemble.engine.descents import Descents
from ensemble.engine.leg import Leg
from ensemble.records import Array, Table

NOWHERE = -1  # in the place of a minimum's number
WARM = 8  # It began at a minimum of an earlier run, so it is no independent find.
_WORDS = {
    ends.CONVERGED: "converged",
    ends.ABANDONED: "abandoned",
    ends.EXHAUSTED: "exhausted",
    ends.FAILED: "failed",
    ends.STALLED: "stalled",
    ends.DEGENERATE: "degenerate",
    ends.IN_ROUNDING: "rounding",
    WARM: "warm",
}
_BY_STATUS = np.array([_WORDS.get(status, "") for status in range(WARM + 1)], object)


def after_leg(course: Course, leg: Leg) -> Course:
    """With what the leg has added. Its chains may have chosen their start in it, or know the cost there."""
    chains = leg.chains
    u = course.u
    cost = course.cost
    if leg.first_costs is not None:
        cost = np.where(np.isnan(cost) & (course.redrawn > 0) | (course.evaluations == 0), leg.first_costs, cost)
    if chains.chosen_start is not None:
        cost = np.where((chains.chosen_start == u).all(axis=1), cost, np.nan)
        u = chains.chosen_start
    if chains.start_cost is not None:
        cost = np.where(np.isnan(chains.start_cost), cost, chains.start_cost)
    evaluations = course.evaluations + leg.spent
    return replace(course, u=u, cost=cost, evaluations=evaluations, seconds=course.seconds + leg.seconds_by_chain)


def are_among(u: Array, points: Array) -> Array:
    """Flags the rows of `u` that are among the `points`."""
    return np.asarray((u[:, None] == points).all(axis=2).any(axis=1))


def ended_rows(course: Course, descents: Descents, status: Array, found: Array) -> Table:
    """In search coordinates. `found` has the catalogue's number for the minimum of each."""
    rows = status.nonzero()[0]
    return {
        "start": course.start[rows],
        "x0": course.u[rows],
        "cost0": course.cost[rows],
        "x": descents.u[rows],
        "cost": descents.cost[rows],
        "status": _BY_STATUS[status[rows]],
        "evaluations": course.evaluations[rows],
        "seconds": course.seconds[rows],
        "redrawn": course.redrawn[rows],
        "found": found[rows],
    }
