"""The MPI back end. Rank 0 coordinates; every other rank has its own copy of the model, and serves tasks."""

import atexit
import contextlib
import math
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from mpi4py.util import pkl5

from ensemble.backends.base import Backend, Stall, heartbeat_path, point_of
from ensemble.backends.driver import Job
from ensemble.backends.mpi.launcher import bring_down
from ensemble.backends.mpi.team import ON_THE_WORLD, Team, world_guarded
from ensemble.backends.mpi.world import poll, shared
from ensemble.backends.threads import placement
from ensemble.backends.worker import Reply, Task, Worker, WorkerId, portable
from ensemble.engine.calls import Cancelled
from ensemble.errors import InputError
from ensemble.host import heartbeat

T = TypeVar("T")

_TASK, _REPLY, _END, _GONE, _PEEK, _PEEKED = range(1, 7)
_GRACE = 1.5  # seconds for ranks to leave a run that has gone wrong
_PROBE = 0.05  # seconds between a busy rank's looks for the end
_TIME_TO_PEEK = 2.0  # seconds for an idle rank to read its neighbour's heartbeat


class _Arrival(NamedTuple):
    placement: tuple[str, list[int]]
    heartbeat: str


class _Out(NamedTuple):
    rank: int
    request: Any
    task: Task
    since: float  # monotonic


def together(team: Team, job: Job, lead: Callable[[Backend], T], patience: float) -> T:
    """Rank 0 runs `lead` while the rest serve it. Every rank returns its value, or raises its error."""
    comm = pkl5.Intracomm(team.comm.Dup())  # Our messages stay apart from the user's, and may exceed 2 GB.
    arrival = _Arrival(placement(), heartbeat_path())
    arrivals = comm.gather(arrival) or []
    if comm.rank:
        outcome = _follow(comm, team, job, arrival.heartbeat)
        if isinstance(outcome, BaseException):
            raise shared(outcome)
        return outcome  # type: ignore[no-any-return]
    backend = Ranks(comm, team, arrivals)
    try:
        value = lead(backend)
        backend.announce(value)  # If it cannot be pickled, the other ranks get that error.
    except BaseException as error:
        backend.announce(portable(error, "rank 0"))
        backend.dismiss(_GRACE)
        raise shared(error) from None
    backend.dismiss(min(patience, heartbeat.patience(backend.usual)))
    return value


def _follow(comm: Any, team: Team, job: Job, heartbeat_file: str) -> Any:
    """An external program starts its own ranks. So its worker's other ranks only sleep, and leave it their cores."""
    group = team.group if job.is_python else None
    sending: list[Any] = []
    with world_guarded(job):
        if comm.rank in team.leaders.values():
            check = _checker(comm)
            try:
                worker = Worker(group.lead(job, check) if group else job, f"rank-{comm.rank}", check, heartbeat_file)
                with contextlib.closing(worker):
                    _serve(comm, worker, sending)
            finally:
                if group is not None:
                    group.done()
        elif group is not None:
            group.follow(job)
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            if poll(lambda: comm.iprobe(0, _END)):
                break
    for tag in _TASK, _PEEK:
        while comm.iprobe(0, tag):
            comm.recv(source=0, tag=tag)
    outcome = comm.recv(source=0, tag=_END)
    for request in sending:
        poll(lambda request=request: request.test()[0])  # type: ignore[misc]
    left_behind = group is not None and group.left_behind
    comm.send(left_behind, 0, _GONE)
    if left_behind:
        atexit.register(threading.Event().wait)  # until rank 0 ends the job
    else:
        comm.Free()
    return outcome


def _checker(comm: Any) -> Callable[[], None]:
    probed = 0.0

    def check() -> None:
        nonlocal probed
        if time.monotonic() - probed > _PROBE:
            probed = time.monotonic()
            if comm.iprobe(0, _END) or comm.iprobe(0, _END):  # The first probe may only wake the library.
                raise Cancelled

    return check


def _serve(comm: Any, worker: Worker, sending: list[Any]) -> None:
    while True:
        try:
            poll(lambda: comm.iprobe(0))
            if comm.iprobe(0, _END):
                return
            if comm.iprobe(0, _PEEK):
                path = comm.recv(source=0, tag=_PEEK)
                sending.append(comm.isend((path, heartbeat.read(path)), 0, _PEEKED))
                continue
            ticket, task = comm.recv(source=0, tag=_TASK)
            reply = worker.serve(task)
        except KeyboardInterrupt as error:
            ticket = -1
            reply = Reply(error=error)
        sending[:] = [request for request in sending if not request.test()[0]]
        sending.append(comm.isend((ticket, reply), 0, _REPLY))


