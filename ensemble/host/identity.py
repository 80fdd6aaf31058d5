"""Which worker a model is running on, and the seed of the run that it is making.

A seed is a digest of the search's own seed, of the work that asked for the run, and of the parameters. So it is the
same wherever the run is made, and whether or not it is made ahead of its turn.
"""

import contextlib
import hashlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ensemble.records import Array

_SEEDS = 2**31 - 1  # They run from 1 to this, which any generator takes, and a Fortran integer holds.

# A run of the model: what asked for it, its parameters, and which repeat of those it is.
Run = tuple[tuple[int, ...], Array, int]


@dataclass(frozen=True)
class Identity:
    """What `worker` returns.

    Attributes:
        index: From 0. No two workers of a run have the same one at once; one that replaces another may inherit it.
        local_index: Likewise, among the workers on this machine.
        comm: With `ranks_per_worker`, the mpi4py communicator of this worker's own ranks. Otherwise None.
        seed: For this one run of the model, from 1 to 2³¹ − 1. Outside any, it is 0.
    """

    index: int = 0
    local_index: int = 0
    comm: Any = None
    seed: int = 0


class _State:
    of_process: Identity | None = None  # for the threads that a model starts
    of_thread = threading.local()  # A Dask worker may have several.
    run: Run | None = None  # likewise for the threads that a model starts
    asked = False
    ranks = 1


def worker() -> Identity:
    """Inside a model: which worker this is, so that it can choose its GPU or its scratch folder; and its seed.

    In a serial run, and outside any run, both indices are 0.
    """
    _State.asked = True
    return current()


def current() -> Identity:
    identity = getattr(_State.of_thread, "identity", None) or _State.of_process or Identity()
    return replace(identity, seed=_seed(*run)) if (run := current_run()) else identity


def current_run() -> Run | None:
    return getattr(_State.of_thread, "run", None) or _State.run


def set_run(run: Run | None) -> None:
    """Before each run of the model, and with None after the last."""
    _State.run = _State.of_thread.run = run


def _seed(origin: tuple[int, ...], p: Array, draw: int) -> int:
    digest = hashlib.blake2b(f"{[*map(int, origin), int(draw)]}".encode() + p.tobytes(), digest_size=8).digest()
    return 1 + int.from_bytes(digest) % _SEEDS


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
