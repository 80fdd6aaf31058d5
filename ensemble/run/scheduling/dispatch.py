"""What goes to the workers: whole legs, in packs, or single model runs.

A quick model is run inside its legs, on the workers, since a message for each run would cost more than the run. For a
slow one, the legs are stepped here, and workers draw their points from one queue, the oldest leg's first. Work that
is ahead of its turn gets the workers that are left.

A worker may freeze, as a hung node does. So a task that is long overdue goes to another worker too, and the first reply
counts. With no timeout it may be the model that hangs, and would take that worker too, so all other work comes first.

All of this follows the clock and the number of workers, and none of it can change a result.
"""

import heapq
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ensemble.backends.base import Backend
from ensemble.backends.driver import Job
from ensemble.backends.worker import Reply, Task
from ensemble.engine.leg import Leg
from ensemble.errors import InputError
from ensemble.run.scheduling.model_runs import ModelRun, Order, RunQueue, joined, points_in
from ensemble.run.scheduling.stepper import Stepper, Work, placed
from ensemble.run.scheduling.timing import Timing

SLICE = 1.0  # seconds after which a worker pauses a leg, at the end of a step, and reports
SLOW = 0.08  # seconds; a model run that lasts so long is worth a message, and a frame of the journal, to itself
PACK = 40  # a pack of legs should last so many times the back end's latency
_SPREAD = 4  # a model run must last so many times that, for a lone leg's points to be spread
_LEAST_FED = 8  # workers that this process is taken to keep up with, however quick the model
# A task is overdue after so many times the longest that has come back, and so many seconds. Both are tuned: a second
# copy of a task that is merely slow wastes a model run, and may have to be paid for.
_OVERDUE = 4, 15.0
_MOST_COPIES = 2  # beside the first; more would lose every worker to a point at which the model hangs
_LAST = 1e6  # a patience that puts every speculative run behind every leg


@dataclass
class _Sent:
    works: list[Work]
    runs: list[ModelRun]
    at_risk: int  # the most model runs that it may make, if it was sent ahead
    since: float = 0.0  # monotonic
    task: Task | None = None  # None once another worker has answered it
    copies: int = 0


