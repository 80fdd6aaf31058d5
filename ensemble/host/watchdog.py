"""Giving up a model run that would never end, where the user has set no `timeout`.

A wild draw can make an ODE so stiff that its solver takes years. So a thread looks at the model run in progress a few
times a second. Once that has used far more processor time than is usual, an exception is raised inside it.

The first such run is waited for long, so that a model which is only slow in places loses no point. But a search may
draw hundreds from a region that never ends. So the j-th gets 1/j^1.5 of that patience, and all of them together under
three times it. A point is never given up before it has had many times as long as the nearest one that ended, so a
descent can still go where the model is slow. The coordinator doubts a fit beside which any were given up.

Processor time is what counts, so a model that waits for a file, a licence or another program is never given up, and a
busy machine changes little. The exception arrives between two lines of Python, so compiled code that never calls back
cannot be stopped. That takes a `timeout`. No signal is used, and SIGALRM is left to the user.
"""

import math
import statistics
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import GIVEN_UP
from ensemble.host.processes import raise_in
from ensemble.records import TINY, Array

_PATIENCE = 1000, 10.0  # for the first point that is given up: times the usual run, and the least in seconds
_DECAY = 1.5  # the power of the number of such points by which that is divided; above 1, their sum is finite
_TIMES_THE_NEAREST = 10  # tuned: a descent's step seldom changes the model's time by more
_LEAST_SECONDS = 0.02  # a few of Python's turns between threads
_SLOWEST_MEDIAN = 1.0  # seconds; a slower model is never given up
_FEW_RUNS = 100  # Among fewer, many may be wild, and the quickest stands in for the median.
_LOOK = 0.1  # seconds,
_KEEN_LOOK = 0.005  # and once a point has been given up
_MEMORY = 200  # model runs, whose points and times are kept
_MOST_VALUES = 1000  # of each such point, which are enough to tell near from far
_TIMED_ONE_IN = 16  # after those: reading the clock takes as long as a very quick model
_NEAR_START = 1e-2  # of a value; the start's difference points are as much the user's as the start is


class GivenUp(Exception):
    """In place of the model's output."""


class _Stop(BaseException):
    """Raised inside the model, where `except Exception` does not catch it."""


class _Run:
    __slots__ = ("kind", "p", "thread")

    def __init__(self, kind: str, p: Array, thread: int) -> None:
        self.kind = kind
        self.p = p
        self.thread = thread


class _Ended(NamedTuple):
    p: Array  # one point
    seconds: float


class Watchdog:
    """It serves one worker. `start` is the user's, with NaN for the parameters that have none."""

    def __init__(self, start: Array) -> None:
        self._start = start
        self._ended: dict[str, deque[_Ended]] = defaultdict(lambda: deque(maxlen=_MEMORY))  # by kind of call
        self._slow: deque[_Ended] = deque(maxlen=_MEMORY)  # those that quick ones must not push out of the memory
        self._given_up = 0
        self._calls = 0
        self._run: _Run | None = None
        self._stopping = False
        self._message = ""
        self._lock = threading.Lock()
        self._closed = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._watch, name="ensemble-watchdog", daemon=True).start()

    def call(self, kind: str, function: Callable[[Array], Any], p: Array) -> Any:
        """`p` is one point, or the rows of a vectorised call."""
        self._calls += 1
        timed = self._calls <= _MEMORY or self._calls % _TIMED_ONE_IN == 0 or self._given_up > 0
        began = time.thread_time() if timed else 0.0
        try:
            try:
                self._run = _Run(kind, p, threading.get_ident())
                returned = function(p)
            finally:
                self._run = None
                if self._stopping:  # The exception may be on its way, and must not arrive later.
                    with self._lock:
                        raise_in(threading.get_ident(), None)
                        self._stopping = False
                    raise _Stop  # If the model has swallowed it, what it gives instead is not its output.
        except _Stop:
            self._run = None
            self._given_up += 1
            raise GivenUp(self._message) from None
        if timed:
            seconds = time.thread_time() - began
            ended = _Ended(_sampled(p), seconds) if p.ndim == 1 else _Ended(_sampled(p[0]), seconds / len(p))
            self._ended[kind].append(ended)
            if ended.seconds * _TIMES_THE_NEAREST > _LEAST_SECONDS:
                self._slow.append(ended)
        return returned

    def close(self) -> None:
        self._closed.set()

    def _watch(self) -> None:
        """A long pause between two looks counts as a short one, since it may be the garbage collector's."""
        seen = None
        last = used = 0.0
        allowed = None
        while not self._closed.wait(look := _KEEN_LOOK if self._given_up else _LOOK):
            run = self._run
            if run is None:
                continue
            now = _processor_time(run.thread)
            if run is not seen:
                seen = run
                used = 0.0
                allowed = None
            else:
                used += min(now - last, look + sys.getswitchinterval())
                if used >= (allowed := allowed or self._allowed(run)):
                    self._stop(run, f"{GIVEN_UP} after {used:.2g} s of processor time")
            last = now

    def _allowed(self, run: _Run) -> float:
        """In seconds. A worker's first run may be compiling the model, and is never given up."""
        ended = list(self._ended[run.kind])
        seconds = [one.seconds for one in ended]
        if not ended or self._is_start(run.p) or statistics.median_low(seconds) > _SLOWEST_MEDIAN:
            return math.inf
        usual = min(seconds) if len(seconds) < _FEW_RUNS else statistics.median_low(seconds)
        rows = np.atleast_2d(run.p)
        times, least = _PATIENCE
        patience = max(times * usual * len(rows), least) / (1 + self._given_up) ** _DECAY
        nearest = _nearest(rows[0], [*ended, *self._slow])
        return max(patience, _TIMES_THE_NEAREST * nearest.seconds * len(rows), _LEAST_SECONDS)

    def _is_start(self, p: Array) -> bool:
        given = np.isfinite(self._start)
        near = np.isclose(p[..., given], self._start[given], rtol=_NEAR_START, atol=0)
        return bool(given.any() and near.all(axis=-1).any())

    def _stop(self, run: _Run, message: str) -> None:
        """It is tried again at each look, in case the model has swallowed the exception."""
        with self._lock:
            self._message = message
            self._stopping = True
            if self._run is run:
                raise_in(run.thread, _Stop)
            else:
                self._stopping = False


def _sampled(p: Array) -> Array:
    return p[:: 1 + p.size // _MOST_VALUES].copy()


def _nearest(p: Array, ended: list[_Ended]) -> _Ended:
    """By the relative differences of the values, since their units are not known."""
    p = _sampled(p)
    others = np.array([one.p for one in ended])
    with np.errstate(all="ignore"):
        shares = (others - p) / np.maximum(np.abs(others) + np.abs(p), TINY)
    return ended[int(np.vecdot(shares, shares).argmin())]


def _processor_time(thread: int) -> float:
    """Of that thread where the system tells it, as Linux does. Elsewhere, of the whole process."""
    try:
        return time.clock_gettime(time.pthread_getcpuclockid(thread))
    except (AttributeError, OSError):
        return time.process_time()
