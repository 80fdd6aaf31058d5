"""The job as it lives on one Dask worker. As a plugin, it reaches each worker once, even one that joins late."""

import contextlib
import contextvars
import os
import pickle
import threading
from typing import Any, NamedTuple

import distributed
import psutil

from ensemble.backends import threads
from ensemble.backends.parcels.shipping import Shipment
from ensemble.backends.parcels.unpacking import Unpacked, unpack
from ensemble.backends.worker import Reply, Task, Worker, portable
from ensemble.engine.calls import Cancelled
from ensemble.errors import InputError
from ensemble.host import heartbeat, identity
from ensemble.host.identity import Identity

# A worker of ours is replaced between tasks, once it holds this share of its memory and has gained that share since its
# first task. Both are tuned, to leave room for a task below the 95% at which Dask kills it.
_FULL = 0.7
_LEAKED = 0.1
# A task waits so long for its worker to be told who it is; tuned, to several counts of the workers. If it were handed
# back at once, Dask would lose count of the workers that it has killed, and a crash would be repeated for ever.
_INTRODUCTION_SECONDS = 5.0


class TicketedReply(NamedTuple):
    reply: Reply
    address: str = ""  # of the worker
    seat: Identity | None = None  # None if the worker has not been told who it is, and so has done nothing
    news: str = ""
    by_value: bool = False  # The model's files could not be imported.


class _Seat(NamedTuple):
    """One thread's. Dask gives each task a new context, and a model's import may have set something in its own."""

    worker: Worker
    who: Identity
    context: contextvars.Context


class Resident(distributed.WorkerPlugin):
    """`memory` is given if the workers are ours: the bytes for each, where Dask has set no limit."""

    def __init__(self, shipment: Shipment, key: str, blas: int, memory: int | None) -> None:
        self.shipment: Shipment | None = shipment
        self.key = key
        self.blas = blas
        self.memory = memory

    def setup(self, worker: Any) -> None:
        self.host = worker
        self.place = f"dask-{worker.name}"
        self.identities: list[Identity] = []
        self.introduced = threading.Event()
        self.unpacked: Unpacked | None = None
        self.context = contextvars.Context()
        self.over = False
        self.seats: dict[int, _Seat] = {}  # by thread
        self.busy: set[int] = set()
        self.lock = threading.Lock()
        self.undo = contextlib.ExitStack()
        self.first_bytes = 0
        self.leaking = False
        if self.memory is not None:  # Dask would pause a worker that is nearly full, and a leak never drains.
            self.memory = worker.memory_manager.memory_limit or self.memory
            worker.memory_manager.memory_pause_fraction = False
            worker.memory_manager.memory_spill_fraction = False

    def teardown(self, worker: Any) -> None:
        self.over = True
        for thread in set(self.seats) - self.busy:
            self.seats[thread].worker.close()
        self.undo.close()

    def introduce(self, introductions: dict[str, list[Identity]]) -> None:
        self.identities = self.identities or introductions.get(self.host.address, [])
        if self.identities:
            self.introduced.set()

    def run(self, task: Task, introductions: dict[str, list[Identity]]) -> TicketedReply:
        address = self.host.address
        self.introduce(introductions)
        if not self.introduced.wait(_INTRODUCTION_SECONDS):
            return TicketedReply(Reply(), address)
        if self.leaking:
            self._retire()
        thread = threading.get_ident()
        self.busy.add(thread)
        try:
            seat = self.seats.get(thread) or self._seat(thread)
            with identity.assumed(seat.who):
                reply = seat.context.run(seat.worker.serve, task)
            assert self.unpacked is not None
            return TicketedReply(reply, address, seat.who, self._news(), bool(self.unpacked.not_imported))
        except (Exception, SystemExit) as error:
            cause = f"The model could not be loaded on {self.place}: {type(error).__name__}: {error}"
            return TicketedReply(Reply(error=InputError(cause)), address)
        finally:
            self.busy.discard(thread)
            if self.over and thread in self.seats:
                self.seats[thread].worker.close()

    def _seat(self, thread: int) -> _Seat:
        with self.lock:
            who = self.identities[len(self.seats) % len(self.identities)]
            if self.unpacked is None:
                assert self.shipment is not None
                with identity.assumed(who):
                    self.unpacked = self.context.run(unpack, self.shipment, self.undo)
                self.shipment = None
                self.undo.enter_context(threads.limited(self.blas))
            path = heartbeat_of(self.host.local_directory, self.key, who)
            seat = _Seat(Worker(self.unpacked.job, self.place, self._check, path), who, self.context.copy())
            self.seats[thread] = seat
        return seat

    def _check(self) -> None:
        if self.over:
            raise Cancelled

    def _news(self) -> str:
        assert self.unpacked is not None
        if self.memory is not None and not self.unpacked.job.is_formula:
            held = self._bytes_held()
            self.first_bytes = self.first_bytes or held
            self.leaking = held > max(_FULL * self.memory, self.first_bytes + _LEAKED * self.memory)
        if self.leaking:
            return "The model's memory keeps growing. Each worker is restarted as it fills, and no work is lost."
        if self.unpacked.not_imported:
            return (
                f"The workers could not import the model's files ({self.unpacked.not_imported}). They were sent its "
                "functions and variables instead, without anything else that the files do on import."
            )
        return ""

    def _bytes_held(self) -> int:
        """With a timeout, the model is in a child."""
        assert self.unpacked is not None
        own = psutil.Process()
        held = 0
        for process in [own, *(own.children() if self.unpacked.job.timeout else [])]:
            with contextlib.suppress(psutil.Error):
                held = max(held, process.memory_info().rss)
        return held

    def _retire(self) -> None:
        """Closes the worker in good order, so that its task is not blamed. Its nanny, or the run, starts another."""
        self.host.loop.add_callback(self.host.close, nanny=False, executor_wait=False)
        threading.Event().wait()


class Janitor(distributed.SchedulerPlugin):
    """On the scheduler. If the run's process is killed, it takes the job off the workers, and then itself away."""

    def __init__(self, client: str, key: str) -> None:
        self.client = client
        self.key = key

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            scheduler.remove_plugin(self.key)
            if self.key in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.key)


def serve(key: str, message: bytes) -> bytes:
    """Tasks and replies go as bytes, which Dask neither searches for futures nor takes apart."""
    resident = distributed.get_worker().plugins.get(key)
    try:
        return pickle.dumps(TicketedReply(Reply()) if resident is None else resident.run(*pickle.loads(message)))
    except Exception as error:
        return pickle.dumps(TicketedReply(Reply(error=portable(error, "a Dask worker"))))


def introduce(key: str, introductions: dict[str, list[Identity]], dask_worker: Any) -> None:
    if resident := dask_worker.plugins.get(key):
        resident.introduce(introductions)


def heartbeat_of(folder: str, key: str, who: Identity) -> str:
    return os.path.join(folder, f"{key}-{who.index}.heartbeat")


def longest_at(paths: list[str]) -> tuple[float, list[float]] | None:
    """Of a worker's threads, the one that has been longest at its point."""
    return max(filter(None, map(heartbeat.read, paths)), default=None)