class Dispatcher:
    """`on_leg` is told of each leg that is paused or finished, and `on_run` of each slow model run that ends.

    Attributes:
        until: Monotonic. Legs are paused by then.
        allowance: How many more model runs may be made ahead, those under way included. Zero on one worker.
        patience: See `Work.priority`.
        reserved: How many workers must be left for other work.
        short_of_work: Workers have lately been left with nothing that is sure to count.
    """

    def __init__(
        self,
        job: Job,
        backend: Backend,
        queue: RunQueue,
        on_leg: Callable[[Leg], None],
        on_run: Callable[[ModelRun], None],
    ) -> None:
        self.job = job
        self.backend = backend
        self.timing = Timing()
        self.until = math.inf
        self.allowance = 0
        self.patience = _LAST
        self.reserved = 0
        self.short_of_work = False
        self._queue = queue
        self._on_leg = on_leg
        self._on_run = on_run
        self._works: set[Work] = set()
        self._stepping: set[Work] = set()
        self._ready: dict[bool, list[tuple[float, int, Work]]] = {False: [], True: []}  # heaps, by `ahead`
        self._out: dict[int, _Sent] = {}  # by ticket
        self._at_risk = 0
        self._longest = 0.0  # seconds, of the tasks that have come back
        self._planned = 0  # works that are not ahead
        self._numbers = itertools.count()
        self._tickets = itertools.count()
        self._finished = False  # a leg has, since `send` began

    @property
    def busy(self) -> int:
        return min(len(self._out), self.backend.workers)

    @property
    def unanswered(self) -> int:
        return len(self._out)

    @property
    def waiting_since(self) -> float:
        """When the oldest unanswered task was sent: monotonic, and infinite if there is none."""
        return next((sent.since for sent in self._out.values()), math.inf)

    @property
    def demand(self) -> int:
        """Roughly how many workers the planned legs could keep busy: for a slow model, with a Jacobian each."""
        return self._planned * (self.job.objective.space.n if self.timing.run_seconds >= SLOW else 1)

    @property
    def runs_under_way(self) -> int:
        """Of those that were sent singly."""
        return sum(points_in(sent.runs) for sent in self._out.values())

    @property
    def slow(self) -> bool:
        """Whether single model runs are the unit of work. They are until the model has been timed.

        If this process could not feed every worker so, and there are legs enough for all, those travel whole.
        """
        workers = self.backend.workers
        is_program = self.job.objective.info.workspace is not None  # Its first failure is told of at once.
        if not (self.timing.runs or workers > 1 or self.job.recorded or is_program):
            return False  # There is nothing to share single runs with, or to keep them for.
        return self.timing.run_seconds >= SLOW and not self._most_fed() < workers <= self._planned

    def _most_fed(self) -> float:
        """How many workers this process can keep supplied with single model runs."""
        handling = self.backend.handling
        return max(self.timing.run_seconds / handling, _LEAST_FED) if handling else math.inf

    def add(self, leg: Leg, plan: Leg, chance: float = 1.0) -> Work:
        work = Work(leg, plan, chance)
        self._works.add(work)
        self._planned += not work.ahead
        self._make_ready(work)
        return work

    def replan(self, work: Work, plan: Leg, chance: float = 1.0) -> None:
        """A speculative leg has another place in the order, or has been planned in earnest."""
        changed = (plan.index, chance) != (work.plan.index, work.chance) or not plan.fingerprint
        self._planned += not plan.fingerprint
        work.plan = plan
        work.chance = chance
        if changed and work.stepper is not None:
            self._advance(work)
        elif changed and work.ticket is not None:
            self._make_ready(work)

    def drop(self, work: Work) -> None:
        """If it is on a worker, what comes back is still reported."""
        self._planned -= work.wanted and not work.ahead
        work.wanted = False
        work.ticket = None
        self._works.discard(work)
        self._stepping.discard(work)
        if work.stepper is not None:
            work.stepper.withdraw()
            work.stepper = None

    def drop_all(self) -> None:
        for work in list(self._works):
            self.drop(work)
        self._queue.clear()

    def unfinished(self) -> list[Leg]:
        """Planned legs that are in mid-step."""
        stepped = [work.stepper.so_far() for work in self._stepping if work.stepper and not work.ahead]
        return [*self.backend.unfinished(), *stepped]

    def send(self) -> bool:
        """Gives the idle workers tasks. It breaks off, with True, if a leg finishes: that may bring better ones."""
        self._finished = False
        while not self._finished and (free := self.backend.workers - self.reserved - len(self._out)) > 0:
            if self.job.timeout is not None and self._send_again():
                continue
            spare = self.allowance - self._at_risk
            if self.slow and len(self._out) >= self._most_fed():  # More messages would only delay the urgent ones.
                spare = 0
            work = self._first_ready(ahead=False) or self._first_ahead(spare)
            request = self._queue.first(ahead=spare > 0)
            if work is not None and (request is None or work.priority(self.patience) < request.priority):
                self.short_of_work |= work.ahead
                self._start(work, free)
            elif request is not None:
                self.short_of_work |= request.ahead
                self._send_runs(request, spare)
            else:
                self.short_of_work = True
                if all(sent.task is None or self._is_overdue(sent) for sent in reversed(self._out.values())):
                    self._send_again()
                break
        return self._finished

    def receive(self, replies: list[tuple[int, Reply]]) -> None:
        """Takes in every reply before raising the error of any. Work that was ahead raises none: it may never count."""
        errors = []
        for ticket, reply in replies:
            self.timing.work_seconds += reply.seconds
            self._longest = max(self._longest, reply.seconds)
            sent = self._out.pop(ticket, _Sent([], [], 0))
            if sent.copies:  # The other copies keep their workers, and their replies are of no use.
                self._out |= {other: _Sent([], [], 0, sent.since) for other, one in self._out.items() if one is sent}
            self._at_risk -= sent.at_risk
            broke = reply.error is not None
            if broke and (isinstance(reply.error, KeyboardInterrupt) or not sent.at_risk):
                errors.append(reply.error)
            if sent.runs:
                self._take_runs(sent.runs, reply)
            for work, leg in zip(sent.works, reply.legs, strict=False):
                self.timing.add_runs(leg.seconds - work.leg.seconds, leg.evaluations - work.leg.evaluations)
                self._take_leg(work, leg)
            for work in sent.works[len(reply.legs) :]:
                if broke and work.ahead:
                    self.drop(work)
                elif work.wanted:
                    self._make_ready(work)
        for error in filter(None, errors):
            raise error

    # Whole legs.

    def _make_ready(self, work: Work) -> None:
        work.ticket = next(self._numbers)
        heapq.heappush(self._ready[work.ahead], (work.priority(self.patience), work.ticket, work))

    def _first_ready(self, ahead: bool) -> Work | None:
        heap = self._ready[ahead]
        while heap and heap[0][1] != heap[0][2].ticket:
            heapq.heappop(heap)
        return heap[0][2] if heap else None

    def _first_ahead(self, spare: int) -> Work | None:
        """A leg that goes to a worker whole may spend all its budget there, so the allowance must cover that."""
        work = self._first_ready(ahead=True)
        return work if work is not None and spare >= (1 if self.slow else _unspent(work)) else None

    def _start(self, work: Work, free: int) -> None:
        work.ticket = None
        if self.slow or self._worth_spreading(work):
            speculate = self.allowance > 0
            work.stepper = Stepper(self.job, work, self._queue, speculate, lambda: self._advance(work))
            self._stepping.add(work)
            self._advance(work)
            return
        works = [work]
        most = 1 if work.ahead else self._pack_size(free)
        while len(works) < most and (other := self._first_ready(ahead=False)):
            other.ticket = None
            works.append(other)
        task = Task([each.leg for each in works], min(SLICE, self.until - time.monotonic()))
        self._submit(_Sent(works, [], _unspent(work) if work.ahead else 0), task)

    def _pack_size(self, free: int) -> int:
        lasting = int(PACK * self.backend.latency / self.timing.leg_seconds)
        return min(lasting, len(self._ready[False]) // (self.backend.workers + free))

    def _worth_spreading(self, work: Work) -> bool:
        few = 2 * self._planned <= self.backend.workers and not work.ahead
        lasting = self.timing.run_seconds > _SPREAD * self.backend.latency
        return few and lasting and work.leg.chains.wide and not self.job.objective.vectorized

    def _take_leg(self, work: Work, leg: Leg) -> None:
        self.timing.add_leg(leg.seconds - work.leg.seconds, leg.finished)
        work.leg = placed(leg, work.plan)
        if leg.finished:
            self.drop(work)
            self._finished = True
        elif work.wanted:
            self._make_ready(work)
        self._on_leg(work.leg)

    # Single model runs.

    def _advance(self, work: Work) -> None:
        stepper = work.stepper
        assert stepper is not None
        try:
            ended = stepper.advance(self.patience)
        except InputError:
            if not work.ahead:
                raise
            self.drop(work)
            return
        if ended:
            work.stepper = None
            self._stepping.remove(work)
            self._take_leg(work, stepper.leg)

    def _send_runs(self, request: Order, spare: int) -> None:
        most = 1 if self.slow else math.ceil(request.size / self.backend.workers)
        runs = self._queue.draw(request, min(most, spare) if request.ahead else most)
        if not runs:
            return
        call = joined(runs)
        if request.ahead and len(call.p) > spare:  # It is the whole call of a vectorized model.
            runs[0].started = False
            return
        self._submit(_Sent([], runs, len(call.p) if request.ahead else 0), Task(call=call))

    def _take_runs(self, runs: list[ModelRun], reply: Reply) -> None:
        if reply.output is None:
            for run in runs:
                run.broke |= reply.error is not None
            self._queue.put_back(runs)
            return
        self.timing.add_runs(reply.seconds, points_in(runs))
        self._queue.fill(runs, reply.output, reply.seconds, reply.worker)
        for run in runs:
            if run.seconds >= SLOW and not run.bulky:
                self._on_run(run)
        self._queue.announce(runs)

    def _submit(self, sent: _Sent, task: Task) -> None:
        ticket = next(self._tickets)
        self._out[ticket] = sent
        self._at_risk += sent.at_risk
        sent.task = task
        sent.since = time.monotonic()
        self.backend.submit(ticket, task)

    def _send_again(self) -> bool:
        """Gives the oldest task that is still awaited to another worker, if it is overdue."""
        sent = next((one for one in self._out.values() if one.task is not None and one.copies < _MOST_COPIES), None)
        if sent is None or sent.task is None or not self._is_overdue(sent):
            return False
        if not sent.copies:
            self.backend.news.append("A worker has not answered for long. Its work goes to another too.")
        sent.copies += 1
        self._out[ticket := next(self._tickets)] = sent
        self.backend.submit(ticket, sent.task)
        return True

    def _is_overdue(self, sent: _Sent) -> bool:
        times, least = _OVERDUE
        usual = max(self._longest, self.backend.usual) or math.inf
        allowed = times * usual
        if sent.runs and self.job.timeout is not None:  # A worker that is alive answers by then.
            allowed = self.job.timeout * (1 + self.job.retries) * (1 + points_in(sent.runs))
        return time.monotonic() - sent.since > (1 + sent.copies) * max(allowed, least)


def _unspent(work: Work) -> int:
    return max(work.leg.budget - work.leg.evaluations, 1)
