"""Making the model runs that compare the workers (`comparison.py`), beside the search's own.

The first rounds take only half of the workers, since a search begins with little to do. The search does not wait for
their verdict: a new run that fails it is thrown away. But a worker that joins later, or any worker of a resumed run,
could spoil a record that is worth keeping. So its replies are held back until it has passed.

Those runs are near the start, and a model may differ only elsewhere. So at the end, this process runs some points
of the search again (`run/same_model.py`).
"""

import contextlib
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble.backends.base import Backend
from ensemble.backends.comparing.comparison import HOME, Round, Rounds, Seen, Trial, WorkerComparison
from ensemble.backends.driver import Job
from ensemble.backends.worker import LONGEST_PAUSE, Reply, Task, Worker, WorkerId
from ensemble.engine.calls import Call, Output
from ensemble.errors import InputError
from ensemble.host import signals
from ensemble.numerics.differences import inward
from ensemble.problem.objective import Objective
from ensemble.records import Array

_FIRST_TICKET = -1_000_000  # They count down, so that Dask takes them first.
_OFFSET = 0.01, 0.05  # of each span; tuned: near enough to work where the centre does, and far enough to matter
_CONFIRMED = -1  # the number of the point that is being confirmed
_MOST_ASKED = 64  # workers, for their output there
_LOOK = 0.2  # seconds between looks for new workers, of which there may be thousands
_MOST_TRIES = 3  # of a worker that does not answer, and of centres at which the model does not work
# A round goes on without its stragglers after so many times its usual length, and so many seconds. Both are tuned.
_STRAGGLER_RUNS = 10
_STRAGGLER_SECONDS = 60.0

Replies = list[tuple[int, Reply]]


class _Out(NamedTuple):
    trial: Trial
    since: float  # monotonic


