"""Keeping a batch queue's jobs coming: one that has ended, as at its time limit, is replaced.

A job has ended if none of its workers is connected, and the queue no longer lists it. Where the queue cannot say, a job
that has had workers is given time for its nannies to restart them.
"""

import re
import subprocess
import threading
import time
from dataclasses import dataclass
from typing import Any

from ensemble.backends.dask.owned import Owned
from ensemble.errors import RunError

# By queue: the command that asks after a job, and what it prints of one that is over.
_STATUS = {
    "slurm": (["squeue", "--noheader", "--job"], r"Invalid job id|\A\s*(CLUSTER: \S+\s*)?\Z"),
    "pbs": (["qstat"], r"Unknown Job|has finished|\s[CF]\s+\S+\s*\Z"),
    "sge": (["qstat", "-j"], r"do not exist"),
    "lsf": (["bjobs", "-noheader"], r"is not found|\s(DONE|EXIT)\s"),
}
# In seconds, all tuned.
_LOOK = 1.0
_FIRST_ASK = 5.0  # The queue is asked after a job that has had no worker for so long, and then twice as long each time,
_LONGEST_ASK = 60.0  # up to this, since it serves everybody.
_TIME_TO_ANSWER = 10.0
_TIME_TO_RESTART = 20.0  # if the queue cannot say
_TIME_TO_RESTART_IF_LISTED = 300.0
_MOST_FRUITLESS = 3  # times the number of jobs may end, one after another, with no model run finished


@dataclass
class _Watch:
    seen: float  # monotonic: when the job last had a worker, or was submitted
    had_workers: bool = False
    asked: float = 0.0
    ended: bool | None = None  # by the queue's last answer


class QueueKeeper(Owned):
    """It has a thread of its own, since a queue may be slow to answer."""

    def __init__(self, cluster: Any, kind: str, hint: str) -> None:
        self._cluster = cluster
        self._kind = kind
        self._hint = hint  # where to look, if jobs fail
        self._jobs = len(cluster.workers)
        self._watches: dict[str, _Watch] = {}  # by the job's name
        self._replies = 0
        self._fruitless: list[bool] = []  # whether each had workers, of the jobs that have ended since the last reply
        self._news: list[str] = []
        self._error: RunError | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def tend(self, replies: int) -> list[str]:
        if self._error is not None:
            raise self._error
        if replies > self._replies:
            self._replies = replies
            self._fruitless = []
        return [self._news.pop(0) for _ in range(len(self._news))]

    def close(self) -> None:
        self._closed.set()
        self._thread.join(_TIME_TO_ANSWER)

    def _keep(self) -> None:
        try:
            while not self._closed.wait(_LOOK):
                names = [str(worker.name) for worker in list(self._cluster.scheduler.workers.values())]
                connected = {*names, *(name.rpartition("-")[0] for name in names)}  # of a job with several
                for name, job in list(self._cluster.workers.items()):
                    if self._has_ended(name, [job.job_id, *job.place], name in connected) and not self._closed.is_set():
                        self._replace(name, job.job_id)
        except RunError as error:
            self._error = error
        except Exception as error:
            self._error = RunError(f"A {self._kind} job has ended, and another could not be submitted: {error}")

    def _has_ended(self, name: str, job: list[str], connected: bool) -> bool:
        """`job` holds the words that name it to the queue."""
        now = time.monotonic()
        watch = self._watches.setdefault(name, _Watch(now))
        if connected:
            self._watches[name] = _Watch(now, had_workers=True)
            return False
        absent = now - watch.seen
        if absent > _FIRST_ASK and now - watch.asked > min(absent / 2, _LONGEST_ASK):
            watch.asked = now
            watch.ended = self._ask(job)
        limit = _TIME_TO_RESTART if watch.ended is None else _TIME_TO_RESTART_IF_LISTED
        return bool(watch.ended) or (watch.had_workers and absent > limit)

    def _ask(self, job: list[str]) -> bool | None:
        """Whether the job is over. None if the queue cannot say."""
        command, over = _STATUS[self._kind]
        try:
            done = subprocess.run(
                [*command, *job], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_TIME_TO_ANSWER
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
        printed = done.stdout + done.stderr
        if done.returncode and not printed.strip():
            return None
        return True if re.search(over, printed) else None if done.returncode else False

    def _replace(self, name: str, job_id: str) -> None:
        self._fruitless.append(self._watches.pop(name).had_workers)
        if (count := len(self._fruitless)) >= _MOST_FRUITLESS * self._jobs:
            if any(self._fruitless):
                raise RunError(
                    f"{count} {self._kind} jobs have ended with no model run finished. Ask for more walltime."
                )
            raise RunError(f"{count} {self._kind} jobs have ended before any worker connected. {self._hint}")
        self._news.append(f"The {self._kind} job {job_id} has ended. Submitting another.")
        self._cluster.sync(self._cluster.scale_down, [name])  # This cancels it, in case it lingers.
        submit(self._cluster, jobs=self._jobs)


def submit(cluster: Any, **size: int) -> None:
    cluster.scale(**size)
    # Without this, a refused job would only be logged, and waited for. Dask has no public way to ask.
    cluster.sync(cluster._correct_state)  # noqa: SLF001
