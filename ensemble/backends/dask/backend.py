"""The Dask back end, on a client that is handed to it. A cluster of the user's is left as it was found."""

import asyncio
import contextlib
import math
import pickle
import queue
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import distributed
import numpy as np

from ensemble.backends import threads
from ensemble.backends.base import Backend, Stall, point_of
from ensemble.backends.dask import resident
from ensemble.backends.dask.owned import Owned
from ensemble.backends.dask.resident import Janitor, Resident, TicketedReply
from ensemble.backends.driver import Job
from ensemble.backends.parcels import shipping
from ensemble.backends.roster import Roster, machine_of
from ensemble.backends.worker import Reply, Task, WorkerId
from ensemble.errors import InputError, RunError
from ensemble.problem.objective import Objective

_PATIENCE = 60.0  # seconds without any worker, after there were some
_CRASH = "This is usually a model that crashes or runs out of memory. Set a timeout, and that is survived."
_ASK_SECONDS = 2  # the time limit of a request; without one, Dask retries a dead scheduler for half a minute
_COUNT_SECONDS = 1.0  # between counts of the workers,
_COUNT_SECONDS_WITH_NONE = 0.05  # and while there is none
_HOME_RUN = 2.0  # seconds; tuned: this process may be on a login node, where a long run is not welcome
# An adaptive cluster asks for a worker for every 5 s of waiting work, and takes an untimed task for 0.5 s.
_TOKENS_PER_WORKER = 10
_GROWTH = 2  # It is asked for at most so many times the workers that it has.


class _Out(NamedTuple):
    future: Any
    fetch: Any  # held, as the loop keeps only a weak reference
    task: Task
    since: float  # monotonic
    address: str | None  # of the only worker that may run it


def _answer(arrival: bytes | BaseException, task: Task, objective: Objective) -> TicketedReply:
    if isinstance(arrival, bytes):
        return pickle.loads(arrival)  # type: ignore[no-any-return]
    if isinstance(arrival, distributed.KilledWorker):
        point = point_of(task)
        work = "The same work" if point is None else f"The model run at {objective.describe(np.array(point))}"
        return TicketedReply(Reply(error=RunError(f"{work} has killed several Dask workers in turn. {_CRASH}")))
    if isinstance(arrival, asyncio.CancelledError | CancelledError | OSError):
        return TicketedReply(Reply())
    return TicketedReply(Reply(error=RunError(f"A Dask task failed: {type(arrival).__name__}: {arrival}")))


