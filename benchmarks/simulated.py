"""A cluster of any size on one core. The real run loop drives it, and the model really runs, but the clock is virtual.

Time is in rounds: the run's length over the mean length of one model run. The coordinator's own time is not counted;
`parallel.py` confirms the figures on real workers.
"""

import contextlib
import heapq
import itertools
import time
from typing import NamedTuple
from unittest import mock

import numpy as np

import ensemble as en
from ensemble.backends import choice
from ensemble.backends.base import Backend
from ensemble.backends.worker import Worker
from ensemble.run.recording import recorder

RUN = 60.0  # seconds, on average
SPREAD = 0.25  # of the logarithm of a run's length


class Found(BaseException):
    """Not an Exception, so that it passes through the handling of a model's failures."""


class Clock:
    def __init__(self, seed=0, spread=SPREAD):
        self.now = 0.0
        self.limit = np.inf  # The run is broken off after it.
        self.runs = 0
        self.lengths = np.random.default_rng(seed)
        self.spread = spread

    @property
    def rounds(self):
        return self.now / RUN

    def slowed(self, model):
        def slow(p):
            points = len(np.atleast_2d(p))
            self.runs += points
            self.now += points * RUN * self.lengths.lognormal(-(self.spread**2) / 2, self.spread)
            return model(p)

        return slow


class Simulated(Backend):
    name = "simulated"
    latency = 0.001

    def __init__(self, job, size, clock):
        self.worker = Worker(job, "worker")
        self.size = size
        self.clock = clock
        self.due = []
        self.order = itertools.count()

    @property
    def workers(self):
        return self.size

    def submit(self, ticket, task):
        began = self.clock.now
        reply = self.worker.serve(task)
        heapq.heappush(self.due, (self.clock.now, next(self.order), ticket, reply))
        self.clock.now = began

    def collect(self, seconds):
        replies = []
        self.clock.now = self.due[0][0] if self.due else self.clock.now + seconds
        while self.due and self.due[0][0] == self.clock.now:
            replies.append(heapq.heappop(self.due)[2:])
        if self.clock.now > self.clock.limit:
            raise Found
        return replies


@contextlib.contextmanager
def cluster(workers, clock):
    """Within it, every run is on so many simulated workers, whatever back end it asks for."""
    with (
        mock.patch.object(choice, "opener", lambda *_: lambda job: Simulated(job, workers, clock)),
        mock.patch.object(time, "monotonic", lambda: clock.now),
        mock.patch.multiple(recorder, _FLUSH=100 * RUN, _SOONEST_FOLD=100 * RUN),  # or they would follow every run
        contextlib.suppress(Found),
    ):
        yield


class Timed(NamedTuple):
    to_best: float  # rounds until the target was first met; infinite if it never was
    to_stop: float
    runs: int  # of the model
    result: en.Result | None


def simulate(case, workers, seed, method="auto", stop=None, spread=SPREAD, to_stop=True, start=None):
    clock = Clock(seed, spread)
    found = [np.inf]

    def residuals(p):
        r = case.residuals(p)
        if r @ r <= case.target:
            found[0] = min(found[0], clock.now)
            clock.limit = np.inf if to_stop else found[0]
        return r

    starts = [None] * case.n if start is None else start
    parameters = [en.Parameter(f"p{i}", *case.bounds[i], start=starts[i]) for i in range(case.n)]
    problem = en.Problem(parameters, residuals=clock.slowed(residuals))
    result = None
    with cluster(workers, clock):
        result = en.solve(problem, method, seed=seed, stop=stop or en.Stop(), progress=False)
    return Timed(found[0] / RUN, clock.rounds, clock.runs, result)
