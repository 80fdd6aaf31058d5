"""A worker of several ranks, for a model that is itself parallel. All call the model; the first one's output counts.

A rank cannot be forked or killed without ending the whole job. So the model runs in a thread, which is given up if it
times out, or if the model fails on another rank. An exception is raised in that thread, and takes effect when it next
runs Python. If it does not end soon, as in compiled code that hangs, it is left behind, and the next model run has a
new thread and a new communicator.

Ranks that wait in a collective for one that will never come would be left behind too, and would spin. So a collective
that is called from Python first passes a gate: a barrier that can be left. The end of a model run is a gate too, so
that a rank which has returned early is noticed.
"""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ensemble.backends.driver import Job
from ensemble.backends.mpi.world import poll
from ensemble.engine.calls import TimedOut
from ensemble.errors import Misuse
from ensemble.host import identity
from ensemble.host.processes import raise_in
from ensemble.problem.outputs import model_functions
from ensemble.records import Array

_CALL, _FAILED = 1, 2
_GRACE = 1.0  # seconds; tuned: for a thread that has been given up to end
_LOOK = 0.02  # seconds between looks for another rank's failure
_SPINS = 200  # tests of a gate before any sleep, as the others are usually just behind
_STACK_BYTES = 256 * 2**20  # Fortran codes expect the main thread's; only what is touched is used.

_MOVING_DATA = "allgather allreduce alltoall barrier bcast exscan gather reduce scan scatter"
_MORE = "Allgatherv Alltoallv Alltoallw Gatherv Scatterv Reduce_scatter Reduce_scatter_block Dup Clone Split Split_type"
COLLECTIVES = (*_MOVING_DATA.split(), *_MOVING_DATA.title().split(), *_MORE.split())


class _GivenUp(BaseException):
    pass


class _Report(NamedTuple):
    """Of one rank, after a model run."""

    failure: str
    timed_out: bool
    left_behind: bool
    gates: int


@dataclasses.dataclass
class _Run:
    function: Callable[[], Any]
    returned: Any = None
    error: BaseException | None = None
    given_up: bool = False
    deserted: RuntimeError | None = None  # Another rank has returned early, so no more gates can be passed.
    ended: threading.Event = dataclasses.field(default_factory=threading.Event)


_here = threading.local()  # `run`, in the model's thread


def intercepting(comm: Any, before: Callable[[str], None]) -> Any:
    """The same communicator, which calls `before` with the name of each collective on it, or on a copy of it."""

    def method(name: str) -> Callable[..., Any]:
        def collective(self: Any, *arguments: Any, **options: Any) -> Any:
            before(name)
            returned = getattr(comm, name)(*arguments, **options)
            return intercepting(returned, before) if name in ("Dup", "Clone") else returned

        return collective

    return type("Intracomm", (MPI.Intracomm,), {name: method(name) for name in COLLECTIVES})(comm)


