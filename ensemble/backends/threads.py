"""One BLAS thread for each worker, unless the user has set otherwise. Rounding depends on the count."""

import functools
import os
import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ensemble.host import processes

with processes.environment_kept():  # Importing it sets a variable.
    from threadpoolctl import ThreadpoolController

VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"

_set_here: set[str] = set()  # those of them that a run has set, for its own time


def chosen_by_user() -> dict[str, str]:
    return {name: os.environ[name] for name in VARIABLES if os.environ.get(name) and name not in _set_here}


def blas_threads() -> int:
    """The count for this run, which every worker is told."""
    chosen = chosen_by_user()
    for name in *VARIABLES[1:], VARIABLES[0]:
        if (first := chosen.get(name, "").split(",")[0].strip()).isdigit() and int(first) > 0:
            return int(first)
    return 1


@functools.lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and they change only when something is imported."""
    return ThreadpoolController()


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """OpenMP keeps a count for each thread of the process, and BLAS one for them all.

    threadpoolctl lets only one thread change the latter, until that leaves its outermost `with`.
    """
    of_this_thread = _controller(len(sys.modules)).select(user_api="openmp")
    with (
        of_this_thread.limit(limits=None if chosen_by_user() else threads),
        processes.changed(functools.partial(_shared, threads)),
    ):
        yield


@contextmanager
def _shared(threads: int) -> Iterator[None]:
    """The environment is set too, for libraries that the model loads later, and programs that it starts."""
    unset = [] if chosen_by_user() else [name for name in VARIABLES if name not in os.environ]
    _set_here.update(unset)
    os.environ.update(dict.fromkeys(unset, str(threads)))
    limiter = _controller(len(sys.modules)).select(user_api="blas").limit(limits=threads)
    yield  # Another thread may go on from here.
    limiter.restore_original_limits()
    for name in unset:
        os.environ.pop(name, None)
    _set_here.difference_update(unset)


def placement() -> tuple[str, list[int]]:
    """This machine, and the cores that this process may use."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return socket.gethostname(), sorted(cores)


def crowding(placements: list[tuple[str, list[int]]]) -> str | None:
    """A warning, if several workers are pinned to the same single core."""
    pinned = Counter((host, cores[0]) for host, cores in placements if len(cores) == 1)
    for (host, core), count in pinned.most_common(1):
        if count > 1:
            return (
                f"{count} workers on {host} are pinned to core {core}, so they take turns. Ask for more "
                "cores, or lift the binding (mpirun --bind-to none, srun --cpu-bind=none)."
            )
    return None
