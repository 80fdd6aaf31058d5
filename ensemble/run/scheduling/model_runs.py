"""The queue of single model runs that workers draw from, and the outputs that are waiting to be used.

A leg that is stepped in the coordinator's process puts its points here. A point that has been run already, because it
was speculative, or asked for under an earlier speculation, or before a kill, is answered at once. An output is the same
whenever it was made, so none of this changes a result.
"""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ensemble.engine.calls import Call, Failure, Output
from ensemble.engine.leg import Key
from ensemble.records import Array, record

_MOST_SPARE_BYTES = 1 << 27  # of outputs that may never be wanted again; they are rewritten with the file
_ENTRY_BYTES = 500  # roughly what Python adds to each
_SMALL_BYTES = 1_000_000  # of an output that is kept however quickly it was made
_MOST_BYTES_A_SECOND = 10_000_000  # of model time: a tenth of what a slow disk takes in

Name = tuple[str, bytes, int]  # the kind of call, its points, and how often the same step has asked for them before


@record("model-run")
class FinishedRun:
    """A model run, as the journal keeps it."""

    owner: Key
    name: Name
    values: Array | None
    failures: list[tuple[int, str, str, bool]]  # the row, and the fields of its `Failure`


@dataclass(eq=False)
class ModelRun:
    """The model at one point. For a vectorized model it is a whole call, whose bits may depend on its rows."""

    owner: Key  # the work that it is for
    name: Name
    call: Call | None  # None if it was read from the journal
    output: Output | None = None
    seconds: float = 0.0
    worker: str = ""
    started: bool = False
    demanded: bool = False  # It was asked for, and not only speculative.
    broke: bool = False  # It ended a task with an error, and is not run ahead again.
    requests: list["Order"] = field(default_factory=list)  # that wait for it

    @property
    def output_bytes(self) -> int:
        return 0 if self.output is None or self.output.values is None else self.output.values.nbytes

    @property
    def bulky(self) -> bool:
        """Its output is too large, for the time that it took to make, to be worth journalling or keeping once used."""
        most = max(_SMALL_BYTES, _MOST_BYTES_A_SECOND * self.seconds)
        return self.call is not None and self.output_bytes > most

    def finished(self) -> FinishedRun:
        assert self.output is not None
        failures = [(row, *failure) for row, failure in self.output.failures.items()]
        return FinishedRun(self.owner, self.name, self.output.values, failures)


@dataclass(eq=False)
class Order:
    """The model runs of one call. Those of a speculative one are made only as they reach the head of the queue."""

    unsent: Iterator[ModelRun]
    size: int  # in model runs
    on_complete: Callable[[], None] | None = None
    priority: float = 0.0  # the lowest goes first
    ahead: bool = True  # Its runs may never count.
    missing: int = 0
    withdrawn: bool = False


