"""Starting MPI, waiting on it, and keeping its ranks in step.

A blocking receive spins on a core in most MPI libraries, so every wait polls, with sleeps that grow.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ensemble.backends.mpi.launcher import launched
from ensemble.backends.worker import portable
from ensemble.errors import InputError

T = TypeVar("T")


def world() -> Any:
    launch = launched()
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:  # Under a foreign launcher, starting MPI may abort before a word is said.
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            "No MPI library could be loaded. Load your cluster's MPI module, or install one: "
            f"pip install 'ensemble-optimizer[mpich]'. ({str(error).splitlines()[0]})"
        ) from None
    vendor = MPI.get_vendor()[0]
    foreign = "OMPI_COMM_WORLD_SIZE" in os.environ and vendor != "Open MPI"
    if not MPI.Is_initialized() and not foreign:
        level = str(mpi4py.rc.thread_level) if mpi4py.rc.threads else "single"  # Its import has read the environment.
        MPI.Init_thread(getattr(MPI, f"THREAD_{level.upper()}", MPI.THREAD_MULTIPLE))
    if not MPI.Is_initialized() or (MPI.COMM_WORLD.size == 1 and launch.size > 1):
        count = f"{launch.size} " if launch.exact else ""
        raise InputError(
            f"Each of the {count}ranks believes that it is alone: mpi4py has loaded {vendor}, and the "
            "launcher is another library's. Use the matching mpirun (the mpich wheel's is beside python), "
            "uninstall the mpich wheel, or give srun the right --mpi option."
        )
    return MPI.COMM_WORLD


def alone() -> Any:
    """The communicator of this process by itself."""
    world()
    return sys.modules["mpi4py.MPI"].COMM_SELF


def poll(ready: Callable[[], T], seconds: float = float("inf")) -> T:
    began = time.monotonic()
    while not (found := ready()) and (waited := time.monotonic() - began) < seconds:
        time.sleep(min(max(waited / 10, 1e-4), 5e-3))
    return found


def agree(comm: Any, prepare: Callable[[], T]) -> T:
    """Runs `prepare` on every rank. If it fails on any, all raise the lowest such rank's error."""
    value = None
    error = None
    try:
        value = prepare()
    except (Exception, SystemExit) as caught:
        error = portable(caught, f"rank {comm.rank}")
    poll(comm.Ibarrier().Test)
    errors = comm.allgather(error)
    for rank, error in enumerate(errors):
        if error is not None:
            raise shared(error if all(errors) else type(error)(f"On rank {rank}: {error}"))
    return value  # type: ignore[return-value]


def from_first(comm: Any, value: T) -> T:
    """Rank 0's, which may exceed 2 GB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm).bcast(value)  # type: ignore[no-any-return]


def shared(error: BaseException) -> BaseException:
    error.on_every_rank = True  # type: ignore[attr-defined]
    return error