class Dask(Backend):
    """`release` is called at the end. It takes an `owned` cluster down."""

    name = "dask"
    latency = 0.01
    handling = 0.008

    def __init__(
        self, job: Job, client: Any, release: Callable[[], None] = lambda: None, owned: Owned | None = None
    ) -> None:
        self.news = []
        self.home_run = math.inf if owned and owned.is_local else _HOME_RUN
        self.copies_differ = not job.from_campaign  # A script may have set anything up.
        self._objective = job.objective
        self._client = client
        self._release = release
        self._owned = owned
        self._key = f"ensemble-{uuid.uuid4().hex[:12]}"
        self._out: dict[int, _Out] = {}  # by ticket, oldest first
        self._done: queue.SimpleQueue[tuple[int, bytes | BaseException]] = queue.SimpleQueue()
        self._roster = Roster()
        self._told: set[str] = set()
        self._tokens: list[Any] = []
        self._replies = 0
        self._counted = 0.0
        self._last_seen: float | None = None
        try:
            if client.status != "running":
                raise InputError(f"The Dask client is {client.status}. Pass one that is connected.")
            self._register(job)
            self._count()
        except BaseException:
            self.close()
            raise

    @property
    def workers(self) -> int:
        return len(self._roster.addresses)

    def members(self) -> list[WorkerId]:
        return list(self._roster.addresses)

    def placements(self) -> list[tuple[str, list[int]]]:
        try:
            return list(self._ask(self._client.run, threads.placement).values())
        except Exception:
            return []

    def submit(self, ticket: int, task: Task) -> None:
        self._send(ticket, task, None)

    def submit_to(self, member: WorkerId, ticket: int, task: Task) -> None:
        self._send(ticket, task, self._roster.addresses[member])

    def collect(self, seconds: float) -> list[tuple[int, Reply]]:
        arrivals = []
        with contextlib.suppress(queue.Empty):
            arrivals.append(self._done.get(timeout=seconds))
            while True:
                arrivals.append(self._done.get_nowait())
        self._check_scheduler()
        replies = [
            (ticket, self._take(_answer(arrival, out.task, self._objective)))
            for ticket, arrival in arrivals
            if (out := self._out.pop(ticket, None))
        ]
        if time.monotonic() - self._counted > (_COUNT_SECONDS if self.workers else _COUNT_SECONDS_WITH_NONE):
            self._count()
        return replies

    def want(self, workers: int) -> None:
        """An adaptive cluster grows with the scheduler's backlog, and ours is kept here, to be sent most urgent first.

        So it is stood for by tokens: tasks that ask for a resource that no worker has, and so never run.
        """
        cluster = self._client.cluster
        if self._owned or (cluster is not None and not getattr(cluster, "_adaptive", None)):
            return
        count = _TOKENS_PER_WORKER * min(workers, max(_GROWTH * self.workers, 1))
        del self._tokens[count:]
        if keys := [f"backlog-{uuid.uuid4().hex}" for _ in range(count - len(self._tokens))]:
            self._tokens += self._client.map(len, keys, key=keys, resources={self._key: 1})

    def stall(self, seconds: float) -> Stall | None:
        out = next(iter(self._out.values()), None)
        if out is None or (age := time.monotonic() - out.since) < seconds:
            return None
        try:
            processing = self._ask(self._client.processing)
            address = next(address for address, keys in processing.items() if out.future.key in keys)
            about = self._ask(self._client.scheduler.identity, **self._all_workers())["workers"][address]
        except Exception:
            return Stall(None, age, point_of(out.task), self._paused())
        age, point = self._read_heartbeats(address, about) or (age, point_of(out.task))
        return Stall(f"dask-{about['name']} ({machine_of(address)})", age, point, self._paused())

    def close(self) -> None:
        with contextlib.suppress(Exception):
            if self._client.status == "running" and not self._owned:
                self._ask(self._client.cancel, [*self._tokens, *(out.future for out in self._out.values())])
                self._ask(self._client.unregister_scheduler_plugin, self._key)
                self._ask(self._client.unregister_worker_plugin, self._key)
        for out in self._out.values():
            with contextlib.suppress(Exception):
                out.future.release()
        self._out.clear()
        self._tokens.clear()
        self._release()

    def _register(self, job: Job) -> None:
        try:
            shipment = shipping.pack(job)
        except shipping.Unpicklable as error:
            raise InputError(
                f"The model cannot be sent to Dask workers: {error}. "
                "Open files, locks and connections inside the model's function, or run it in serial or under MPI."
            ) from None
        memory = self._owned.memory if self._owned else None
        try:
            if not self._owned:
                self._client.register_plugin(Janitor(self._client.id, self._key), name=self._key)
            self._client.register_plugin(Resident(shipment, self._key, threads.blas_threads(), memory), name=self._key)
        except ImportError as error:
            raise InputError(f"Install Ensemble where the Dask scheduler and workers run: {error}.") from None

    def _send(self, ticket: int, task: Task, address: str | None) -> None:
        self._check_scheduler()
        message = pickle.dumps((task, self._roster.introductions))
        turn = {"priority": int(ticket < 0), "fifo_timeout": 0}  # The search's tasks queue among other users' own.
        future = self._client.submit(
            resident.serve, self._key, message, key=f"{self._key}-{ticket}", workers=address, **turn
        )
        fetch = asyncio.run_coroutine_threadsafe(self._fetch(ticket, future), self._client.loop.asyncio_loop)
        self._out[ticket] = _Out(future, fetch, task, time.monotonic(), address)

    def _take(self, answer: TicketedReply) -> Reply:
        if answer.seat is not None:
            self._replies += 1
            self._roster.introductions.pop(answer.address, None)
            answer.reply.member = WorkerId(answer.seat.index, machine_of(answer.address))
        elif answer.address and answer.address not in self._roster.identities:
            self._counted = 0.0
        if answer.news and answer.news not in self._told:
            self._told.add(answer.news)
            self.news.append(answer.news)
        self.copies_differ |= answer.by_value
        return answer.reply

    def _ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        async def request() -> Any:
            return await method(*arguments, **options)

        return self._client.sync(request, callback_timeout=_ASK_SECONDS)

    async def _fetch(self, ticket: int, future: Any) -> None:
        """On the client's own loop, so that a result that was lost with its worker holds nothing else up.

        To end it, release the future. Cancelled while it gathers, it would leave a task of Dask's to print a traceback.
        """
        try:
            self._done.put((ticket, await future))
        except (Exception, asyncio.CancelledError) as error:
            self._done.put((ticket, error))

    async def _introduce(self, newcomers: list[str]) -> None:
        """They may be given tasks that were sent before they joined, and that do not say who they are."""
        with contextlib.suppress(Exception):
            introductions = dict(self._roster.introductions)
            await self._client.run(resident.introduce, self._key, introductions, workers=newcomers)

    def _all_workers(self) -> dict[str, int]:
        """Dask's later versions describe only a few workers, unless they are asked for all."""
        return {"n_workers": -1} if "n_workers" in distributed.Scheduler.identity.__code__.co_varnames else {}

    def _read_heartbeats(self, address: str, about: dict[str, Any]) -> tuple[float, list[float]] | None:
        """A worker whose model holds the interpreter's lock cannot answer. Its nanny can, or this process if near."""
        identities = self._roster.identities.get(address, [])
        paths = [resident.heartbeat_of(about["local_directory"], self._key, who) for who in identities]
        if not (self._owned and self._owned.is_local):
            with contextlib.suppress(Exception):
                by = {"workers": [address], "nanny": bool(about.get("nanny"))}
                return self._ask(self._client.run, resident.longest_at, paths, **by)[address]  # type: ignore[no-any-return]
        return resident.longest_at(paths)

    def _paused(self) -> str:
        with contextlib.suppress(Exception):
            workers = self._ask(self._client.scheduler.identity, **self._all_workers())["workers"]
            if paused := sum(about.get("status") == "paused" for about in workers.values()):
                return f"Dask has paused {paused} of the workers for want of memory. Restart them, or give them more."
        return ""

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise RunError("The connection to the Dask scheduler was lost.")

    def _count(self) -> None:
        if self._owned:
            self.news += self._owned.tend(self._replies)
        now = self._counted = time.monotonic()
        with contextlib.suppress(Exception):
            newcomers = self._roster.update(self._ask(self._client.nthreads))
            if newcomers and self._out:
                asyncio.run_coroutine_threadsafe(self._introduce(newcomers), self._client.loop.asyncio_loop)
        for ticket, out in self._out.items():
            if out.address is not None and out.address not in self._roster.identities:
                out.future.release()
                self._done.put((ticket, CancelledError()))
        queued = hasattr(self._client.cluster, "job_cls") or getattr(self._client.cluster, "_adaptive", None)
        if self.workers:
            self._last_seen = now
        elif self._last_seen is not None and now - self._last_seen > _PATIENCE and not queued:
            raise RunError(f"Every Dask worker has died, and none has joined for {_PATIENCE:g} s. {_CRASH}")
