"""From what the user asked for to a back end."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.backends.base import Backend, Serial
from ensemble.backends.dask import clusters, jobqueue
from ensemble.backends.driver import Job
from ensemble.backends.mpi.launcher import launched
from ensemble.backends.mpi.world import world
from ensemble.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from ensemble.backends.mpi.team import Team


@dataclass(frozen=True)
class Scheduler:
    """A Dask scheduler's address or file."""

    place: str


@dataclass(frozen=True)
class BatchQueue:
    """A file of dask-jobqueue settings."""

    path: Path


def _is_instance(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def communicator(backend: Any) -> Any:
    """The MPI communicator that `backend` means, or None."""
    if _is_instance(backend, "mpi4py.MPI", "Comm"):
        return backend
    launch = launched()
    if backend == "mpi" or (backend == "auto" and launch.size > 1):
        return world()
    if backend == "auto" and not launch.exact:
        with contextlib.suppress(InputError):  # With no MPI library, any other ranks will say so.
            return world() if world().size > 1 else None
    return None


def team(comm: Any, ranks_per_worker: int | None) -> "contextlib.AbstractContextManager[Team | None]":
    """Within it, the ranks of `comm` have their places. There is no team without MPI."""
    if comm is not None:
        from ensemble.backends.mpi.team import formed

        return formed(comm, ranks_per_worker)
    if ranks_per_worker is not None and (size := check_count("ranks_per_worker", ranks_per_worker)) > 1:
        raise InputError(
            f"ranks_per_worker needs MPI. For two workers of {size} ranks, start the run with mpirun -n {2 * size + 1}"
            " (in Python, with backend='mpi')."
        )
    return contextlib.nullcontext()


def opener(backend: Any, workers: int | None) -> Callable[[Job], Backend]:
    """Checks the choice now, and returns what will start it. With MPI this serves only a lone rank."""
    if isinstance(backend, BatchQueue):
        workers = None if workers is None else check_count("workers", workers)
        return partial(jobqueue.queued, path=backend.path, workers=workers)
    if workers is not None:
        workers = check_count("workers", workers, most=clusters.MOST_LOCAL_WORKERS)
        if backend not in ("serial", "auto", "dask") or communicator(backend) is not None:
            raise InputError("workers sets the size of a local Dask cluster. MPI, a client or a scheduler has its own.")
    if communicator(backend) is not None:
        return _LoneRank
    if isinstance(backend, Scheduler):
        return partial(clusters.remote, scheduler=backend.place)
    if _is_instance(backend, "distributed", "Client"):
        from ensemble.backends.dask.backend import Dask

        if backend.asynchronous:
            raise InputError(
                "The Dask client is asynchronous, and a fit would block its event loop. Fit in a thread, as with "
                "asyncio.to_thread, and make a client there: Client(cluster.scheduler_address)."
            )
        return partial(Dask, client=backend)
    if not isinstance(backend, str):
        raise InputError(f"backend must be a name, a distributed.Client or an MPI communicator, not {backend!r}.")
    check_choice("back end", backend, ["serial", "dask", "mpi", "auto"])
    if backend == "dask" or (workers is not None and (backend, workers) != ("serial", 1)):
        return partial(clusters.local, workers=workers)
    if backend == "auto":
        from ensemble.backends.automatic import Automatic

        return Automatic
    return Serial


class _LoneRank(Serial):
    name = "mpi"
