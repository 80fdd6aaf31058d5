"""Whether a run that goes on from a record still has that record's model.

A model that has been mended is mostly the same at the old best point, and differs where the search then turned away.
So it is also run at points from all over the search, and at some where it had failed.

Another cost at any of them is another model. Working where it had failed may be too, or the failure may have been a
passing one. So a run that is unfinished then goes on, and its verdict allows for that. One that has ended is refused.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.backends.calls import Output
from ensemble.backends.driver import Job
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Point
from ensemble.engine.state import CoordinatorState
from ensemble.errors import CRASHED, GIVEN_UP, TIMED_OUT, InputError
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array
from ensemble.store.contents import Contents

RunAt = Callable[[Array], list[Output]]  # from rows of parameters

# How far the best point's cost may have moved, with the same model.
_ROUNDING = 1e-9  # of the cost, as on another processor
_ROUNDING_AT_ZERO = 1e-24
_NOISE_MARGIN = 3  # times the cost's noise
_NEGLIGIBLE = 0.01  # for an inexact model: of the rise in cost at one standard error
_ELSEWHERE = 1e-4  # of any other cost: at a wild point, rounding may have grown by much
_NOISE_ELSEWHERE = 30  # times the share by which the best point's has moved
# How many other points are run, of each kind. Quick ones cost nothing, and slow ones must add little to the run.
_MOST_POINTS = 32
_FEWEST_POINTS = 3  # of those that failed; and of the others, if the run has ended
_SHARE_OF_RUNS = 0.01
_QUICK_SECONDS = 1.0  # for all of them
ANEW = ". Fit again with another output or --overwrite; with --from, the old minima are the first starts"
READ_OTHERWISE = "its PEtab files are unchanged, but another version of Ensemble made something else of them"


class Anchor(NamedTuple):
    """A recorded point, at which the model must still give the recorded cost."""

    u: Array
    cost: float
    slack: float
    refusal: str = ""  # how the message begins, if it does not
    cure: str = ""

    @classmethod
    def at(cls, best: Point, state: CoordinatorState, objective: Objective) -> "Anchor":
        """The cost of a model that has proved noisy may differ from one run to the next.

        That of one that states its accuracy, as an integrator does, may differ from one version to the next.
        """
        home = state.catalogue.home(objective.space, best.u, best.cost)
        noise = _NOISE_MARGIN * home.cost_noise if home and state.properties.noisy else 0.0
        if step := objective.info.difference_step:
            noise += step * abs(best.cost) + _NEGLIGIBLE * objective.likelihood.spread(best.cost)
        return cls(best.u, best.cost, _ROUNDING * abs(best.cost) + _ROUNDING_AT_ZERO + noise)

    def holds(self, objective: Objective, output: Output, preference_constant: float) -> bool:
        return abs(_cost(objective, self.u, output, preference_constant) - self.cost) <= self.slack

    def check(self, objective: Objective, run_at: RunAt, preference_constant: float) -> float:
        """Returns the share by which the cost has moved."""
        (output,) = run_at(objective.space.natural(self.u[None]))
        cost = _cost(objective, self.u, output, preference_constant)
        if not abs(cost - self.cost) <= self.slack:
            now = (
                f"fails ({output.failures[0].message})" if output.failures else f"gives cost {_shown(objective, cost)}"
            )
            raise InputError(self.message(objective, f"at the best point it {now}, not {_shown(objective, self.cost)}"))
        return abs(cost - self.cost) / max(abs(self.cost), TINY)

    def message(self, objective: Objective, change: str) -> str:
        if "petab" in objective.info.description:  # The checksum of its files has been compared.
            return f"{self.refusal}: {READ_OTHERWISE}: {change}{ANEW}."
        return f"{self.refusal}: the model has changed: {change}{self.cure}."


def check(path: Path, job: Job, coordinator: Coordinator, best: Point, contents: Contents, run_at: RunAt) -> None:
    objective = job.objective
    state = coordinator.state
    constant = state.properties.preference_constant
    anchor = Anchor.at(best, state, objective)._replace(refusal=f"Cannot resume {path}", cure=ANEW)
    moved = anchor.check(objective, run_at, constant)
    if job.is_formula:  # Its text has been compared.
        return
    has_ended = coordinator.finished and state.reason != "evaluations"
    count = _affordable(contents)

    samples = _samples(state, objective)
    samples = samples[_spread(samples[:, :-1], best.u, max(count, _FEWEST_POINTS * has_ended))]
    points = objective.space.natural(samples[:, :-1])
    for (*u, then), p, output in zip(samples, points, run_at(points), strict=True):
        now = _cost(objective, np.array(u), output, constant)
        slack = max(_ELSEWHERE, _NOISE_ELSEWHERE * moved) * abs(then) + _NOISE_ELSEWHERE * anchor.slack
        if now < math.inf and abs(now - then) > slack:
            change = f"at {objective.describe(p)} it gives cost {_shown(objective, now)}, not {_shown(objective, then)}"
            raise InputError(anchor.message(objective, change))

    points = _failed_points(job, contents)
    points = points[_spread(points, objective.space.natural(best.u), max(count, _FEWEST_POINTS))]
    for p, output in zip(points, run_at(points), strict=True):
        if output.values is not None and np.isfinite(output.values).all():
            if has_ended:
                change = f"it failed at {objective.describe(p)}, and now works there"
                raise InputError(anchor.message(objective, change))
            state.has_stale_failures = True


def _cost(objective: Objective, u: Array, output: Output, preference_constant: float) -> float:
    if output.values is None:
        return math.inf
    with np.errstate(all="ignore"):
        return float(objective.values(u[None], output.values, preference_constant).cost[0])


def _shown(objective: Objective, cost: float) -> str:
    return repr(float(objective.likelihood.reported(cost)))


def _affordable(contents: Contents) -> int:
    attributes = contents.attributes
    runs = max(attributes.get("model_runs", 0), attributes["evaluations"], 1)
    each = max(attributes.get("work_seconds", attributes["seconds"]) / runs, TINY)
    quick = _MOST_POINTS * (each * _MOST_POINTS < _QUICK_SECONDS)
    return min(max(quick, int(_SHARE_OF_RUNS * runs)), _MOST_POINTS)


def _samples(state: CoordinatorState, objective: Objective) -> Array:
    """Rows of a point and its cost. An earlier release kept none but its minima, whose costs may hold a penalty."""
    minima = state.catalogue.minima[1 : _MOST_POINTS + 1] if objective.unpenalised and state.samples is None else []
    rows = [np.append(minimum.u, minimum.cost) for minimum in minima]
    return np.reshape(rows, (-1, objective.space.n + 1)) if state.samples is None else state.samples


def _failed_points(job: Job, contents: Contents) -> Array:
    """Those that may be run again: none that could end this process, or be waited for in vain."""
    failures = contents.table("failures")
    then = json.loads(contents.groups["settings"]["faults"])["timeout"]
    waits_longer = job.timeout is not None and job.timeout > float(then or 0)
    skipped = () if waits_longer else (GIVEN_UP, TIMED_OUT) if job.timeout else (GIVEN_UP, TIMED_OUT, CRASHED)
    return np.asarray(failures["x"][[not message.startswith(skipped) for message in failures["message"]]])


def _spread(points: Array, known: Array, count: int) -> list[int]:
    """The rows of so many points, each the farthest from the `known` one and those before it, by rank."""
    ranks = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in np.vstack([known, points]).T])
    distances = np.abs(ranks[1:] - ranks[0]).sum(axis=1)
    rows: list[int] = []
    while len(rows) < count and distances.any():
        rows.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(ranks[1:] - ranks[1 + rows[-1]]).sum(axis=1))
    return rows
