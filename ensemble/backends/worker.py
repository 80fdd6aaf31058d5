"""A worker: takes a task, and gives a reply. The same on every back end."""

import contextlib
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ensemble.backends import side_effects
from ensemble.backends.driver import Job, drive
from ensemble.engine.calls import Call, Caller, Cancelled, DirectCaller, Failure, Output, with_retries
from ensemble.engine.leg import Leg
from ensemble.errors import InputError, Misuse, RunError
from ensemble.host.heartbeat import Heartbeat
from ensemble.host.watchdog import Watchdog
from ensemble.problem.parameter import is_free
from ensemble.records import clone

if TYPE_CHECKING:
    from ensemble.backends.model_process.isolation import IsolatedCaller

LONGEST_PAUSE = 0.05  # seconds that a task may wait for others to begin with it; tuned: a few of Dask's messages


class WorkerId(NamedTuple):
    """One of a back end's workers."""

    number: int  # its `Identity.index`
    machine: str


@dataclass
class Task:
    """Legs to advance for about `seconds`, or one call of the model, or an errand."""

    legs: list[Leg] = field(default_factory=list)
    seconds: float = 1.0
    call: Call | None = None
    watch_from: float | None = None  # If given, the call waits for this time of day, and its side effects are noted.
    errand: Any = None  # what the job's `user_function` is to be called with


@dataclass
class Reply:
    legs: list[Leg] = field(default_factory=list)  # those that it had time for: finished, or paused
    output: Output | None = None
    answer: Any = None  # to an errand
    seconds: float = 0.0
    error: BaseException | None = None
    worker: str = ""  # its name
    member: WorkerId | None = None  # set by the back end
    side_effects: "side_effects.SideEffects | None" = None


class Worker:
    """`check` is run before each call of the model, and may raise `Cancelled`. `heartbeat` is where to keep one.

    Unless it is `watched` from the outset, its heartbeat and its watchdog wait for `watch`.
    """

    def __init__(
        self,
        job: Job,
        name: str,
        check: Callable[[], None] = lambda: None,
        heartbeat: str | None = None,
        watched: bool = True,
    ) -> None:
        objective = job.objective
        self.job = job
        self.name = name
        self.current: Leg | None = None  # in hand
        self.heartbeat: Heartbeat | None = None
        self._isolated: IsolatedCaller | None = None
        self._closing = contextlib.ExitStack()
        if heartbeat is not None and not job.is_formula:
            self.heartbeat = self._closing.enter_context(
                contextlib.closing(Heartbeat(heartbeat, len(objective.space.names)))
            )
        workspace = objective.info.workspace
        lease = None if workspace is None else self._closing.enter_context(workspace.lease())
        self._watchdog = None
        if job.gives_up and job.is_python and job.timeout is None:
            start = np.array([np.nan if p.start is None or not is_free(p) else p.start for p in objective.parameters])
            self._watchdog = self._closing.enter_context(contextlib.closing(Watchdog(start)))
        if watched:
            self.watch()
        caller: Caller = DirectCaller(objective, check, self.heartbeat, self._watchdog)
        if job.timeout is not None:
            from ensemble.backends.model_process import isolation

            caller = self._isolated = isolation.IsolatedCaller(job, check, self.heartbeat, lease)
            self._closing.callback(caller.close)
        self._call = with_retries(objective, caller, job.retries)

    def watch(self) -> None:
        for watcher in filter(None, [self.heartbeat, self._watchdog]):
            watcher.start()

    def run(self, task: Task) -> Reply:
        try:
            return self._run(task)
        except Misuse as error:
            raise InputError(str(error)) from None

    def _run(self, task: Task) -> Reply:
        reply = Reply(worker=self.name)
        if task.watch_from is not None:
            time.sleep(min(max(task.watch_from - time.time(), 0), LONGEST_PAUSE))
        began = time.monotonic()
        with np.errstate(all="ignore"):
            if task.call is not None and task.watch_from is not None:
                reply.output, reply.side_effects = self._observed(task.call)
            elif task.call is not None:
                reply.output = self._call(task.call)
            elif task.errand is not None and self.job.user_function is not None:
                reply.answer = self.job.user_function(task.errand)
            for leg in task.legs:
                reply.legs.append(self._advance(clone(leg), began + task.seconds))
                if time.monotonic() >= began + task.seconds:
                    break
        if self.heartbeat is not None:
            self.heartbeat.rest()
        reply.seconds = time.monotonic() - began
        return reply

    def serve(self, task: Task) -> Reply:
        """As `run`, for another process: whatever goes wrong is sent back, in a form that is sure to travel."""
        try:
            return self.run(task)
        except Cancelled:
            return Reply()
        except BaseException as error:
            return Reply(error=portable(error, self.name))

    def close(self) -> None:
        self._closing.close()

    def _observed(self, call: Call) -> tuple[Output, "side_effects.SideEffects"]:
        with (
            side_effects.watched() as seen,
            self._isolated.watched(seen) if self._isolated else contextlib.nullcontext(),
        ):
            try:
                return self._call(call), seen
            except InputError as error:  # Another worker may have spoilt its output. If not, the search will meet it.
                return Output(None, dict.fromkeys(range(len(call.p)), Failure(str(error)))), seen

    def _advance(self, leg: Leg, deadline: float) -> Leg:
        self.current = leg
        leg.worker = self.name
        calls = drive(self.job, leg, deadline)
        try:
            call = next(calls)
            while True:
                call = calls.send(self._call(call))
        except StopIteration:
            self.current = None
            return leg


def portable(error: BaseException, place: str) -> BaseException:
    if isinstance(error, InputError | RunError | KeyboardInterrupt):
        return error
    if isinstance(error, Misuse):
        return InputError(str(error))
    if isinstance(error, SystemExit):
        return RunError(f"The model called exit({error.code!r}) on {place}. Set a timeout, and this is survived.")
    return RunError(f"The work on {place} ended with an error:\n{''.join(traceback.format_exception(error)).rstrip()}")
