"""Profiles and samples of a fit: set up from its result, carried out as a run of their own, and added to its file.

While a study is unfinished, its own record lies beside the fit's, under a name made from its settings. So the same
command, given again, takes it up.
"""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.backends.base import Backend
from ensemble.backends.driver import Job
from ensemble.engine.noisy_end import repeats_for
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, RunError, cannot_write, check_choice, check_number
from ensemble.problem.objective import Objective
from ensemble.problem.priors import Preference
from ensemble.problem.problem import Problem
from ensemble.records import join, take
from ensemble.results.fit import Fit
from ensemble.results.result import Result, fit_of
from ensemble.results.stored_problem import stored_problem
from ensemble.run import session
from ensemble.run.recording import file_groups, resume
from ensemble.run.request import Request
from ensemble.run.same_model import Anchor
from ensemble.store.contents import Contents
from ensemble.studies.profiles import ProfileSettings, Profiling
from ensemble.studies.study import Study

if TYPE_CHECKING:
    from ensemble.store.files import Writer

# Tuned: the model is unchanged if its cost at the best point has moved by less than the sum of these shares.
_SHARE_OF_UNIT = 0.1  # of the rise in cost at one standard error
_SHARE_OF_COST = 1e-6
_SHARE_OF_DATA = 1e-18  # of their weighted sum of squares; it is the rounding in a perfect fit

_OF_A_STUDY = "reason", "evaluations", "given_up", "seconds"  # its attributes that the fit's file keeps
_SAME_POINT = 1e-8  # tuned: a point whose parameters all agree with the best to this share is no other minimum


@dataclasses.dataclass(kw_only=True)
class StudyRequest(Request):
    fit: Fit
    as_read: bool = False  # The fit has come straight from its file, and no user's code can have altered its arrays.


def request(
    fit: Fit,
    problem: Problem | None,
    plan: Callable[[Fit, Objective], Study],
    seed: int | None,
    stop: Stop,
    timeout: float | None,
    retries: int | None,
    progress: bool | None,
    how_to_give_model: str = "To go on, give its Problem too.",
) -> StudyRequest:
    """A `problem`, `seed`, `timeout` or `retries` of None stands for the run's own."""
    name = fit.path or "the run"
    if fit.is_sweep:
        raise InputError(f"{fit.path or 'This'} is a table of model runs, and no fit. Fit from it first (--from).")
    if (objective := objective_of(fit, problem)) is None:
        raise InputError(f"The model of {name} is not in the file. {how_to_give_model}")
    problem = problem or fit.problem or objective.problem
    if fit.inversion:
        raise InputError(f"The fit in {name} is an inversion, and no minimum of the cost. Fit by marquardt first.")
    if not fit.minima:
        raise InputError(f"There is no fit in {name} to work from: it ended as '{fit.reason}'.")
    method = plan(fit, objective)
    if not method.settings.unit > 0:
        raise InputError(f"The residuals of {name} leave no scatter to judge errors by. Fit again with sigma.")
    if fit.attributes.get("stochastic"):
        method.repeats = repeats_for(method.scatter / fit.scale.unit / method.tolerance)
    objective = method.objective
    faults = json.loads(fit.settings["faults"])
    seed = fit.seed if seed is None else seed
    timeout = faults["timeout"] and float(faults["timeout"]) if timeout is None else timeout
    retries = faults["retries"] if retries is None else retries
    made = StudyRequest(problem, method, seed, stop, None, False, False, timeout, retries, progress, None, fit=fit)
    made.objective = objective
    made.stop = dataclasses.replace(made.stop, target=None)
    if json.loads(fit.attributes.get("wrong_derivatives", "[]")):
        made.objective = made.objective.without_derivatives()
    made.earlier = method.settings.centre[None]
    made.anchor = anchor_of(fit, objective, method.settings.least, method.settings.unit)
    if (preference := objective.preference) is not None:  # Its constant may have been estimated.
        made.objective.preference = Preference(preference.point, fit.contents.groups["preference"]["constant"])
    return made


def objective_of(fit: Fit, problem: Problem | None) -> Objective | None:
    """That of the given problem, which must be the fit's; or else of the one at hand, if there is any."""
    if problem is None and (problem := fit.problem or stored_problem(fit)) is None:
        return None
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be the Problem that was solved, not {type(problem).__name__}.")
    objective = resume.with_recorded_constant(Objective(problem), fit.contents)
    if difference := resume.other_problem(fit.contents, file_groups.declarations(objective)):
        raise InputError(f"This is not the problem of {fit.path or 'the run'}: {difference}.")
    return objective


def around_best(fit: Fit, objective: Objective) -> dict[str, Any]:
    """What every study knows of the best fit, in search coordinates."""
    space = objective.space
    slope = space.slope(fit.x)
    covariance = fit.covariance[np.ix_(space.free, space.free)] / np.outer(slope, slope)
    return {"centre": space.coordinates(fit.x), "least": fit.cost, "unit": fit.scale.unit, "covariance": covariance}


