"""Dask clusters that a run starts or connects to, and closes afterwards.

Local workers are started as programs of their own, not through `multiprocessing`, which would run the user's script
again in each of them unless it had a `__main__` guard.

On a login node anyone can reach loopback. So connections use TLS, with a key that workers are given through a pipe.
"""

import contextlib
import json
import logging
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ensemble.backends import threads
from ensemble.backends.base import Backend
from ensemble.backends.cores import cores
from ensemble.backends.dask.owned import Owned
from ensemble.backends.driver import Job
from ensemble.errors import InputError, RunError
from ensemble.host import processes

MOST_LOCAL_WORKERS = 1024
_START_SECONDS = 120

# Dask's monitors would keep an idle process busy, and its warnings about a worker's death repeat ours.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.work-stealing-interval": "1s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.large-graph-warning-threshold": "100GB",
}
# Dask serves its state over plain HTTP too, beside the dashboard.
NO_PAGES: dict[str, Any] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}


class _LocalCluster(Owned):
    """A scheduler in this process, on loopback, and worker processes that end when their standard input closes."""

    is_local = True

    def __init__(self, workers: int) -> None:
        self._undo = contextlib.ExitStack()
        self._folder = self._undo.enter_context(
            tempfile.TemporaryDirectory(prefix="ensemble-", ignore_cleanup_errors=True)
        )
        self._started = 0
        self._processes = [self._spawn() for _ in range(workers)]  # first, so that their imports overlap with ours
        try:
            self._connect(workers)
        except BaseException:
            self()
            raise

    def _connect(self, workers: int) -> None:
        import dask
        import distributed

        self.memory = distributed.system.MEMORY_LIMIT // workers
        self._security = distributed.Security.temporary()
        self._undo.enter_context(processes.changed(_silenced))
        settings = QUIET | NO_PAGES | {"temporary-directory": self._folder}
        self._undo.enter_context(processes.changed(lambda: dask.config.set(settings)))
        self._cluster = self._undo.enter_context(
            distributed.LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                protocol="tls",
                security=self._security,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
        )
        self.client = self._undo.enter_context(
            contextlib.closing(distributed.Client(self._cluster, security=self._security, set_as_default=False))
        )
        for process in self._processes:
            self._introduce(process)
        deadline = time.monotonic() + _START_SECONDS
        while len(self._cluster.scheduler.running) < workers:
            if time.monotonic() > deadline or any(process.poll() is not None for process in self._processes):
                raise RunError("The local Dask workers did not start.")
            time.sleep(0.01)

    def _spawn(self) -> "subprocess.Popen[bytes]":
        blas = {} if threads.chosen_by_user() else dict.fromkeys(threads.VARIABLES, "1")
        command = processes.python_calling("ensemble.backends.dask.local_worker")
        # Standard output is kept for results, so what a model prints goes to standard error.
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=2, env=os.environ | blas, **processes.apart())

    def _introduce(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin is not None
        settings = {"address": self._cluster.scheduler_address, "name": self._started, "folder": self._folder}
        settings |= {"cert": self._security.tls_worker_cert, "key": self._security.tls_worker_key}
        self._started += 1
        with contextlib.suppress(OSError):
            process.stdin.write(json.dumps(settings).encode() + b"\n")
            process.stdin.flush()

    def tend(self, replies: int) -> list[str]:
        """Replaces workers that have died."""
        for i, process in enumerate(self._processes):
            if process.poll() is not None:
                processes.end(process)
                self._processes[i] = self._spawn()
                self._introduce(self._processes[i])
        return []

    def __call__(self) -> None:
        for process in self._processes:
            if process.poll() is None:
                processes.kill_descendants(process.pid)
            processes.end(process)
        with contextlib.suppress(Exception):
            self._undo.close()


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    yield
    logger.setLevel(level)


def local(job: Job, workers: int | None) -> Backend:
    cluster = _LocalCluster(workers or cores())
    from ensemble.backends.dask.backend import Dask

    return Dask(job, cluster.client, cluster, cluster)


def remote(job: Job, scheduler: str) -> Backend:
    """A running scheduler, by its address or its scheduler file."""
    import distributed

    from ensemble.backends.dask.backend import Dask

    where: dict[str, Any] = {"address": scheduler}
    if Path(scheduler).is_file():
        where = {"scheduler_file": scheduler}
    elif ":" not in scheduler:
        raise InputError(f"'{scheduler}' is neither a scheduler file nor an address such as tcp://host:8786.")
    try:
        client = distributed.Client(**where, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {scheduler}: {error}") from None
    return Dask(job, client, lambda: client.close(timeout=2) if client.status == "running" else None)
