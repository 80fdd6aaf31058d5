"""The loop of a run: hand out legs, take in outcomes in planning order, keep the record, and watch the clock."""

import contextlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.backends.base import Backend
from ensemble.backends.comparing.comparison import Mismatch
from ensemble.backends.driver import Job
from ensemble.diagnostics.findings import OTHER_MODEL
from ensemble.engine.calls import Call, Output
from ensemble.engine.coordinator import MOST_FAULTS, Coordinator
from ensemble.engine.probe import MOST_FAILURES
from ensemble.engine.protocol import Closing
from ensemble.numerics.differences import evaluations_for_errors
from ensemble.records import Array
from ensemble.results.text.checks import derivatives_warning, given_up, too_few_data
from ensemble.run import same_model
from ensemble.run.crew import EXPECT_AFTER, Crew
from ensemble.run.handout import Handout
from ensemble.run.progress import Pace, Progress
from ensemble.run.recording import carry_over, resume
from ensemble.run.recording.keeper import Keeper
from ensemble.run.recording.recorder import Recorder
from ensemble.run.recording.status import Status, wrong_derivatives
from ensemble.run.request import Request
from ensemble.run.scheduling.dispatch import Dispatcher
from ensemble.run.scheduling.unused import Unused
from ensemble.store.contents import Contents

if TYPE_CHECKING:
    from ensemble.store.files import Writer

# A run that is out of time gets this long, or this share of its time if that is more,
_FINISH_SECONDS = 0.5  # to finish the steps in hand,
_FINISH_SHARE = 0.05
_ERRORS_SECONDS = 1.5  # and to find its errors.
_ERRORS_SHARE = 0.1
_ADVISE_AFTER = 5  # seconds, by when workers should have joined