class CrossCheck:
    """`centre` gives the best point so far, or the start. With `after_home`, this process has been running the model.

    Attributes:
        runs: The model runs that it has made.
        usual: The seconds that the longest of them took.
    """

    def __init__(
        self, job: Job, backend: Backend, centre: Callable[[], Array], resumed: bool = False, after_home: bool = False
    ) -> None:
        self.runs = 0
        self.usual = 0.0
        self.comparison = WorkerComparison(lambda i: job.objective.describe(self._point(i)), backend.members)
        self._job = job
        self._backend = backend
        self._centre = centre
        self._after_home = after_home
        self._tried: list[Array] = []  # centres
        # Their replies are not held back.
        self._founders = set() if resumed or job.is_formula else set(backend.members())
        self._tries: Counter[WorkerId] = Counter()  # A worker that has passed has none left.
        self._held: Replies = []
        self._tickets = itertools.count(_FIRST_TICKET, -1)
        self._out: dict[int, _Out] = {}  # by ticket
        self._closing = contextlib.ExitStack()
        self._home: Worker | None = None
        self._works_at_home = backend.compares_workers
        self._look_due = 0.0
        self._confirmed: Array | None = None  # the point that is being confirmed, in natural units
        # Of the comparison in progress:
        self._rounds: Rounds | None = None
        self._round: Round | None = None  # that waits to be sent
        self._awaited: set[int] = set()
        self._alone = False
        self._seen: list[Seen] = []
        self._answered: set[WorkerId] = set()
        self._since = 0.0
        self._crew: list[WorkerId] = []

    def reserved(self, searching_since: float) -> int:
        """How many workers the search must leave to it, given when the search's oldest unanswered task was sent.

        A straggler that was sent after that task is taken to be waiting behind it, on the same worker.
        """
        if self._rounds and self._alone:
            return self._backend.workers
        return sum(ticket in self._awaited or out.since < searching_since for ticket, out in self._out.items())

    @property
    def settled(self) -> bool:
        """Whether all the replies that it has let through can be trusted, as far as it can tell."""
        return not (self._founders or (self._confirmed is not None and self._rounds))

    def tend(self, searching: int) -> None:
        """Sends what can be sent, while so many tasks of the search's are unanswered. It may raise a `Mismatch`."""
        while self._rounds or self._begin():
            late = time.monotonic() - self._since > self._patience()
            if self._round is not None:
                if self._alone and searching > len(self._held) and not late:
                    return
                self._send(self._round)
            elif self._awaited and not late:
                return
            else:
                self._next(self._seen)

    def can_confirm(self) -> bool:
        """Whether the workers are other processes, and the model can run in this one too."""
        references = self.comparison.references.values()
        takes_a_place = any(seen.side_effects.asked and seen.side_effects.equipped for seen in references)
        is_quick = self._backend.usual < self._backend.home_run
        return bool(self._backend.members()) and self._job.is_python and is_quick and not takes_a_place

    def confirm(self, point: Array, is_as_recorded: Callable[[Output], bool]) -> None:
        """Runs a point of the finished search in this process. If its output is another, workers run it too."""
        self._confirmed = point
        self._rounds = None
        self._founders.clear()
        reply = self._run_at_home(Task(call=Call("values", self._point(_CONFIRMED)[None], None), watch_from=0.0))
        self._seen = []
        self._take(Trial(HOME, _CONFIRMED), reply)
        if reply.output is None or not self._seen or is_as_recorded(reply.output):
            return
        if self._seen[0].values is not None or self._works_at_home:
            self._crew = []
            self._rounds = self.comparison.disputing(self._seen[0], self._backend.members()[:_MOST_ASKED])
            self._next(None)

    def sift(self, replies: Replies) -> Replies:
        """Takes its own replies, and gives those of the search's that may be used."""
        for ticket, reply in replies:
            if ticket in self._out and not isinstance(reply.error, KeyboardInterrupt):
                trial = self._out.pop(ticket).trial
                if ticket in self._awaited:
                    self._awaited.remove(ticket)
                    self._take(trial, reply)
            else:
                self._held.append((ticket, reply))
        free = [(ticket, reply) for ticket, reply in self._held if self._is_trusted(reply)]
        self._held = [(ticket, reply) for ticket, reply in self._held if not self._is_trusted(reply)]
        return free

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Adds what it has seen to an error that is found in the model's output."""
        try:
            yield
        except InputError as error:
            if (fuller := self.comparison.explained(error)) is error:
                raise
            raise fuller from None

    def waive(self) -> None:
        """The time is up."""
        self._founders.clear()
        self._confirmed = None

    def close(self) -> None:
        self._closing.close()

    def _is_trusted(self, reply: Reply) -> bool:
        member = reply.member
        if member is None:
            return True
        if reply.error is not None:  # Output of the wrong length may be the work of another worker.
            return not (isinstance(reply.error, InputError) and (self._rounds or self._can_begin()))
        if self._rounds and self._alone:  # There is a suspect.
            return False
        passed = self._tries[member] >= _MOST_TRIES
        return passed or member in self._founders or not (self._rounds or self._can_begin())

    def _unchecked(self) -> list[WorkerId]:
        if self._backend.compares_workers:
            return []
        straggling = {out.trial.member for out in self._out.values()}
        return [m for m in self._backend.members() if self._tries[m] < _MOST_TRIES and m not in straggling]

    def _can_begin(self) -> bool:
        if self._job.is_formula or self._confirmed is not None or not self._unchecked():
            return False
        if self.comparison.references:
            return True
        fresh = len(self._tried) < _MOST_TRIES and not any(np.array_equal(self._centre(), u) for u in self._tried)
        return fresh and (len(self._backend.members()) > 1 or self._home_may_differ())

    def _begin(self) -> bool:
        if time.monotonic() < self._look_due:
            return False
        if not self._can_begin():
            self._founders.clear()
            self._look_due = time.monotonic() + _LOOK
            return False
        members = self._unchecked()[: max(self._backend.workers // 2, 2)]
        if self.comparison.references:
            self._rounds = self.comparison.joining(members)
        else:
            self._tried.append(self._centre().copy())
            self._rounds = self.comparison.opening(members, self._at_home)
        self._crew = members
        self._answered = set()
        self._next(None)
        return True

    def _next(self, seen: list[Seen] | None) -> None:
        assert self._rounds is not None
        self._awaited = set()
        self._seen = []
        self._since = time.monotonic()
        try:
            self._round = self._rounds.send(seen)  # type: ignore[arg-type]
            self._alone = self._round.alone
        except StopIteration:
            self._rounds = None
            self._alone = False
            if self.comparison.references:
                self._tries.update({member: _MOST_TRIES if member in self._answered else 1 for member in self._crew})

    def _patience(self) -> float:
        usual = max(self.usual, self._backend.usual)
        return max(_STRAGGLER_RUNS * usual, _STRAGGLER_SECONDS) if usual else math.inf

    def _send(self, round_: Round) -> None:
        self._round = None
        self._since = time.monotonic()
        present = set(self._backend.members())
        together = time.time() + LONGEST_PAUSE * (len(round_.trials) > 1)
        for trial in sorted(round_.trials, reverse=True):  # That in this process comes last, since it blocks.
            call = Call("values", np.tile(self._point(trial.point), (trial.runs, 1)), None)
            task = Task(call=call, watch_from=together)
            if trial.member in present:
                ticket = next(self._tickets)
                self._out[ticket] = _Out(trial, time.monotonic())
                self._awaited.add(ticket)
                self._backend.submit_to(trial.member, ticket, task)
            elif trial.member == HOME:
                self._take(trial, self._run_at_home(task))

    def _take(self, trial: Trial, reply: Reply) -> None:
        """An error is left for the search to meet, and to tell of."""
        if reply.output is None or reply.side_effects is None:
            return
        self.runs += trial.runs
        self._answered.add(trial.member)
        self.usual = max(self.usual, reply.seconds / trial.runs)
        name = "in this process" if trial.member == HOME else f"on {reply.worker} ({trial.member.machine})"
        rows, failures = reply.output
        for i in range(trial.runs):
            if i not in failures or not failures[i].fault:
                values = rows[i] if rows is not None and np.isfinite(rows[i]).all() else None
                self._works_at_home |= trial.member == HOME and values is not None
                failure = failures[i].message if i in failures else "its output is not finite"
                seconds = reply.seconds / trial.runs
                weights = 1.0 if values is None else _weights(self._job.objective, values.size)
                self._seen.append(
                    Seen(trial.member, name, trial.point, values, failure, seconds, reply.side_effects, weights)
                )

    def _point(self, number: int) -> Array:
        space = self._job.objective.space
        if number == _CONFIRMED:
            assert self._confirmed is not None
            return self._confirmed
        centre = self._tried[-1] if self._tried else self._centre()
        shares = np.random.default_rng(number).uniform(*_OFFSET, space.n)
        return space.natural(inward(space, centre, shares * space.span(centre)))

    def _home_may_differ(self) -> bool:
        return self._job.is_python and (self._after_home or self._backend.copies_differ)

    def _at_home(self, seen: Seen) -> Round | None:
        """If the model asks which worker it is, this process passes for the first, and so must run alone."""
        side_effects = seen.side_effects
        welcome = self._after_home or (
            seen.seconds < self._backend.home_run and not (side_effects.asked and side_effects.equipped)
        )
        return (
            Round([Trial(HOME, seen.point)], alone=side_effects.asked) if welcome and self._home_may_differ() else None
        )

    def _run_at_home(self, task: Task) -> Reply:
        if self._home is None:
            self._home = self._closing.enter_context(contextlib.closing(Worker(self._job, "this process")))
        reply = signals.exposed(self._home.serve, task)
        if isinstance(reply.error, KeyboardInterrupt):
            raise reply.error
        return reply


def _weights(objective: Objective, size: int) -> Array:
    """For each output, 1/σ. A group that has no σ is measured by its largest value."""
    weights = np.zeros(size)
    first = 0
    for group in objective.groups:
        scale = (np.abs(group.values).max() or np.inf) if group.sigma is None else group.sigma
        weights[first : first + group.values.size] = 1 / scale
        first += group.values.size
    return weights
