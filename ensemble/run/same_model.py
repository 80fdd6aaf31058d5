"""Whether the model in hand is the one that a record was made with.

A model that has been mended is mostly the same at the old best point, and differs where the search then turned away.
So it is also run at points from all over the search, and at some where it had failed.

Another cost at any of them is another model, unless the costs at that point scatter as much. Working where it had
failed may be too, or the failure may have been a passing one. That matters only if the fit leaves more than noise.
An unfinished run then goes on, and its verdict allows for it. One that has ended is refused.
"""

import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.backends.driver import Job
from ensemble.engine.calls import Output
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Point
from ensemble.engine.noisy_end import cost_scatter
from ensemble.engine.state import CoordinatorState
from ensemble.errors import CRASHED, GIVEN_UP, TIMED_OUT, InputError
from ensemble.numerics.differences import inward
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array
from ensemble.store.contents import Contents

RunAt = Callable[[Array], list[Output]]  # from rows of parameters

# How far the best point's cost may have moved, with the same model.
_ROUNDING = 1e-9  # of the cost, as on another processor
_ROUNDING_AT_ZERO = 1e-24
_NOISE_MARGIN = 3  # times the cost's noise
_NEGLIGIBLE = 0.01  # for an inexact model: of the rise in cost at one standard error
_ELSEWHERE = 1e-2  # of any other cost: at a wild point, rounding may have grown by much
_REPEATS = 5  # of a point whose cost has moved; a model that fails one time in five fails them all once in 3,000
_SCATTER_MARGIN = 10  # times the range of their costs. The best point's noise was the most favourable of many.
_CHANCE_MARGIN = 2  # times the share of runs that fail by chance now; so many recorded failures need no other cause
_ASIDE = 0.01  # of each span: between repeats, since a solver that starts from its last solution scatters only so
# How many other points are run, of each kind. Quick ones cost nothing, and slow ones must add little to the run.
_MOST_POINTS = 32
_MOST_IF_DOUBTFUL = 256  # for a run that has ended with more than noise left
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
    p: Array | None = None  # the parameters as they were recorded, if `u` may not give just those

    @classmethod
    def at(cls, u: Array, cost: float, state: CoordinatorState, objective: Objective) -> "Anchor":
        """The cost of a model that has proved noisy may differ from one run to the next.

        That of one that states its accuracy, as an integrator does, may differ from one version to the next.
        """
        home = state.catalogue.home(objective.space, u, cost)
        noise = _NOISE_MARGIN * home.cost_noise if home and state.properties.noisy else 0.0
        if state.properties.stochastic and state.best is not None:
            scatter = cost_scatter(objective, state.properties, state.best.r)
            noise += _SCATTER_MARGIN * scatter * objective.likelihood.spread(cost)
        if step := objective.info.difference_step:
            noise += step * abs(cost) + _NEGLIGIBLE * objective.likelihood.spread(cost)
        return cls(u, cost, _ROUNDING * abs(cost) + _ROUNDING_AT_ZERO + noise)

    def for_resuming(self, path: Path) -> "Anchor":
        return self._replace(refusal=f"Cannot resume {path}", cure=ANEW)

    def holds(self, objective: Objective, output: Output, preference_constant: float) -> bool:
        cost = _cost(objective, self.u, output, preference_constant)
        return abs(cost - self.cost) <= self.slack

    def check(self, objective: Objective, run_at: RunAt, preference_constant: float) -> None:
        (output,) = run_at(objective.space.natural(self.u[None]) if self.p is None else self.p[None])
        if not self.holds(objective, output, preference_constant) and self.has_moved(
            objective, run_at, preference_constant
        ):
            cost = _cost(objective, self.u, output, preference_constant)
            now = (
                f"fails ({output.failures[0].message})" if output.failures else f"gives cost {_shown(objective, cost)}"
            )
            raise InputError(self.message(objective, f"at the best point it {now}, not {_shown(objective, self.cost)}"))

    def has_moved(self, objective: Objective, run_at: RunAt, preference_constant: float) -> bool:
        """Whether repeats bear out that the cost is another: the model may be noisy, or fail by chance."""
        space = objective.space
        asides = [inward(space, self.u, _ASIDE * (k + 1) * space.span(self.u)) for k in range(_REPEATS)]
        outputs = run_at(space.natural(np.array([u for aside in asides for u in (aside, self.u)])))[1::2]
        costs = np.array([_cost(objective, self.u, output, preference_constant) for output in outputs])
        costs = costs[np.isfinite(costs)]
        return not costs.size or np.abs(costs - self.cost).min() > self.slack + _SCATTER_MARGIN * np.ptp(costs)

    def message(self, objective: Objective, change: str) -> str:
        if "petab" in objective.info.description:  # The checksum of its files has been compared.
            return f"{self.refusal}: {READ_OTHERWISE}: {change}{ANEW}."
        return f"{self.refusal}: the model has changed: {change}{self.cure}."


