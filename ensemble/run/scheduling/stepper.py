"""One step of a leg, taken in the coordinator's process while workers run the model at its points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ensemble.backends.driver import Job, drive
from ensemble.backends.requests import needed_for
from ensemble.engine.calls import Call, Output, gather
from ensemble.engine.leg import Leg
from ensemble.engine.protocol import Ask
from ensemble.problem.outputs import BOTH
from ensemble.records import clone, rebuild
from ensemble.run.scheduling.model_runs import ModelRun, Order, RunQueue


@dataclass(eq=False)
class Work:
    """A leg that the dispatcher has been given."""

    leg: Leg  # as far as it had got at the end of a step
    plan: Leg  # gives it its place in the order, which a speculative leg may yet change
    chance: float = 1.0  # that it will be planned as it was guessed
    stepper: "Stepper | None" = None
    wanted: bool = True
    ticket: int | None = None  # of its place among the legs that are ready, while it is there

    @property
    def ahead(self) -> bool:
        """It is only speculative."""
        return bool(self.plan.fingerprint)

    def priority(self, patience: float, chance: float = 1.0) -> float:
        """The lowest goes first: the oldest leg, but what is e times less likely goes `patience` legs further back."""
        return self.plan.index - patience * math.log(self.chance * chance)


def placed(leg: Leg, plan: Leg) -> Leg:
    """A leg that may have been begun under a speculation, in the place that a later plan gives it."""
    if leg.key is None or leg is plan:
        return leg
    place = {"index": plan.index, "numbers": plan.numbers, "fingerprint": plan.fingerprint}
    return rebuild(Leg, vars(leg) | place)


class Stepper:
    """`on_ready` is called when the outputs that it waits for are in, and it can `advance`.

    Attributes:
        leg: In mid-step. It cannot be stored, but the points that it has found are real.
    """

    def __init__(self, job: Job, work: Work, queue: RunQueue, speculate: bool, on_ready: Callable[[], None]) -> None:
        self.leg = clone(work.leg)
        self._job = job
        self._work = work
        self._queue = queue
        self._on_ready = on_ready
        self._owner = work.leg.owner
        self._speculative: list[tuple[float, Ask]] = []
        self._calls = drive(job, self.leg, -math.inf, self._speculative if speculate else None)
        self._call: Call | None = None
        self._runs: list[ModelRun] = []  # that answer it
        self._requests: list[Order] = []
        self._used: list[ModelRun] = []
        self._asked: dict[tuple[str, bytes], int] = {}

    def advance(self, patience: float) -> bool:
        """Goes on until it needs a model run that has not been made. True if the step has ended."""
        self.withdraw()
        while all(run.output is not None for run in self._runs):
            self._used += map(self._queue.after_use, self._runs)
            self._speculative.clear()
            try:
                with np.errstate(all="ignore"):
                    self._call = next(self._calls) if self._call is None else self._calls.send(self._output())
            except StopIteration:
                self._end()
                return True
            self._runs = list(self._queue.runs_for(self._owner, self._call, self._asked))
            for run in self._runs:
                run.demanded = True
        self._request(patience)
        return False

    @property
    def missing(self) -> list[ModelRun]:
        """The runs that it waits for."""
        return [run for run in self._runs if run.output is None]

    def so_far(self) -> Leg:
        """The leg, with the finished runs of the call that it waits for counted too."""
        spent = self.leg.spent.copy()
        finished = sum(run.output is not None for run in self._runs)
        spent[0] += finished
        return rebuild(
            Leg,
            vars(placed(self.leg, self._work.plan)) | {"spent": spent, "evaluations": self.leg.evaluations + finished},
        )

    def withdraw(self) -> None:
        """Takes its points out of the queue. The next `advance` puts them back, at its priority then."""
        for request in self._requests:
            request.withdrawn = True
        self._requests = []

    def _output(self) -> Output:
        assert self._call is not None
        outputs = [run.output for run in self._runs if run.output is not None]
        if self._job.objective.vectorized:
            values, failures = outputs[0]
            return Output(None if values is None else values.copy(order="K"), failures)  # Methods work in place.
        rows = np.arange(len(outputs))[:, None]
        return gather(self._job.objective, self._call, list(zip(rows, outputs, strict=True)))

    def _request(self, patience: float) -> None:
        assert self._call is not None
        work = self._work
        missing = self.missing
        demand = Order(
            iter(missing), len(missing), self._on_ready, work.priority(patience), work.ahead, missing=len(missing)
        )
        for run in missing:
            run.requests.append(demand)
        self._requests = [demand]
        objective = self.leg.properties.view(self._job.objective)
        if (
            self._call.size is not None
        ):  # Until the model has worked, a bad output is an error; a guess must raise none.
            for chance, ask in self._speculative:
                call = needed_for(objective, self.leg, ask, objective.space.natural(ask.u)).call
                if call.kind == BOTH and ask.kind != "values":  # They will come with the values.
                    continue
                guesses = self._queue.guesses_for(self._owner, call)
                self._requests.append(Order(guesses, len(call.p), priority=work.priority(patience, chance)))
        for request in self._requests:
            self._queue.push(request)

    def _end(self) -> None:
        """The leg's time is that of its model runs, not that of its wait for them."""
        before = self._work.leg
        self.leg.seconds = before.seconds + sum(run.seconds for run in self._used)
        workers = {run.worker for run in self._used} | {before.worker}
        workers.discard("")
        self.leg.worker = "several" if len(workers) > 1 else "".join(workers)
        self._queue.end_step(self._owner, self._used, self._work.ahead)