def profiling(fit: Fit, objective: Objective, parameters: str | Sequence[str] | None, level: float) -> Study:
    if objective.eliminated:  # A parameter that a constraint has tied is free to its user, and has a profile.
        objective = Objective(objective.problem, eliminate=False)
    free = [objective.space.names[i] for i in objective.space.free]
    if parameters is None:
        parameters = free
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if name not in free and (name in fit.ties or name in fit.noise or name in fit.derived):
            raise InputError(
                f"'{name}' follows from the free parameters, so it has no profile. A sample has its draws."
                if name not in fit.noise
                else f"'{name}' is solved for, so it has no profile."
            )
        check_choice("free parameter", name, free)
    if not names:
        raise InputError("parameters names none. Leave it out, and all are profiled.")
    level = check_number("level", level, 0, 1)
    columns = np.unique([free.index(name) for name in names])
    threshold = fit.scale.threshold(level)
    settings = ProfileSettings(**around_best(fit, objective), columns=columns, level=level, threshold=threshold)
    return Profiling(settings, objective, fit.scale.scatter)


def lead(request: StudyRequest, job: Job, open_backend: Callable[[Job], Backend]) -> Result:
    """In place of `session.lead`. The fit's file is locked meanwhile."""
    fit = request.fit
    if fit.path is None:
        found = fit_of(session.lead(request, job, open_backend)).contents
        return Result(added(fit, fit.contents, found, request.method))
    from ensemble.store import files

    with contextlib.closing(files.Writer(fit.path)) as writer:
        # Another run may have written to the file before the lock was taken.
        is_current = request.as_read and files.still_holds(writer.path, fit.contents)
        contents = fit.contents if is_current else files.read(writer.path)
        check_unchanged(fit, contents, fit.path)
        request.output = _own_file(writer.path, request)
        request.resume = True
        found = fit_of(session.lead(request, job, open_backend)).contents
        contents = added(fit, contents, found, request.method)
        fold(writer, contents)
        if found.attributes["reason"] == "finished" and not found.attributes.get("unsaved"):
            request.output.unlink()
    return Result(contents, fit.path)


def check_unchanged(fit: Fit, contents: Contents, path: Path) -> None:
    if contents.attributes["seed"] != fit.seed or contents.groups["best"]["cost"] != fit.cost:
        raise InputError(f"{path} has changed since this result was read from it. Load it again.")


def fold(writer: "Writer", contents: Contents) -> None:
    try:
        writer.fold(contents, last=True)
    except OSError as error:
        raise RunError(cannot_write(writer.path, error)) from None


def anchor_of(fit: Fit, objective: Objective, least: float, unit: float) -> Anchor:
    data = fit.data
    squares = np.sum((data["observations"] / np.nan_to_num(data["sigma"], nan=1.0)) ** 2) if data else 0
    tolerance = _SHARE_OF_UNIT * unit + _SHARE_OF_COST * abs(least) + _SHARE_OF_DATA * max(squares, 1)
    refusal = f"This is not the problem of {fit.path or 'the run'}"
    cost = float(objective.likelihood.searched(least))
    if objective.likelihood.unknown_noise:
        tolerance = _SHARE_OF_UNIT * objective.likelihood.spread(cost)
    if fit.attributes.get("stochastic"):
        tolerance += fit.scale.negligible * objective.likelihood.spread(cost)
    return Anchor(objective.space.coordinates(fit.x), cost, tolerance, refusal)


def _own_file(path: Path, request: Request) -> Path:
    digest = hashlib.sha256(json.dumps([request.seed, request.method.recorded_settings()]).encode()).hexdigest()
    return path.with_name(f"{path.name}.{request.method.name}-{digest[:8]}")


def added(fit: Fit, contents: Contents, study: Contents, method: Study) -> Contents:
    """The fit's present `contents`, with what the study found.

    Profiles of other parameters stay, and so does the lowest better point.
    """
    groups = contents.snapshot().groups
    found: dict[str, Any] = {
        name: study.groups[name] for name in ("intervals", "profiles", "posterior") if name in study.groups
    }
    for name in "intervals", "profiles":
        if name in found and name in groups:
            kept = take(groups[name], ~np.isin(groups[name]["parameter"], found["intervals"]["parameter"]))
            both = join([kept, found[name]])
            found[name] = take(both, np.argsort(both["parameter"], kind="stable"))
    best = study.groups["best"]
    cost_to_beat = min(fit.cost - fit.scale.negligible, groups.get("better", {}).get("cost", np.inf))
    if (
        method.settings.least == fit.cost
        and best["cost"] < cost_to_beat
        and not np.allclose(best["x"], groups["best"]["x"], rtol=_SAME_POINT, atol=0)
    ):
        found["better"] = {"x": best["x"], "cost": best["cost"]}
    spent = {f"{method.name}_{key}": study.attributes[key] for key in _OF_A_STUDY}
    return Contents(contents.attributes | spent, groups | found, contents.state)
