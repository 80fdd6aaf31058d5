"""Which worker a model is running on."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Identity:
    """What `worker` returns.

    Attributes:
        index: From 0. No two workers of a run have the same one at once; one that replaces another may inherit it.
        local_index: Likewise, among the workers on this machine.
        comm: With `ranks_per_worker`, the mpi4py communicator of this worker's own ranks. Otherwise None.
    """

    index: int = 0
    local_index: int = 0
    comm: Any = None


class _State:
    of_process: Identity | None = None  # for the threads that a model starts
    of_thread = threading.local()  # A Dask worker may have several.
    asked = False
    ranks = 1


def worker() -> Identity:
    """Inside a model: which worker this is, so that it can choose its GPU or its scratch folder.

    In a serial run, and outside any run, both indices are 0.
    """
    _State.asked = True
    return current()


def current() -> Identity:
    return getattr(_State.of_thread, "identity", None) or _State.of_process or Identity()


def ranks() -> int:
    """How many this worker has. Unlike its communicator, that may be asked in a forked child."""
    return _State.ranks


def was_asked() -> bool:
    """Whether a model in this process has called `worker`."""
    return _State.asked


@contextlib.contextmanager
def assumed(identity: Identity, ranks: int = 1) -> Iterator[None]:
    before = getattr(_State.of_thread, "identity", None)
    first = _State.of_process is None
    _State.of_thread.identity = identity
    if first:
        _State.of_process = identity
        _State.ranks = ranks
    try:
        yield
    finally:
        _State.of_thread.identity = before
        if first:
            _State.of_process = None
            _State.ranks = 1