class RunQueue:
    ANYONE: Key = ()  # owns the runs of another release's search, until some leg asks for the same points

    def __init__(self, whole_calls: bool) -> None:
        self._whole_calls = whole_calls
        self._runs: dict[Key, dict[Name, ModelRun]] = {}  # by owner
        self._guesses: dict[Key, tuple[list[ModelRun], list[ModelRun]]] = {}  # of its last step, and of this one
        self._heaps: dict[bool, list[tuple[float, int, Order]]] = {False: [], True: []}  # by `ahead`
        self._order = itertools.count()
        self._spare: deque[tuple[ModelRun, int]] = deque()  # with their bytes, oldest first
        self._spare_bytes = 0

    def restore(self, old: FinishedRun) -> None:
        failures = {row: Failure(message, detail, fault) for row, message, detail, fault in old.failures}
        run = ModelRun(old.owner, old.name, None, Output(old.values, failures), started=True)
        self._runs.setdefault(old.owner, {})[old.name] = run

    # For the legs.

    def runs_for(self, owner: Key, call: Call, asked: dict[tuple[str, bytes], int]) -> Iterator[ModelRun]:
        """Those that answer a call. `asked` counts what the step has asked for, since a repeat is a run of its own."""
        for part in [call] if self._whole_calls else (call.only([i]) for i in range(len(call.p))):
            points = call.kind, part.p.tobytes()
            name = (*points, asked.get(points, 0))
            asked[points] = name[2] + 1
            known = self._runs.setdefault(owner, {})
            if name not in known:
                earlier = self._runs.get(self.ANYONE, {}).pop(name, None)
                known[name] = replace(earlier, owner=owner) if earlier else ModelRun(owner, name, part)
            yield known[name]

    def guesses_for(self, owner: Key, call: Call) -> Iterator[ModelRun]:
        for run in self.runs_for(owner, call, {}):
            self._guesses.setdefault(owner, ([], []))[1].append(run)
            yield run

    def push(self, request: Order) -> None:
        heapq.heappush(self._heaps[request.ahead], (request.priority, next(self._order), request))

    def after_use(self, run: ModelRun) -> ModelRun:
        """What a step must hold of a run until it ends. A bulky output is let go of at once."""
        if not run.bulky:
            return run
        self._remove(run)
        return replace(run, output=None)  # a copy, since another step may be waiting to use it

    def end_step(self, owner: Key, used: list[ModelRun], ahead: bool) -> None:
        """Lets go of what the step used, and of the wrong guesses of the step before.

        What a speculative leg used is kept while there is room, as the leg may be planned again with slight changes.
        """
        before, latest = self._guesses.pop(owner, ([], []))
        if latest:
            self._guesses[owner] = latest, []
        for run in set(before).difference(latest):
            if not run.demanded:
                self._remove(run)
        for run in used:
            if ahead:
                self._keep_spare(run)
            else:
                self._remove(run)

    def forget(self, owner: Key) -> None:
        self._runs.pop(owner, None)
        self._guesses.pop(owner, None)

    def keep_only(self, wanted: list[tuple[Key, Name]]) -> None:
        kept = set(wanted)
        self._runs = {
            owner: {name: run for name, run in runs.items() if (owner, name) in kept}
            for owner, runs in self._runs.items()
        }

    def finished(self) -> list[FinishedRun]:
        known = (run for runs in self._runs.values() for run in runs.values())
        return [run.finished() for run in known if run.output is not None and not run.bulky]

    # For the dispatcher.

    def first(self, ahead: bool) -> Order | None:
        """The most urgent request that may have runs to send. Without `ahead`, only one that is sure to count."""
        heads = []
        for heap in self._heaps.values() if ahead else [self._heaps[False]]:
            while heap and heap[0][2].withdrawn:
                heapq.heappop(heap)
            heads += heap[:1]
        return min(heads)[2] if heads else None

    def draw(self, request: Order, most: int) -> list[ModelRun]:
        """Starts some runs of the `first` request. There may prove to be none left."""
        runs = []
        for run in request.unsent:
            if not run.started and not (run.broke and request.ahead):
                run.started = True
                runs.append(run)
                if len(runs) >= most:
                    return runs
        heapq.heappop(self._heaps[request.ahead])
        return runs

    def fill(self, runs: list[ModelRun], output: Output, seconds: float, worker: str) -> None:
        """Shares out the output of the call that `joined` made of them."""
        for i, run in enumerate(runs):
            run.seconds = seconds / len(runs)
            run.worker = worker
            run.output = output
            if len(runs) > 1:
                values = None if output.values is None else output.values[i : i + 1]
                run.output = Output(values, {0: output.failures[i]} if i in output.failures else {})

    def announce(self, runs: list[ModelRun]) -> None:
        """Tells the requests that these runs complete."""
        for run in runs:
            requests = run.requests
            run.requests = []
            for request in requests:
                request.missing -= 1
                if not (request.missing or request.withdrawn) and request.on_complete is not None:
                    request.on_complete()

    def put_back(self, runs: list[ModelRun]) -> None:
        """Their task came back with no output."""
        for run in runs:
            run.started = False
            for request in run.requests:
                if not request.withdrawn:
                    self.push(Order(iter([run]), 1, priority=request.priority, ahead=request.ahead))

    def clear(self) -> None:
        """Nothing that is queued is wanted any more. The outputs stay."""
        for heap in self._heaps.values():
            heap.clear()

    def _remove(self, run: ModelRun) -> None:
        known = self._runs.get(run.owner, {})
        if known.get(run.name) is run:
            del known[run.name]
            if not known:
                del self._runs[run.owner]

    def _keep_spare(self, run: ModelRun) -> None:
        size = _ENTRY_BYTES + run.output_bytes
        self._spare.append((run, size))
        self._spare_bytes += size
        while self._spare_bytes > _MOST_SPARE_BYTES:
            oldest, size = self._spare.popleft()
            self._spare_bytes -= size
            self._remove(oldest)


def points_in(runs: list[ModelRun]) -> int:
    return sum(len(run.call.p) for run in runs if run.call is not None)


def joined(runs: list[ModelRun]) -> Call:
    """One call for some runs of one request."""
    calls = [run.call for run in runs if run.call is not None]
    if len(calls) == 1:
        return calls[0]
    draws = tuple(draw for call in calls for draw in call.draws or [0] * len(call.p))
    return calls[0]._replace(p=np.concatenate([call.p for call in calls]), draws=draws)
