"""The back end that starts in this process, and moves to local Dask workers if the run proves long."""

import threading

from ensemble.backends import clusters
from ensemble.backends.base import Backend, Serial
from ensemble.backends.driver import Job
from ensemble.backends.worker import Reply, Task

_WORTH = 4.0  # seconds of work still to come that repay the start-up of workers


class Automatic(Serial):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._job = job
        self._starter: threading.Thread | None = None
        self._started: Backend | None = None  # set by that thread, while the work goes on here
        self._parallel: Backend | None = None

    @property
    def workers(self) -> int:
        return 1 if self._parallel is None else self._parallel.workers

    def forecast(self, seconds: float) -> None:
        if self._starter is None and seconds > _WORTH and clusters.cores() > 1:
            self._starter = threading.Thread(target=self._start, daemon=True)
            self._starter.start()

    def submit(self, ticket: int, task: Task) -> None:
        if self._parallel is None:
            super().submit(ticket, task)
        else:
            self._parallel.submit(ticket, task)

    def collect(self, seconds: float) -> list[tuple[int, Reply]]:
        if self._parallel is not None:
            return self._parallel.collect(seconds)
        replies = super().collect(seconds)
        if self._started is not None and not self._tasks:
            self._parallel, self.name, self.latency = self._started, self._started.name, self._started.latency
        return replies

    def close(self) -> None:
        super().close()
        if self._starter is not None:
            self._starter.join()
        if self._started is not None:
            self._started.close()

    def _start(self) -> None:
        """A model that cannot be sent to workers, or loaded there, simply stays here."""
        try:
            backend = clusters.local(self._job, None)
        except Exception:
            return
        backend.submit(-1, Task())
        while not (replies := backend.collect(1.0)):
            pass
        if replies[0][1].error is None:
            self._started = backend
        else:
            backend.close()
