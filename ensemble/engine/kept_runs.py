"""Keeping every run of the model, as rows of the file's /runs: in a leg first, and then by the coordinator."""

import numpy as np

from ensemble.engine.calls import NOT_FINITE, Call, Output
from ensemble.engine.course import Course
from ensemble.engine.leg import Leg
from ensemble.problem.objective import Objective
from ensemble.problem.outputs import BOTH
from ensemble.records import Array, Table, length, take

MOST_VALUES = 25_000_000  # 200 MB, which are held in memory and rewritten with the file
NO_SEARCH = -1


def keep(objective: Objective, leg: Leg, call: Call, chain: Array, output: Output) -> None:
    """Adds the runs of one call to the leg. A call for derivatives alone has no outputs, and is left out."""
    if call.kind not in ("values", BOTH) or leg.kept_values > MOST_VALUES:
        return
    runs = table_of(objective, call, output, leg.properties.preference_constant) | {"start": chain.copy()}
    leg.runs.append(runs)
    leg.kept_values += size(runs)


def table_of(
    objective: Objective, call: Call, output: Output, preference_constant: float, singly: bool = False
) -> Table:
    """The rows of one call, with the search's own costs. Made `singly`, none has bits that depend on the others."""
    k = len(call.p)
    outputs = np.empty((k, 0))
    cost = np.full(k, np.inf)
    is_failed: Array = np.ones(k, bool)
    if output.values is not None:
        rows = output.values[:, :, 0] if call.kind == BOTH else output.values
        outputs = rows[:, : rows.shape[1] - objective.appended].copy()
        u = objective.space.coordinates(call.p)
        for part in [slice(i, i + 1) for i in range(k)] if singly else [slice(k)]:
            cost[part] = objective.values(u[part], rows[part], preference_constant).cost
        is_failed[:] = ~np.isfinite(rows).all(axis=1)
    messages = np.full(k, "", object)
    messages[is_failed] = [output.failures.get(row, NOT_FINITE).message for row in np.flatnonzero(is_failed).tolist()]
    return {"x": call.p.copy(), "outputs": outputs, "cost": cost, "message": messages}


def size(runs: Table) -> int:
    return sum(column.size for column in runs.values())


def counted(runs: Table, course: Course | None, room: int) -> Table:
    """As many of a leg's runs as there is `room` for, each with the number of its local search."""
    kept = take(runs, slice(max(room, 0) * length(runs) // size(runs)))
    return kept | {"start": np.full(length(kept), NO_SEARCH) if course is None else course.start[kept["start"]]}
