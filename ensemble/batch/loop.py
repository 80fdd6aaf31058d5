"""The loop of `fit_each`: the pilot, and then a stack for each task. Each is journalled as it comes back."""

import contextlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.backends.base import Backend
from ensemble.backends.comparing.cross_check import CrossCheck
from ensemble.backends.driver import Job
from ensemble.backends.worker import Reply, Task
from ensemble.batch import pilot
from ensemble.batch.appraisal import WORDS
from ensemble.batch.descent import EXACT, sum_of_squares
from ensemble.batch.fitter import WORST, Errand, Fitter, Lessons
from ensemble.batch.sources import Source
from ensemble.engine.method import Method, Settings
from ensemble.errors import InputError
from ensemble.host.signals import Shield
from ensemble.problem.sets import label_text
from ensemble.records import Array, Table, length, take, widened
from ensemble.results.each import Fits
from ensemble.run import session
from ensemble.run.progress import Display, bar_part, clock_part
from ensemble.run.recording import file_groups, resume
from ensemble.run.recording.keeper import Keeper
from ensemble.run.recording.recorder import Recorder
from ensemble.run.request import Request
from ensemble.store import codec
from ensemble.store.contents import Contents

if TYPE_CHECKING:
    from ensemble.store.files import Writer

_WAIT = 0.2  # seconds between looks at the clock
_TASKS_EACH = 2  # that a worker has at once, so that it never waits for its next
_SAME_COST = 1e-6  # of a finished set, on a resume
# A stack's size follows from the data alone, since its sets learn from each other. These are tuned. Each pair is for a
# model that broadcasts, and for one that does not.
_MOST_VALUES = 2**19, 2**13  # in a stack
_LEAST_SETS = 512, 16
_STACKS = 8, 256  # that the sets are shared among, within those limits


@dataclass(frozen=True, kw_only=True)
class BatchShape(Settings):
    shape: list[int]


class FitEach(Method[BatchShape]):
    """It is not registered, since users do not choose it by name."""

    name = "each"
    seeks_best = False

    def __init__(self, source: Source, fitter: Fitter) -> None:
        super().__init__(BatchShape(shape=[*source.shape, source.length]))
        self.source = source
        self.fitter = fitter
        self.problem = fitter.objective.problem

    @property
    def user_function(self) -> Callable[..., Any]:
        return self.fitter


def lead(request: Request, job: Job, open_backend: Callable[[Job], Backend]) -> Fits:
    """In place of `session.lead`."""
    with session.opened(request) as (writer, recorded):
        contents = _opening(request)
        if recorded is not None:
            resume.check_same(request.output, recorded, contents, request.method)
        contents = recorded or contents
        _Loop(request, job, contents, writer, resumed=recorded is not None).complete(open_backend)
        return Fits(contents, request.output and request.output.resolve())


def _opening(request: Request) -> Contents:
    source = request.method.source
    contents = file_groups.opening(request.objective, request.method, session.seed_of(request))
    x = np.empty((0, len(request.method.fitter.space.names)))
    whole = np.empty(0, int)
    labels = {str(source.dimensions.index(name)): _stored(values) for name, values in source.labels.items()}
    contents.groups |= {
        "best": file_groups.best_group(request.objective, None, None, final=True),
        "minima": {"x": x, "cost": np.empty(0), "hits": whole},
        "fits": {
            "set": whole,
            "x": x,
            "errors": x,
            "cost": np.empty(0),
            "observations": whole,
            "doubt": np.empty(0, np.int8),
        },
        "sets": {"shape": np.array(source.shape), "dimensions": json.dumps(source.dimensions), "labels": labels},
        "doubts": {"reason": np.array([WORDS[doubt] for doubt in sorted(WORDS)], object)},
    }
    return contents


def _stored(labels: Array) -> Array:
    return labels if labels.dtype.kind in "fiu" else np.array([label_text(label) for label in labels], object)


