"""A **subsampled start**: the default search of very many rows or data sets is first made on a sample of them.

Of a formula's rows, its best fit is the first start on all. If it was confident, and had no close rival, the search of
all may end after that one descent: `methods/auto/evidence.py` says when. A term that the sample cannot see fits its
noise instead, and can do so in many ways that are nearly as good.

Of data sets, each close rival with other shared values is a start too: see `methods/auto/many_sets.py`.

It is a small part of the work, so it is made in this process and is not recorded. A resumed run has its outcome,
or makes it again if the run's limits had cut it short.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.engine.stopping import Stop
from ensemble.problem.curves.sample import ROWS, sample_of, sample_of_sets, telling_sets
from ensemble.problem.objective import Objective
from ensemble.problem.problem import Problem
from ensemble.records import Array
from ensemble.results.fit import Fit, Minimum
from ensemble.results.result import Result, fit_of
from ensemble.run.request import Observer, Request

_CHEAPER = 10  # times, at least, is a run on the sample; so its search may have so many times the budget
_CLEAR_LEAD = 50  # variances of the noise; a term that fits only noise gains half of that at most
_MOST_STARTS = 4  # for all the data sets; a sample with more rivals has not told where the shared parameters lie
_SAME_BASIN = 3  # standard errors of the sample's fit
_SHARE_OF_TIME = 0.5

Solve = Callable[[Request], Result]


class SubsampledStart(NamedTuple):
    starts: Array  # as rows, in search coordinates
    is_conclusive: bool
    note: str
    was_cut: bool = False  # by the run's limits, and the search cannot do without it


def search_subsample(request: Request, seed: int, solve: Solve) -> SubsampledStart | None:
    """None if the run should have none. Where it can do without, one with a limit on its time keeps all of that."""
    if not request.method.starts_on_subsample:
        return None
    if request.objective.blocks is not None:
        return _on_some_sets(request, seed, solve)
    sample = sample_of(request.problem) if request.earlier is None and request.stop.seconds is None else None
    if sample is None or not (fit := _search(request, sample, seed, solve)).minima:
        return None
    start = request.objective.space.coordinates(fit.x[None])
    is_conclusive = fit.reason == "confident" and len(_leading(fit)) == 1
    return SubsampledStart(start, is_conclusive, _note(f"{ROWS:,} of the rows", fit))


def _on_some_sets(request: Request, seed: int, solve: Solve) -> SubsampledStart:
    objective = request.objective
    assert objective.blocks is not None
    chosen = telling_sets(request.problem)
    fit = _search(request, sample_of_sets(request.problem, chosen), seed, solve)
    shared = [fit.names.index(objective.space.names[j]) for j in objective.space.free[objective.blocks.shared]]
    reach = _SAME_BASIN * np.nan_to_num(fit.standard_errors[shared], nan=np.inf)
    distinct: list[Minimum] = []
    for minimum in _leading(fit) if fit.minima else ():
        if all((np.abs(minimum.x - other.x)[shared] > reach).any() for other in distinct):
            distinct.append(minimum)
    starts = [_for_all_sets(objective, dict(zip(fit.names, m.x, strict=True)), chosen) for m in distinct[:_MOST_STARTS]]
    is_conclusive = fit.reason == "confident" and len(distinct) <= _MOST_STARTS
    starts = starts if request.earlier is None else [*request.earlier, *starts]
    rows = np.reshape(starts, (-1, objective.space.n))
    was_cut = fit.reason in ("evaluations", "seconds")
    return SubsampledStart(rows, is_conclusive, _note(f"{chosen.size} of the data sets", fit), was_cut)


def _for_all_sets(objective: Objective, found: dict[str, float], chosen: Array) -> Array:
    """Each set that is not among the `chosen` begins at the values of the next that is."""
    assert objective.grouping is not None
    own = objective.grouping.own
    p = np.array([found.get(name, np.nan) for name in objective.space.names])
    p[own] = p[own[chosen[np.searchsorted(chosen, np.arange(len(own)))]]]
    return objective.space.coordinates(p)


def _search(request: Request, sample: Problem, seed: int, solve: Solve) -> Fit:
    stop = request.stop
    own_stop = Stop(
        stop.evaluations and _CHEAPER * stop.evaluations,
        stop.seconds and _SHARE_OF_TIME * stop.seconds,
        confidence=stop.confidence or Stop().confidence,
    )
    quiet = {
        "output": None,
        "resume": False,
        "progress": False,
        "callback": None,
        "observer": Observer(),
        "keep_runs": False,
    }
    part = replace(request, problem=sample, method="auto", seed=seed, stop=own_stop, from_run=None, **quiet)  # type: ignore[arg-type]
    fit = fit_of(solve(replace(part, is_a_part=True)))
    if fit.reason == "interrupted":
        raise KeyboardInterrupt
    return fit


def _leading(fit: Fit) -> list[Minimum]:
    """The best minimum, and those over which it has no clear lead."""
    variance = max(fit.scale.unit, float(np.mean(fit.residuals**2)))
    return [fit.minima[0], *(rival for rival in fit.minima[1:] if not rival.cost - fit.cost > _CLEAR_LEAD * variance)]


def _note(sample: str, fit: Fit) -> str:
    return f"A search of {sample} gave the first start. Its {fit.evaluations:,} evaluations are not counted."