class Group:
    """Attributes:
    comm: The model's.
    left_behind: Whether any rank has a thread that may still be in MPI, so that MPI cannot be ended in good order.
    """

    def __init__(self, control: Any) -> None:
        self.left_behind = False
        self._control = control
        self._gate = control.Dup()
        self._gates = 0  # that this rank has come to
        self._open: list[Any] = []  # those of them that it did not pass
        self._gating = threading.Lock()
        self._runs: queue.SimpleQueue[_Run | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._plain = control.Dup()
        self.comm = intercepting(self._plain, self._pass_gate)

    def lead(self, job: Job, check: Callable[[], None]) -> Job:
        """On the first rank: the job, with a model that calls in the others and keeps its own time."""
        objective = copy.copy(job.objective)
        objective.functions = {
            kind: function and functools.partial(self._call, kind, function, job.timeout, check)
            for kind, function in objective.functions.items()
        }
        return dataclasses.replace(job, objective=objective, timeout=None, gives_up=False)

    def follow(self, job: Job) -> None:
        """On the other ranks, until the first is `done`. Stopping signals are for that one to act on."""
        functions = job.objective.functions | {"values": model_functions(job.objective.definition)["values"]}
        while True:
            with contextlib.suppress(KeyboardInterrupt):
                message = poll(lambda: self._control.improbe(0, _CALL)).recv()
                if message is None:
                    identity.set_run(None)
                    return
                kind, p, timeout, run = message
                identity.set_run(run)
                self._together(functools.partial(functions[kind], p), timeout, lambda: None)

    def done(self) -> None:
        self._tell_others(None)

    def close(self) -> None:
        self._runs.put(None)
        if not self.left_behind:
            for comm in self._plain, self._gate, self._control:
                comm.Free()

    def _tell_others(self, message: Any) -> None:
        for request in [self._control.isend(message, rank, _CALL) for rank in range(1, self._control.size)]:
            poll(request.Test)

    def _call(self, kind: str, function: Any, timeout: float | None, check: Callable[[], None], p: Array) -> Any:
        self._tell_others((kind, p, timeout, identity.current_run()))
        run, reports = self._together(functools.partial(function, p), timeout, check)
        if any(report.timed_out for report in reports):
            raise TimedOut(f"The model timed out after {timeout:g} s, and was given up")
        if run.error is not None and not isinstance(run.error, _GivenUp):
            raise run.error
        for rank, report in enumerate(reports):
            if report.failure:
                raise RuntimeError(f"on rank {rank} of its worker, {report.failure}")
        return run.returned

    def _together(
        self, function: Callable[[], Any], timeout: float | None, check: Callable[[], None]
    ) -> tuple[_Run, list[_Report]]:
        """One model run, as every rank sees it. An interruption is raised only once they are all in step again."""
        run = _Run(functools.partial(self._to_the_end, function))
        control = self._control
        others = [rank for rank in range(control.size) if rank != control.rank]
        interruption = None
        timed_out = False
        try:
            self._start(run, timeout)
            timed_out = self._wait(run, math.inf if timeout is None else timeout, check)
        except BaseException as error:
            interruption = error
        own = interruption or (None if isinstance(run.error, _GivenUp) else run.error)
        failure = "it timed out" if timed_out else f"{type(own).__name__}: {own}" if own else ""
        notes = [control.isend(None, rank, _FAILED) for rank in others if failure]
        left_behind = not (run.ended.is_set() or self._give_up(run))
        poll(control.Ibarrier().Test)
        reports = control.allgather(_Report(failure, timed_out, left_behind, self._gates))
        for rank in others:
            if reports[rank].failure:
                control.recv(source=rank, tag=_FAILED)
        MPI.Request.Waitall(notes)
        if any(report.failure for report in reports):
            self._recover(reports)
        if interruption is not None:
            raise interruption
        return run, reports

    def _to_the_end(self, function: Callable[[], Any]) -> Any:
        returned = function()
        self._pass_gate(None)
        return returned

    def _start(self, run: _Run, timeout: float | None) -> None:
        if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
            if timeout is not None:
                raise Misuse("A timeout with ranks_per_worker needs an MPI library with MPI_THREAD_MULTIPLE.")
            _carry_out(run)
            return
        if self._thread is None:
            self._runs = queue.SimpleQueue()
            who = dataclasses.replace(identity.current(), comm=self.comm)
            before = threading.stack_size(_STACK_BYTES)
            self._thread = threading.Thread(target=contextvars.copy_context().run, args=(_serve, self._runs, who))
            self._thread.daemon = True
            self._thread.start()
            threading.stack_size(before)
        self._runs.put(run)

    def _wait(self, run: _Run, timeout: float, check: Callable[[], None]) -> bool:
        """Until the run ends, here or by a failure elsewhere. Returns whether it timed out."""
        until = time.monotonic() + timeout
        while not run.ended.wait(_LOOK) and not self._control.iprobe(tag=_FAILED):
            check()
            if time.monotonic() > until:
                return True
        return False

    def _give_up(self, run: _Run) -> bool:
        """Whether the thread has ended. It is not used again, since the exception may yet be on its way."""
        thread = self._thread
        self._thread = None
        if thread is None:
            return True
        with self._gating:
            run.given_up = True
            raise_in(thread.ident or 0, _GivenUp)
        self._runs.put(None)
        thread.join(_GRACE)
        return not thread.is_alive()

    def _pass_gate(self, collective: str | None) -> None:
        """Before a collective, or with None at the end of the model run."""
        run = getattr(_here, "run", None)
        if run is None or (self._thread is None and not run.given_up):
            return
        if run.deserted is not None:  # The model has caught it.
            raise run.deserted
        with self._gating:
            if run.given_up:
                raise _GivenUp
            any_has_returned = np.array([collective is None])
            gate = self._open_gate(any_has_returned)

        def passed() -> bool:
            with self._gating:
                if run.given_up:
                    raise _GivenUp
                return bool(gate.Test())

        if not any(passed() for _ in range(_SPINS)):
            poll(passed)
        self._open.clear()
        if collective is not None and any_has_returned[0]:
            run.deserted = RuntimeError(f"another rank has returned from the model without joining in {collective}")
            raise run.deserted

    def _open_gate(self, flag: Array) -> Any:
        """Once every rank has come to it, the `flag` says whether any rank's was set."""
        self._gates += 1
        self._open.append(self._gate.Iallreduce(MPI.IN_PLACE, flag, MPI.LOR))
        return self._open[-1]

    def _recover(self, reports: list[_Report]) -> None:
        """Completes the gates that only some ranks came to, and drops the messages that were never received."""
        while self._gates < max(report.gates for report in reports):
            self._open_gate(np.array([True]))
        MPI.Request.Waitall(self._open)
        self._open.clear()
        if any(report.left_behind for report in reports):
            self.left_behind = True
            self._plain = self._control.Dup()
            self.comm = intercepting(self._plain, self._pass_gate)
            self._runs.put(None)
            self._thread = None
            return
        status = MPI.Status()
        while self._plain.Iprobe(status=status) or self._plain.Iprobe(status=status):
            self._plain.Recv(bytearray(status.Get_count(MPI.BYTE)), status.source, status.tag)
        self._control.Barrier()


def _serve(runs: "queue.SimpleQueue[_Run | None]", who: identity.Identity) -> None:
    with contextlib.suppress(_GivenUp), identity.assumed(who):
        while (run := runs.get()) is not None:
            _carry_out(run)


def _carry_out(run: _Run) -> None:
    _here.run = run
    try:
        run.returned = run.function()
    except BaseException as error:
        run.error = error
    finally:
        run.ended.set()