class Ranks(Backend):
    name = "mpi"
    latency = 0.004
    handling = 0.001

    def __init__(self, comm: Any, team: Team, arrivals: list[_Arrival]) -> None:
        self.copies_differ = not team.grouped  # Rank 0 has no group to run the model with.
        self.home_run = 0.0 if team.grouped else math.inf
        self.news = []
        self._comm = comm
        self._team = team
        self._members = {rank: member for member, rank in team.leaders.items()}
        self._arrivals = arrivals
        self._idle = sorted(self._members, reverse=True)
        self._out: dict[int, _Out] = {}  # by ticket, oldest first
        self._queued: dict[int | None, list[tuple[int, Task]]] = defaultdict(list)  # by rank, or None for any
        self._peeks: list[Any] = []

    @property
    def workers(self) -> int:
        return len(self._members)

    def members(self) -> list[WorkerId]:
        return list(self._team.leaders)

    def placements(self) -> list[tuple[str, list[int]]]:
        return [arrival.placement for arrival in self._arrivals[1:]]

    def submit(self, ticket: int, task: Task) -> None:
        if self._idle:
            self._send(self._idle.pop(), ticket, task)
        else:
            self._queued[None].append((ticket, task))

    def submit_to(self, member: WorkerId, ticket: int, task: Task) -> None:
        rank = self._team.leaders[member]
        if rank in self._idle:
            self._idle.remove(rank)
            self._send(rank, ticket, task)
        else:
            self._queued[rank].append((ticket, task))

    def collect(self, seconds: float) -> list[tuple[int, Reply]]:
        replies = []
        message = poll(lambda: self._comm.improbe(tag=_REPLY), seconds)
        while message:
            ticket, reply = message.recv()
            replies.append((ticket, reply))
            if (out := self._out.pop(ticket, None)) is not None:
                out.request.wait()
                reply.member = self._members[out.rank]
                if waiting := self._queued[out.rank] or self._queued[None]:
                    self._send(out.rank, *waiting.pop(0))
                else:
                    self._idle.append(out.rank)
            message = self._comm.improbe(tag=_REPLY)
        return replies

    def stall(self, seconds: float) -> Stall | None:
        out = next(iter(self._out.values()), None)
        if out is None or (age := time.monotonic() - out.since) < seconds:
            return None
        age, point = self._read_heartbeat(out.rank) or (age, point_of(out.task))
        advice = "" if self.usual else f"A collective on COMM_WORLD would hang so. {ON_THE_WORLD}"
        return Stall(f"rank-{out.rank} ({self._members[out.rank].machine})", age, point, advice)

    def announce(self, outcome: Any) -> None:
        """To every rank. The requests are kept, since their buffers must live until it has arrived."""
        self._announced = [self._comm.isend(outcome, rank, _END) for rank in range(1, self._comm.size)]
        failed = 2 if isinstance(outcome, InputError) else int(isinstance(outcome, BaseException))
        self._status = getattr(outcome, "status", failed)

    def dismiss(self, seconds: float) -> None:
        """Waits for the ranks to leave. If one is stuck in the model, the job is aborted when this process ends."""
        comm = self._comm
        staying = comm.size - 1
        stuck = False

        def all_gone() -> bool:
            nonlocal staying, stuck
            for tag in _REPLY, _PEEKED, _GONE:
                while message := comm.improbe(tag=tag):
                    stuck |= message.recv() is True
                    staying -= tag == _GONE
            return not staying

        if poll(all_gone, seconds) and not stuck:
            for request in self._announced + self._peeks + [out.request for out in self._out.values()]:
                request.wait()
            comm.Free()
        else:
            atexit.register(self._abort, self._status, lambda: all_gone() and not stuck)

    def _send(self, rank: int, ticket: int, task: Task) -> None:
        self._out[ticket] = _Out(rank, self._comm.isend((ticket, task), rank, _TASK), task, time.monotonic())

    def _read_heartbeat(self, rank: int) -> tuple[float, list[float]] | None:
        """On another machine, an idle rank there reads it."""
        path = self._arrivals[rank].heartbeat
        machine = self._members[rank].machine
        neighbour = next((other for other in self._idle if self._members[other].machine == machine), None)
        if neighbour is None or machine == self._arrivals[0].placement[0]:
            return heartbeat.read(path)
        self._peeks.append(self._comm.isend(path, neighbour, _PEEK))
        while message := poll(lambda: self._comm.improbe(tag=_PEEKED), _TIME_TO_PEEK):
            read, seen = message.recv()
            if read == path:
                return seen  # type: ignore[no-any-return]
        return None

    def _abort(self, status: int, have_left_since: Callable[[], bool]) -> None:
        if have_left_since():
            return
        print("Ending the MPI ranks that are still in the model.", file=sys.stderr)
        bring_down(status)
