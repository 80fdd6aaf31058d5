"""The back end that starts in this process, and moves to local Dask workers if the run proves long.

Before it moves, it pauses to compare the workers with each other and with this process. Its own runs would be spoilt,
if the model has a scratch file that they share.
"""

import math
import threading

from ensemble.backends.base import Backend, Serial, Stall
from ensemble.backends.comparing.comparison import Mismatch
from ensemble.backends.comparing.cross_check import CrossCheck
from ensemble.backends.cores import cores
from ensemble.backends.dask import clusters
from ensemble.backends.driver import Job
from ensemble.backends.worker import Reply, Task, WorkerId
from ensemble.records import Array

_WORTH = 4.0  # seconds of work still to come that repay the start-up of workers


class Automatic(Serial):
    compares_workers = True
    home_run = math.inf

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._job = job
        self.news = []
        self._centre = job.objective.first
        self._starter: threading.Thread | None = None
        self._started: Backend | None = None  # set by that thread, while the work goes on here
        self._cross_check: CrossCheck | None = None
        self._parallel: Backend | None = None

    @property
    def workers(self) -> int:
        return 1 if self._parallel is None else self._parallel.workers

    def members(self) -> list[WorkerId]:
        return [] if self._parallel is None else self._parallel.members()

    def submit_to(self, member: WorkerId, ticket: int, task: Task) -> None:
        assert self._parallel is not None
        self._parallel.submit_to(member, ticket, task)

    def expect(self, seconds: float, centre: Array) -> None:
        self._centre = centre
        if self._starter is None and seconds >= _WORTH and cores() > 1:
            self._starter = threading.Thread(target=self._start, daemon=True)
            self._starter.start()

    def submit(self, ticket: int, task: Task) -> None:
        if self._parallel is None:
            super().submit(ticket, task)
        else:
            self._parallel.submit(ticket, task)

    def collect(self, seconds: float) -> list[tuple[int, Reply]]:
        if self._parallel is not None:
            replies = self._parallel.collect(seconds)
            self.news += self._parallel.news
            self._parallel.news.clear()
            return replies
        if self._started is None:
            return super().collect(seconds)
        self._compare(self._started, seconds)
        return []

    def stall(self, seconds: float) -> Stall | None:
        return None if self._started is None else self._started.stall(seconds)

    def close(self) -> None:
        super().close()
        if self._starter is not None:
            self._starter.join()
        self._dismiss()

    def _start(self) -> None:
        try:
            backend = clusters.local(self._job, None)
        except Exception as error:
            self._stay(str(error))
            return
        backend.submit(-1, Task())
        while not (replies := backend.collect(1.0)):
            pass
        if (refusal := replies[0][1].error) is None:
            self._started = backend
        else:
            backend.close()
            self._stay(str(refusal))

    def _compare(self, backend: Backend, seconds: float) -> None:
        check = self._cross_check or CrossCheck(self._job, backend, lambda: self._centre, after_home=True)
        self._cross_check = check
        try:
            check.sift(backend.collect(seconds if check.reserved(math.inf) else 0))
            check.tend(0)
            if file := check.comparison.shared_file:  # They may meet in it only now and then.
                raise Mismatch(
                    f"The model keeps rewriting {file}, and workers would share that file. If they can, give --workers."
                )
        except Mismatch as mismatch:
            self._dismiss()
            self._stay(str(mismatch))
            return
        if check.settled:
            check.close()
            self._move(backend)

    def _move(self, backend: Backend) -> None:
        self._parallel = backend
        self.name = backend.name
        self.latency = backend.latency
        self.handling = backend.handling
        self.news.append(f"Moving to {self.workers} local workers. --backend serial stays on one core.")
        while self._tasks:
            backend.submit(*self._tasks.pop(0))

    def _stay(self, why: str) -> None:
        self.news.append(f"Staying on one core. {why}")

    def _dismiss(self) -> None:
        backend = self._started
        self._started = None
        if backend is not None:
            backend.close()
        if self._cross_check is not None:
            self._cross_check.close()