class Run:
    def __init__(
        self,
        request: Request,
        job: Job,
        coordinator: Coordinator,
        unused: Unused,
        contents: Contents,
        writer: "Writer | None",
        resumed: bool,
    ) -> None:
        self.request = request
        self.job = job
        self.coordinator = coordinator
        coordinator.is_watched = request.callback is not None or writer is not None
        self.state = coordinator.state
        self.unused = unused
        self.resumed = resumed
        self.recorder = Recorder(contents, writer, self._update, self.snapshot)
        self.handout = Handout(coordinator, unused, request.stop, self.recorder, contents.attributes)
        self.crew = Crew(
            request.progress, job.objective.space.names, job.timeout is not None, contents.attributes["seconds"]
        )
        self.display = self.crew.display
        self.adviser = self.crew.adviser
        self.keeper = Keeper(request, self.recorder, writer, self.display, resumed)
        self.halt: str | None = None  # a reason to end that is not the coordinator's, and that a resume undoes
        self.pace = Pace(request.stop, 0, 0)

    def complete(self, open_backend: Callable[[Job], Backend], carried: carry_over.CarryOver | None) -> None:
        shield = self.crew.shield
        with shield, contextlib.ExitStack() as stack:
            stack.callback(self.display.close)
            with self.keeper.keeping(lambda: self._status().best is not None):
                backend = stack.enter_context(contextlib.closing(shield.exposed(open_backend, self.job)))
                dispatcher = self.crew.dispatcher = self.handout.start(self.job, backend)
                if carried is not None:
                    carried.take_best(self._run_at)
                self._check_model()
                if carried is not None:
                    if carried.has_ended:
                        self._tell_of_end()
                        return
                    for note in carried.notes:
                        self.display.note(note, always=True)
                if self.resumed:
                    self.handout.retarget()
                    if self.coordinator.finished:
                        self._tell_of_end()
                    status = self._status()
                    self.pace = Pace(self.request.stop, status.starts_done, status.evaluations)
                    self.keeper.open()
                with self.crew.compared(self._centre, self.resumed):
                    self._search(dispatcher)
            if self.state.reason == "failed" and not self.request.is_a_part:
                cause = self.state.first_failure or "The sum of squares overflowed."
                cause = "" if "failing" in self.adviser.said else f" {cause}"
                self.display.note(f"The model failed at all {self.state.spent:,} points tried.{cause}", always=True)

    def _tell_of_end(self) -> None:
        """To whoever resumes a run that has nothing more to do. One who has changed a limit expects more of it."""
        request = self.request
        if request.method.seeks_best and (note := resume.why_no_more(str(self.state.reason), request.method)):
            before = json.loads(self.recorder.contents.groups["settings"]["stop"])
            self.display.note(note, always=before != asdict(request.stop))

    def _check_model(self) -> None:
        """A run that goes on from a record must have that record's model."""
        best = self._status().best
        if self.request.anchor is not None:
            self.request.anchor.check(self.job.objective, self._run_at, self.state.properties.preference_constant)
        elif self.resumed and best is not None:
            same_model.check(
                self.request.output, self.job, self.coordinator, best, self.recorder.contents, self._run_at
            )

    def _run_at(self, points: Array) -> list[Output]:
        """The points are in natural units."""
        return self.crew.run_aside([Call("values", p[None].copy(), self.state.properties.output_size) for p in points])

    def _search(self, dispatcher: Dispatcher) -> None:
        backend = dispatcher.backend
        self.searching = time.monotonic()
        if self.request.stop.seconds is not None:
            dispatcher.until = self.crew.began + self.request.stop.seconds
            backend.deadline = dispatcher.until + max(_FINISH_SECONDS, _FINISH_SHARE * self.request.stop.seconds)
        self._tell_of_too_few_data()
        self._absorb(dispatcher)
        while not (self.coordinator.finished and self.crew.cross_check.settled) and self.halt is None:
            self.crew.compare_workers()
            if self.coordinator.finished:
                self.crew.await_verdict()
                continue
            self.handout.look_ahead(dispatcher, self.crew.cross_check.runs)
            if not dispatcher.send():
                self._tick(dispatcher)
                self._receive()
            self._absorb(dispatcher)
            late = time.monotonic() >= (backend.deadline if dispatcher.busy else dispatcher.until)
            if late and not self.coordinator.finished:
                self.halt = "seconds"
        self._tell_of_derivatives()
        if self.halt is not None:
            self._find_errors_aside(dispatcher)
        elif self.state.best is not None:
            self._confirm_best(dispatcher)

    def _confirm_best(self, dispatcher: Dispatcher) -> None:
        """The answer is for the model in the user's own process."""
        if not self.crew.cross_check.can_confirm():
            return
        self.recorder.flush()
        try:
            for point, is_as_recorded in same_model.spot_checks(self.job, self.coordinator, self.recorder.contents):
                self.crew.cross_check.confirm(point, is_as_recorded)
                while not self.crew.cross_check.settled:
                    self.crew.compare_workers()
                    self.crew.await_verdict()
                if time.monotonic() >= dispatcher.backend.deadline:
                    break
        except Mismatch:
            self.state.reason = "unconfirmed"
            self.state.doubt = OTHER_MODEL.code
            self.state.converged = False
            raise

    def _receive(self) -> None:
        try:
            self.crew.receive()
        finally:
            self.recorder.journal_runs(self.handout.counts)

    def _absorb(self, dispatcher: Dispatcher) -> None:
        coordinator = self.coordinator
        callback = self.request.callback
        self.handout.hand_out(dispatcher)
        while not coordinator.finished and self.halt is None and self.unused.is_finished(coordinator.awaited):
            leg = self.unused.legs[coordinator.awaited]
            size = self.state.properties.output_size
            if leg.properties.output_size not in (None, size):
                self.job.objective.check_size(
                    leg.properties.output_size, size, self.job.objective.space.natural(leg.chains.u[0])
                )
            for failures in leg.failures if leg.faults else ():
                for note in given_up(self.job.objective.space.names, failures):
                    self.adviser.say("given up", note, always=True)
            searching = self.state.reason is None
            with np.errstate(all="ignore"):
                coordinator.absorb(self.unused.take(leg.index))
            if searching and self.state.reason is not None:
                dispatcher.drop_all()
            self.handout.hand_out(dispatcher)
            if callback is not None and self.state.best is not None:
                stop = self.crew.shield.exposed(callback, self._progress(Status(coordinator, [])))
                self.halt = "callback" if stop and self.state.reason is None else None
        if self.state.absorbed > 1 and self.state.best and self.crew.cross_check.settled:
            self.keeper.is_proven = True

    def _find_errors_aside(self, dispatcher: Dispatcher) -> None:
        """Errors for a run that was halted, if they take little more time. The plan is left as it is, for a resume."""
        status = self._status()
        best = status.best
        objective = self.job.objective
        backend = dispatcher.backend
        grace = max(_ERRORS_SECONDS, _ERRORS_SHARE * (self.request.stop.seconds or 0))
        if self.halt == "callback":
            grace = math.inf
        needed = evaluations_for_errors(objective) * dispatcher.timing.run_seconds / max(backend.workers, 1)
        unspent = self.handout.unspent(dispatcher, status.evaluations)
        has_errors = objective.has_errors and self.request.method.minimises
        if best is None or not has_errors or needed > grace or unspent <= 0:
            return
        self.handout.close_aside(dispatcher, best, unspent)
        dispatcher.until = backend.deadline = time.monotonic() + grace
        while not (self.handout.aside and self.handout.aside.finished) and time.monotonic() < backend.deadline:
            self.crew.compare_workers()
            if not dispatcher.send():
                self._receive()

    def _tick(self, dispatcher: Dispatcher) -> None:
        backend = dispatcher.backend
        seconds = self.crew.elapsed
        self.recorder.tick(has_bulk="ensembles" in self.coordinator.rows)
        if seconds >= self.display.due:
            self.display.show(self._progress(self._status()), dispatcher.busy, backend.workers)
        runs_left = self.state.limits.budget - self.state.spent if self.state.reason is None else 0
        left = min(2 * seconds, runs_left and runs_left * dispatcher.timing.run_seconds)
        self.crew.size_up(left, dispatcher.demand, self._centre)
        if self.state.best is None and (seconds > EXPECT_AFTER or self.job.objective.info.workspace is not None):
            self._tell_of_failure()
        self._tell_of_derivatives()
        self._tell_of_too_few_data()
        if seconds > _ADVISE_AFTER:
            legs = len(self.state.pending) if self.request.method.limited_by_chains and self.state.strategy else None
            self.adviser.look(dispatcher, time.monotonic() - self.searching, legs)

    def _tell_of_failure(self) -> None:
        """It may take hundreds of runs to give a model up, and the user may see the cause at a glance."""
        legs = self.handout.loose_legs()
        failures = [self.state.first_failure, *(leg.first_failure for leg in legs)]
        if (first := next(filter(None, failures), None)) and all(leg.best is None for leg in legs):
            most = MOST_FAULTS if self.state.faults or any(leg.faults for leg in legs) else MOST_FAILURES
            going_on = f"Up to {most} points will be tried, in case it works elsewhere; Ctrl-C stops that."
            self.adviser.say("failing", f"The model has not worked yet. {first}\n{going_on}", always=True)

    def _tell_of_too_few_data(self) -> None:
        objective = self.job.objective
        size = objective.output_size or self.state.properties.output_size
        if size and objective.least_squares and self.request.method.minimises and "few data" not in self.adviser.said:
            data = size - objective.appended if objective.observed is None else objective.observed.size
            for note in too_few_data(objective.fitted, objective.degrees_of_freedom(data + objective.priors.size)):
                self.adviser.say("few data", note, always=True)

    def _tell_of_derivatives(self) -> None:
        if names := wrong_derivatives(self.coordinator):
            self.adviser.say("derivatives", derivatives_warning(names), always=True)

    def _centre(self) -> Array:
        """Where the model is likeliest to work."""
        if self.state.best is not None:
            return self.state.best.u
        return self.state.starts[0] if len(self.state.starts) else self.job.objective.first

    def _status(self) -> Status:
        return Status(self.coordinator, self.handout.loose_legs(), self.unused.best)

    def _progress(self, status: Status) -> Progress:
        return status.progress(self.crew.elapsed, self._seconds_left(status))

    def _seconds_left(self, status: Status) -> float | None:
        seconds = self.crew.elapsed
        return self.pace.seconds_left(seconds, status.starts_done, status.starts_wanted, status.evaluations)

    def snapshot(self) -> list[Any]:
        """A run that has ended keeps its planned legs, in case it is extended."""
        return [self.state, *(self.unused.legs.values() if self.coordinator.finished else self.unused.parts())]

    def _update(self) -> dict[str, Any]:
        aside = self.handout.aside and self.handout.aside.chains
        backend = self.handout.dispatcher and self.handout.dispatcher.backend
        status = self._status()
        left = self._seconds_left(status)
        halt = "interrupted" if self.keeper.is_broken else self.halt
        update = status.update(halt, aside if isinstance(aside, Closing) else None)
        update["attributes"] |= self.handout.counts() | {
            "seconds": self.crew.seconds,
            "seconds_left": math.nan if left is None else left,
            "backend": backend.name if backend else "",
            "workers": backend.workers if backend else 0,
        }
        update["append"] |= self.crew.activity.rows(last=self.coordinator.finished or halt is not None)
        return update