class _Loop:
    def __init__(self, request: Request, job: Job, contents: Contents, writer: "Writer | None", resumed: bool) -> None:
        self._request = request
        self._job = job
        self._source: Source = request.method.source
        self._fitter: Fitter = request.method.fitter
        self._contents = contents
        self._resumed = resumed
        self._display = Display(request.progress)
        self._shield = Shield()
        self._recorder = Recorder(contents, writer, self._update, list)
        self._keeper = Keeper(request, self._recorder, writer, self._display, resumed)
        self._began = time.monotonic()
        self._earlier = float(contents.attributes["seconds"])
        self._done = self._done_before = length(contents.table("fits"))
        self._doubtful = int(np.count_nonzero(contents.table("fits")["doubt"]))
        self._backend: Backend | None = None
        self._stacks_began = 0.0  # seconds into this invocation

    def complete(self, open_backend: Callable[[Job], Backend]) -> None:
        with self._shield, contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            stack.callback(self._display.close)
            with self._keeper.keeping(lambda: self._done > 0):
                lessons = self._shield.exposed(self._lessons)
                self._keeper.is_proven = True
                size = int(self._contents.groups["lessons"]["stack"])
                if self._resumed:
                    self._shield.exposed(self._check_finished, lessons, size)
                    self._keeper.open()
                firsts = np.setdiff1d(np.arange(0, len(self._source), size), self._contents.table("fits")["set"])
                if firsts.size:
                    self._backend = stack.enter_context(
                        contextlib.closing(self._shield.exposed(open_backend, self._job))
                    )
                    centre = lessons.shapes[0]
                    check = stack.enter_context(
                        contextlib.closing(CrossCheck(self._job, self._backend, lambda: centre, True))
                    )
                    self._run(self._backend, check, lessons, firsts.tolist(), size)
                fits = self._contents.table("fits")
                order = np.argsort(fits["set"])
                for key in fits:  # one at a time, to spare the memory
                    fits[key] = fits[key][order]

    def _lessons(self) -> Lessons:
        groups = self._contents.groups
        if "lessons" in groups and self._contents.attributes["state_version"] == file_groups.STATE_VERSION:
            return codec.decode(groups["lessons"]["bytes"].tobytes())  # type: ignore[no-any-return]
        lessons = pilot.learn(self._fitter, self._source, self._contents.attributes["seed"], self._tell_of_pilot)
        size = groups["lessons"]["stack"] if "lessons" in groups else self._new_size(lessons)
        stored = {"bytes": np.frombuffer(codec.encode(lessons), np.uint8), "stack": size}
        update = {
            "replace": {"lessons": stored | {"usual": np.array(lessons.usual.middle)}},
            "attributes": {"state_version": file_groups.STATE_VERSION},
        }
        self._contents.apply(update) if self._resumed else self._recorder.journal(update)
        return lessons

    def _new_size(self, lessons: Lessons) -> int:
        kind = not lessons.traits.broadcasts
        return max(
            min(_MOST_VALUES[kind] // self._source.length, max(len(self._source) // _STACKS[kind], _LEAST_SETS[kind])),
            1,
        )

    def _run(self, backend: Backend, check: CrossCheck, lessons: Lessons, firsts: list[int], size: int) -> None:
        out: set[int] = set()  # A task's ticket is the number of its first set.
        self._stacks_began = self._elapsed
        firsts.reverse()
        while firsts or out:
            self._shield.deliver()
            check.tend(len(out))
            most = backend.workers * (_TASKS_EACH if backend.latency else 1) - check.reserved(math.inf)
            while firsts and len(out) < most:
                out.add(first := firsts.pop())
                stack = self._shield.exposed(self._source.read, first, min(first + size, len(self._source)), True)
                backend.submit(first, Task(errand=Errand(first, stack, lessons, self._contents.attributes["seed"])))
            replies = check.sift([]) or check.sift(backend.collect(_WAIT))
            for first, reply in replies:
                out.discard(first)
                if reply.answer is None:  # It was lost with its worker.
                    firsts.append(first)
                else:
                    self._take(reply)
            for error in filter(None, (reply.error for _, reply in replies)):
                raise error
            self._tick(backend, len(out), len(firsts), lessons)

    def _take(self, reply: Reply) -> None:
        fits = reply.answer["fits"]
        update: dict[str, Any] = {"append": {"fits": fits}}
        if "worst" in reply.answer:
            update["replace"] = {"worst": _worst_of([self._contents.groups.get("worst", {}), reply.answer["worst"]])}
        self._recorder.journal(update)
        self._done += length(fits)
        self._doubtful += int(np.count_nonzero(fits["doubt"]))

    def _tick(self, backend: Backend, busy: int, waiting: int, lessons: Lessons) -> None:
        self._recorder.tick()
        made = self._done - self._done_before
        left = (self._elapsed - self._stacks_began) * (len(self._source) - self._done) / made if made else None
        backend.expect(left or 0.0, lessons.shapes[0])
        backend.want(busy + waiting)
        while backend.news:
            self._display.note(backend.news.pop(0))
        if self._elapsed >= self._display.due:
            counts = f"sets {self._done:,}/{len(self._source):,}", f"doubtful {self._doubtful:,}"
            parts = [clock_part(self._elapsed, left), bar_part(self._done / len(self._source)), *counts]
            self._display.show_parts(self._elapsed, parts, min(busy, backend.workers), backend.workers)

    def _tell_of_pilot(self, searches: int) -> None:
        if self._elapsed >= self._display.due:
            self._display.show_parts(
                self._elapsed, [clock_part(self._elapsed, None), f"full searches {searches}"], 1, 1
            )

    def _check_finished(self, lessons: Lessons, size: int) -> None:
        """Every set that has been fitted must still have its cost, which tests both the data and the model."""
        fitter = self._fitter
        fits = self._contents.table("fits")
        order = np.argsort(fits["set"])
        for begin in np.flatnonzero(fits["set"][order] % size == 0).tolist():
            first = int(fits["set"][order[begin]])
            last = min(first + size, len(self._source))
            then = take(fits, order[begin : begin + last - first])
            sets, _ = fitter.prepared(self._source.read(first, last, ahead=True))
            rows = np.flatnonzero(np.isfinite(then["cost"]))
            own = sets.subset(rows)
            f = fitter.curves.values(fitter.space.coordinates(then["x"][rows]), own, lessons.traits)
            change = np.abs(fitter.misfit.cost(fitter.misfit.residuals(f, own)) - then["cost"][rows])
            is_other = sets.counts != then["observations"]
            is_other[rows] |= ~(change <= _SAME_COST * then["cost"][rows] + EXACT**0.5 * sum_of_squares(own))
            if is_other.any():
                raise InputError(
                    f"Cannot resume {self._request.output}: the data or the model have changed, first in set number "
                    f"{first + is_other.argmax():,}. Begin again, without resuming."
                )

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _update(self) -> dict[str, Any]:
        backend = self._backend
        reason = (
            "finished" if self._done == len(self._source) else "interrupted" if self._keeper.is_broken else "running"
        )
        attributes = {"reason": reason, "seconds": self._earlier + self._elapsed}
        return {
            "attributes": attributes
            | {"backend": backend.name if backend else "", "workers": backend.workers if backend else 0}
        }


def _worst_of(tables: list[Table]) -> Table:
    """Whatever the order in which they came."""
    tables = list(filter(None, tables))
    width = max(table["observed"].shape[1] for table in tables)
    both = {
        key: np.concatenate([t[key] if t[key].ndim < 2 else widened(t[key], width) for t in tables])
        for key in tables[0]
    }
    return take(both, np.lexsort((both["set"], -both["badness"]))[:WORST])
