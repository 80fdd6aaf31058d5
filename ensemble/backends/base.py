"""What a run asks of a back end, and the serial one."""

import contextlib
import math
import os
import subprocess
import tempfile
import time
from typing import NamedTuple

from ensemble.backends.driver import Job
from ensemble.backends.worker import Reply, Task, Worker, WorkerId
from ensemble.engine.calls import Cancelled
from ensemble.engine.leg import Leg
from ensemble.host import heartbeat, processes, signals
from ensemble.records import Array
from ensemble.text.plain import printable

_WATCH_AFTER = 0.3  # seconds; tuned: a fit that is over by then would notice the cost of starting a process


class Stall(NamedTuple):
    """A task that has been out for long."""

    worker: str | None  # with its machine; None if no worker has taken the task up
    seconds: float  # for which its model has been at the point, or else for which it has been out
    point: list[float] | None
    advice: str = ""


class Backend:
    """Runs tasks, and hands back their replies in any order. A task lost with its worker gets an empty reply."""

    name: str
    latency = 0.0  # roughly what a message costs, in seconds; tasks are packed to outlast it
    handling = 0.0  # the seconds for which a message occupies the coordinator; `benchmarks/ceiling.py` measures it
    deadline = math.inf  # monotonic; a back end that cannot be left to itself gives up its task then
    usual = 0.0  # the seconds that a model run takes, or zero until one has ended
    home_run = 0.0  # a model run of under so many seconds may be made in this process, to compare the workers with
    copies_differ = False  # This process loaded its copy of the model otherwise than the workers did.
    compares_workers = False  # It sees to that itself, before it uses them.
    news: list[str] = []

    @property
    def workers(self) -> int:
        """How many tasks can run at once, just now."""
        raise NotImplementedError

    def submit(self, ticket: int, task: Task) -> None:
        raise NotImplementedError

    def collect(self, seconds: float) -> list[tuple[int, Reply]]:
        """The replies that are in, after waiting about `seconds` for the first."""
        raise NotImplementedError

    def members(self) -> list[WorkerId]:
        """The workers that have copies of the model, which must be compared."""
        return []

    def submit_to(self, member: WorkerId, ticket: int, task: Task) -> None:
        """As the next task of one of the `members`."""
        raise NotImplementedError

    def stall(self, seconds: float) -> Stall | None:
        """The oldest task, if it has been out for longer than this."""
        return None

    def unfinished(self) -> list[Leg]:
        """Legs broken off in mid-step. They cannot be continued, but the points that they found are real."""
        return []

    def placements(self) -> list[tuple[str, list[int]]]:
        """Each worker's machine and cores, where they are known."""
        return []

    def expect(self, seconds: float, centre: Array) -> None:
        """Tells how much longer the run is likely to last, and the best point so far."""

    def want(self, workers: int) -> None:
        """Tells how many workers the work in hand could keep busy."""

    def close(self) -> None:
        pass


def heartbeat_path() -> str:
    return os.path.join(tempfile.gettempdir(), f"ensemble-{os.urandom(6).hex()}.heartbeat")


def point_of(task: Task) -> list[float] | None:
    """Where a task must be, if it is a single model run."""
    return task.call.p[0].tolist() if task.call is not None and len(task.call.p) == 1 else None


class Serial(Backend):
    name = "serial"

    def __init__(self, job: Job) -> None:
        self._worker = Worker(job, "serial", self._check, heartbeat_path(), watched=False)
        self._tasks: list[tuple[int, Task]] = []
        self._broken: list[Leg] = []
        self._timer = contextlib.ExitStack()
        self._helper = contextlib.ExitStack()
        if self._worker.heartbeat is None:
            return
        if job.recorded or job.timeout is not None:
            self._worker.watch()
        if job.recorded:
            self._tell_of_stalls()
        else:
            self._timer.enter_context(processes.unless_over_within(_WATCH_AFTER, self._watch))

    @property
    def workers(self) -> int:
        return 1

    def submit(self, ticket: int, task: Task) -> None:
        self._tasks.append((ticket, task))

    def collect(self, seconds: float) -> list[tuple[int, Reply]]:
        if not self._tasks:
            return []
        ticket, task = self._tasks.pop(0)
        if self._worker.heartbeat is not None:
            self._worker.heartbeat.expect(self.usual)
        try:
            return [(ticket, signals.exposed(self._worker.run, task))]
        except Cancelled:
            return [(ticket, Reply())]
        finally:
            if self._worker.current is not None:
                self._broken.append(self._worker.current)
                self._worker.current = None

    def unfinished(self) -> list[Leg]:
        return self._broken

    def close(self) -> None:
        self._timer.close()
        self._helper.close()
        self._worker.close()

    def _check(self) -> None:
        if time.monotonic() > self.deadline:
            raise Cancelled

    def _watch(self) -> None:
        if self._worker.job.timeout is None:
            self._worker.watch()
        self._tell_of_stalls()

    def _tell_of_stalls(self) -> None:
        """This process cannot while it is in the model, so another does."""
        assert self._worker.heartbeat is not None
        names = map(printable, self._worker.job.objective.space.names[: heartbeat.MOST_NAMED])
        arguments = "stalls", self._worker.heartbeat.path, *names
        self._helper.enter_context(processes.helper(heartbeat.__file__, *arguments, stdin=subprocess.PIPE))
