"""The workers of one invocation, as its loop sees them: they are compared with each other, waited for, and watched."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator

from ensemble.backends import threads
from ensemble.backends.comparing.cross_check import CrossCheck
from ensemble.backends.worker import Reply, Task
from ensemble.engine.calls import Call, Output
from ensemble.host.signals import Shield
from ensemble.records import Array
from ensemble.run.progress import Display
from ensemble.run.scheduling.activity import Activity
from ensemble.run.scheduling.advice import Adviser
from ensemble.run.scheduling.dispatch import Dispatcher

EXPECT_AFTER = 2  # seconds; a run that has lasted so long is taken to last twice as long again,
_MODEL_SHARE = 0.7  # and workers would help it if this share of its time is the model's
_WAIT = 0.2  # seconds between looks at the clock


class Crew:
    """It exists before the back end does. `earlier` holds the seconds of the run's former invocations."""

    dispatcher: Dispatcher  # once the back end has started
    cross_check: CrossCheck  # while `compared`

    def __init__(self, progress: bool | None, names: list[str], has_timeout: bool, earlier: float) -> None:
        self.display = Display(progress)
        self.shield = Shield()
        self.adviser = Adviser(self.display, names, has_timeout)
        self.activity = Activity()
        self.began = time.monotonic()
        self._earlier = earlier
        self._tickets_aside = itertools.count(-1, -1)

    @property
    def elapsed(self) -> float:
        """In this invocation."""
        return time.monotonic() - self.began

    @property
    def seconds(self) -> float:
        """In all of them."""
        return float(self._earlier + self.elapsed)

    def run_aside(self, calls: list[Call]) -> list[Output]:
        """Before the work itself begins, and not counted."""
        backend = self.dispatcher.backend
        outputs: dict[int, Output] = {}
        out: dict[int, int] = {}  # the calls' places, by ticket
        while len(outputs) < len(calls):
            for place in sorted(set(range(len(calls))) - outputs.keys() - set(out.values())):
                out[ticket := next(self._tickets_aside)] = place
                call = calls[place]
                backend.submit(ticket, Task(call=call._replace(origin=call.origin or (ticket,))))
            self.adviser.look_for_stall(backend)
            for ticket, reply in self._collect():
                if reply.error is not None:
                    raise reply.error
                place = out.pop(ticket)
                if reply.output is not None:
                    outputs[place] = reply.output
        return [outputs[place] for place in range(len(calls))]

    @contextlib.contextmanager
    def compared(self, centre: Callable[[], Array], resumed: bool) -> Iterator[None]:
        """The work goes within it. `centre` gives the point where the model is likeliest to work."""
        backend = self.dispatcher.backend
        if warning := threads.crowding(backend.placements()):
            self.display.note(warning, always=True)
        self.cross_check = CrossCheck(self.dispatcher.job, backend, centre, resumed)
        with contextlib.closing(self.cross_check), self.cross_check.explaining():
            yield

    def compare_workers(self) -> None:
        self.shield.deliver()
        self.cross_check.tend(self.dispatcher.unanswered)
        self.dispatcher.reserved = self.cross_check.reserved(self.dispatcher.waiting_since)

    def await_verdict(self) -> None:
        """Short work may end before its workers have been compared."""
        if time.monotonic() >= self.dispatcher.backend.deadline:
            self.cross_check.waive()
        elif not self.cross_check.settled:
            self.receive()

    def receive(self) -> None:
        dispatcher = self.dispatcher
        backend = dispatcher.backend
        backend.usual = dispatcher.timing.run_seconds if dispatcher.timing.runs else self.cross_check.usual
        self.adviser.look_for_stall(backend)
        replies = self.cross_check.sift([]) or self.cross_check.sift(self._collect())
        for _, reply in replies:
            if reply.seconds:
                self.activity.add(reply.worker, reply.seconds, self.seconds)
        dispatcher.receive(replies)

    def size_up(self, seconds_left: float, demand: int, centre: Callable[[], Array]) -> None:
        """Tells a back end that can grow how much work is left, and passes its news on."""
        dispatcher = self.dispatcher
        backend = dispatcher.backend
        elapsed = self.elapsed
        if elapsed > EXPECT_AFTER and seconds_left > 0 and dispatcher.timing.work_seconds > _MODEL_SHARE * elapsed:
            backend.expect(min(seconds_left, dispatcher.until - time.monotonic()), centre())
        if elapsed > EXPECT_AFTER or not backend.workers:
            backend.want(demand)
        while backend.news:
            self.display.note(backend.news.pop(0))

    def _collect(self) -> list[tuple[int, Reply]]:
        self.shield.deliver()
        return self.dispatcher.backend.collect(_WAIT)