def check(path: Path, job: Job, coordinator: Coordinator, best: Point, contents: Contents, run_at: RunAt) -> None:
    """For a run that goes on from its record."""
    objective = job.objective
    state = coordinator.state
    constant = state.properties.preference_constant
    anchor = Anchor.at(best.u, best.cost, state, objective).for_resuming(path)
    anchor.check(objective, run_at, constant)
    if job.is_formula:  # Its text has been compared.
        return
    has_ended = coordinator.finished and state.reason != "evaluations"
    is_doubtful = has_ended and not coordinator.leaves_only_noise()
    runs, quick = _affordable(contents)
    count = max(min(quick, _MOST_IF_DOUBTFUL if is_doubtful else _MOST_POINTS), min(runs, _MOST_POINTS))

    samples = _samples(state, objective, anchor, max(count, _FEWEST_POINTS * has_ended))
    points = objective.space.natural(np.reshape([sample.u for sample in samples], (-1, objective.space.n)))
    outputs = run_at(points)
    for sample, p, output in zip(samples, points, outputs, strict=True):
        now = _cost(objective, sample.u, output, constant)
        if sample.slack < abs(now - sample.cost) < math.inf and sample.has_moved(objective, run_at, constant):
            costs = f"{_shown(objective, now)}, not {_shown(objective, sample.cost)}"
            raise InputError(anchor.message(objective, f"at {objective.describe(p)} it gives cost {costs}"))

    failing = sum(not _works(output) for output in outputs)  # though they had worked, so by chance
    if failing and state.failed / state.spent <= _CHANCE_MARGIN * failing / len(outputs):
        return
    points = _failed_points(job, contents, best, max(count, _FEWEST_POINTS))
    for p, output in zip(points, run_at(points), strict=True):
        if _works(output):
            if is_doubtful:
                change = f"it failed at {objective.describe(p)}, and now works there (unless that was by chance)"
                raise InputError(anchor.message(objective, change))
            state.has_stale_failures |= not has_ended


def spot_checks(
    job: Job, coordinator: Coordinator, contents: Contents
) -> Iterator[tuple[Array, Callable[[Output], bool]]]:
    """Points at which to try the model when the search has ended, each with a test for what the workers found there.

    If the fit leaves more than noise, they may have been turned away from a better one.
    """
    objective = job.objective
    state = coordinator.state
    assert state.best is not None
    anchor = Anchor.at(state.best.u, state.best.cost, state, objective)
    count = 0 if coordinator.leaves_only_noise() else min(_affordable(contents)[1], _MOST_POINTS) + 1
    for each in [anchor, *_samples(state, objective, anchor, count - 1)]:
        holds = partial(each.holds, objective, preference_constant=state.properties.preference_constant)
        yield objective.space.natural(each.u), holds
    for p in _failed_points(job, contents, state.best, count):
        yield p, lambda output: not _works(output)


def _works(output: Output) -> bool:
    return output.values is not None and bool(np.isfinite(output.values).all())


def _cost(objective: Objective, u: Array, output: Output, preference_constant: float) -> float:
    if output.values is None:
        return math.inf
    with np.errstate(all="ignore"):
        return float(objective.values(u[None], output.values, preference_constant).cost[0])


def _shown(objective: Objective, cost: float) -> str:
    return repr(float(objective.likelihood.reported(cost)))


def _affordable(contents: Contents) -> tuple[int, int]:
    """How many model runs are a small share of the record's, and how many take no time to speak of."""
    attributes = contents.attributes
    runs = max(attributes.get("model_runs", 0), attributes["evaluations"], 1)
    each = max(attributes.get("work_seconds", attributes["seconds"]) / runs, TINY)
    return int(_SHARE_OF_RUNS * runs), int(_QUICK_SECONDS / each) if each * _MOST_POINTS < _QUICK_SECONDS else 0


def _samples(state: CoordinatorState, objective: Objective, best: Anchor, count: int) -> list[Anchor]:
    """A run from another release has none but its minima, whose costs may hold a penalty."""
    minima = state.catalogue.minima[1 : _MOST_POINTS + 1] if objective.unpenalised and state.samples is None else []
    rows = [np.append(minimum.u, minimum.cost) for minimum in minima]
    samples = np.reshape(rows, (-1, objective.space.n + 1)) if state.samples is None else state.samples
    return [
        best._replace(u=row[:-1], cost=row[-1], slack=_ELSEWHERE * abs(row[-1]) + _SCATTER_MARGIN * best.slack)
        for row in samples[_spread(samples[:, :-1], best.u, count)]
    ]


def _failed_points(job: Job, contents: Contents, best: Point, count: int) -> Array:
    """Of those that may be run again: none that could end this process, or be waited for in vain."""
    failures = contents.table("failures")
    then = json.loads(contents.groups["settings"]["faults"])["timeout"]
    waits_longer = job.timeout is not None and job.timeout > float(then or 0)
    skipped = () if waits_longer else (GIVEN_UP, TIMED_OUT) if job.timeout else (GIVEN_UP, TIMED_OUT, CRASHED)
    points = np.asarray(failures["x"][[not message.startswith(skipped) for message in failures["message"]]])
    return points[_spread(points, job.objective.space.natural(best.u), count)]


def _spread(points: Array, known: Array, count: int) -> list[int]:
    """The rows of so many points, each the farthest from the `known` one and those before it, by rank."""
    if count <= 0:
        return []
    ranks = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in np.vstack([known, points]).T])
    distances = np.abs(ranks[1:] - ranks[0]).sum(axis=1)
    rows: list[int] = []
    while len(rows) < count and distances.any():
        rows.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(ranks[1:] - ranks[1 + rows[-1]]).sum(axis=1))
    return rows
