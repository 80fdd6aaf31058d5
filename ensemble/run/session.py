"""One invocation, from opening the output to the result."""

import contextlib
import itertools
import math
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ensemble.backends import choice, threads
from ensemble.backends.base import Backend
from ensemble.backends.driver import Job
from ensemble.engine.coordinator import Coordinator
from ensemble.errors import InputError
from ensemble.methods.inversion.once import ONCE
from ensemble.results.result import Result
from ensemble.run import same_problem
from ensemble.run.loop import Run
from ensemble.run.progress import Display
from ensemble.run.recording import carry_over, file_groups, resume
from ensemble.run.recording.rescue import rescue
from ensemble.run.request import Request
from ensemble.run.scheduling.model_runs import RunQueue
from ensemble.run.scheduling.unused import Unused
from ensemble.run.subsampled_start import SubsampledStart, search_subsample
from ensemble.store import bulk
from ensemble.store.contents import Contents, no_runs
from ensemble.uncertainty.polish import Polish

if TYPE_CHECKING:
    from ensemble.backends.mpi.team import Team
    from ensemble.store.files import Writer

T = TypeVar("T")


def execute(request: Request, open_backend: Callable[[Job], Backend], team: "Team | None", lead: Callable[..., T]) -> T:
    """With several MPI ranks, every one calls this and gets the result, and the first alone calls `lead`."""
    job = Job(request.objective, request.method.user_function, request.timeout, request.retries)
    job.recorded = request.output is not None
    job.from_campaign = request.from_campaign
    with threads.limited(threads.blas_threads()):
        if team is None or not team.leaders:
            return lead(request, job, open_backend)
        from ensemble.backends.mpi.backend import together

        same_problem.check(team.comm, request.objective)
        return together(team, job, lambda backend: lead(request, job, lambda _: backend), request.observer.patience)


def lead(request: Request, job: Job, open_backend: Callable[[Job], Backend]) -> Result:
    with opened(request) as (writer, recorded):
        contents, coordinator, unused, carried = search_of(request, recorded)
        contents.scratch = None if writer is None else writer.path.parent
        job.objective = request.objective
        run = Run(request, job, coordinator, unused, contents, writer, resumed=recorded is not None)
        try:
            run.complete(open_backend, carried)
        except KeyboardInterrupt as interruption:
            if writer is None and request.method.seeks_best and not request.is_a_part:
                rescue(interruption, contents, run.snapshot())
            raise
        return Result(contents, request.output and request.output.resolve())


@contextlib.contextmanager
def opened(request: Request) -> Iterator[tuple["Writer | None", Contents | None]]:
    """The output, which is locked meanwhile, and the run in it that is to go on."""
    with contextlib.ExitStack() as stack:
        if (workspace := request.objective.info.workspace) is not None:
            stack.callback(workspace.clear_away)
        writer = None if request.output is None else stack.enter_context(contextlib.closing(_open(request)))
        recorded = None
        if writer is not None and request.resume and writer.path.exists():
            from ensemble.store.files import read

            recorded = read(writer.path)
            request.seed = recorded.attributes["seed"] if request.seed is None else request.seed
            if not _has_worked(recorded) or recorded.attributes["method"] == ONCE:  # Nothing binds the next try.
                recorded = None
        yield writer, recorded
        if workspace is not None and (kept := workspace.kept()):
            Display(request.progress).note(kept)


def _has_worked(recorded: Contents) -> bool:
    if math.isfinite(recorded.groups["best"]["cost"]) or "lessons" in recorded.groups:
        return True
    return "runs" in recorded.groups and bulk.first_row_with_number(recorded.groups["runs"]["outputs"]) is not None


def seed_of(request: Request) -> int:
    seed = request.objective.info.inversion.seed if request.seed is None else request.seed
    seed = request.method.shared_seed if seed is None else seed
    return int(secrets.randbelow(2**53) if seed is None else seed)


class Search(NamedTuple):
    contents: Contents
    coordinator: Coordinator
    unused: Unused
    carried: carry_over.CarryOver | None


def search_of(request: Request, recorded: Contents | None) -> Search:
    """A new one, or the one that was recorded."""
    if recorded is not None:
        request.objective = resume.with_recorded_constant(request.objective, recorded)
    objective = request.objective
    method = request.method
    path = request.output
    seed = seed_of(request)
    contents = file_groups.opening(objective, method, seed)
    carried = None
    if recorded is None:
        coordinator = _begin(request, seed, contents.groups["settings"])
        file_groups.enter_series(contents, method.series_name(objective, coordinator.state.seed))
        if request.earlier is not None and method.seeks_best:
            contents.groups["warm"] = {"x": objective.space.natural(request.earlier)}
        unused = Unused(RunQueue(objective.vectorized))
    else:
        carry_over.drop_retired_settings(recorded)
        resume.check_same(path, recorded, contents, method)
        if carry_over.is_needed(recorded):
            carried = carry_over.CarryOver(request, recorded, contents)
            coordinator, unused = carried.coordinator, carried.unused
        else:
            coordinator, unused = resume.restore(path, recorded, objective, method)
        if request.warm is not None and request.stream_seed(seed) != coordinator.state.seed:
            request.notes.append("A run goes on with the starts that it began with, so --from (from_run=) is ignored.")
        recorded.groups["settings"]["method"] = contents.groups["settings"]["method"]
        contents = recorded
        goes_on = coordinator.state.reason in (None, "evaluations")
        if goes_on and coordinator.state.owes_subsample and (again := _search_subsample(request, seed)):
            coordinator.add_starts(again.starts)
            _note_subsample(again, coordinator, contents.groups["settings"])
    if request.keep_runs and "runs" not in contents.groups:
        contents.groups["runs"] = no_runs(len(objective.space.names))
        contents.attributes["runs_kept_after"] = contents.attributes.get("evaluations", 0)
    if "runs" in contents.groups:
        coordinator.keep_runs()
    return Search(contents, coordinator, unused, carried)


def _begin(request: Request, seed: int, settings: dict[str, Any]) -> Coordinator:
    """`settings` are the file's."""
    start = _search_subsample(request, seed)
    starts = request.earlier if start is None else start.starts
    seed = request.stream_seed(seed)
    coordinator = Coordinator.begin(
        request.objective, request.method, Polish.at, request.stop, seed, starts, request.earlier
    )
    if start is not None:
        _note_subsample(start, coordinator, settings)
    return coordinator


def _search_subsample(request: Request, seed: int) -> SubsampledStart | None:
    return search_subsample(request, seed, lambda part: execute(part, choice.opener("serial", None), None, lead))


def _note_subsample(start: SubsampledStart, coordinator: Coordinator, settings: dict[str, Any]) -> None:
    coordinator.state.subsample_is_conclusive = start.is_conclusive
    coordinator.state.owes_subsample = start.was_cut
    settings["rehearsal"] = start.note


def _open(request: Request) -> "Writer":
    from ensemble.store import lock
    from ensemble.store.files import Writer

    if request.numbered:
        first: Path = request.output
        for number in itertools.count(2):
            if not (request.output.exists() or lock.path_of(request.output).exists()):
                break
            request.output = first.with_stem(f"{first.stem}-{number}")
    writer = Writer(request.output)
    if writer.path.exists() and not (request.resume or request.overwrite):
        writer.close()
        raise exists_already(request.output)
    return writer


def exists_already(path: Path) -> InputError:
    return InputError(f"{path} exists. Resume it (--resume), overwrite it (--overwrite), or choose another output.")
