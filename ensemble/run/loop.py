"""The loop of a run: hand out legs, take in outcomes in planning order, keep the record, and watch the clock."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.backends import threads
from ensemble.backends.base import Backend
from ensemble.backends.calls import Call
from ensemble.backends.driver import Job
from ensemble.backends.worker import Task
from ensemble.errors import InputError
from ensemble.methods.appraisal import Appraisal, jacobian_price
from ensemble.run import account, resume
from ensemble.run.activity import Activity
from ensemble.run.advice import Adviser
from ensemble.run.dispatch import Dispatcher
from ensemble.run.progress import Display
from ensemble.run.recorder import DiskError, Recorder
from ensemble.run.request import Request
from ensemble.run.signals import Shield
from ensemble.run.standing import Standing
from ensemble.search.coordinator import Coordinator
from ensemble.search.leg import Leg
from ensemble.store.contents import Contents

if TYPE_CHECKING:
    from ensemble.store.files import Writer

_WAIT = 0.2  # seconds between looks at the clock
_ASIDE = 2**40  # the index of an appraisal that is no part of the plan


class Run:
    def __init__(
        self,
        request: Request,
        job: Job,
        coordinator: Coordinator,
        returned: dict[int, Leg],
        contents: Contents,
        writer: "Writer | None",
        resumed: bool,
    ) -> None:
        self.request, self.job, self.coordinator, self.ledger = request, job, coordinator, coordinator.ledger
        self.returned = returned  # legs that are paused, or finished ahead of their turn
        self.writer, self.resumed = writer, resumed
        self.recorder = Recorder(contents, writer, self._update, lambda: [self.ledger, *self.returned.values()])
        self.display, self.shield = Display(request.progress), Shield()
        self.dispatcher: Dispatcher | None = None
        self.halt: str | None = None  # a reason to end that is not the coordinator's, and that a resume undoes
        self.aside: Leg | None = None
        self.began, self.earlier = time.monotonic(), contents.attributes["seconds"]
        self.proven = resumed  # the model has worked, so the file is worth more than any that it replaced
        self.adviser, self.activity = Adviser(self.display), Activity()

    def complete(self, open_backend: Callable[[Job], Backend]) -> None:
        with self.shield, contextlib.ExitStack() as stack:
            stack.callback(self.display.close)
            if not self.resumed:
                self._open_record()
            recording = not self.resumed
            try:
                backend = stack.enter_context(contextlib.closing(self.shield.exposed(open_backend, self.job)))
                self.dispatcher = Dispatcher(self.job, backend, self._report)
                anchor, best = self.request.anchor, self._standing().best
                if anchor is None and self.resumed and best is not None:
                    anchor = resume.anchor(self.request.output, best, self.ledger, self.job.objective)
                if anchor is not None:
                    self._check_model(backend, anchor)
                if self.resumed:
                    for index in self.coordinator.retarget(self.request.stop):
                        self.returned.pop(index, None)
                    self._open_record()
                    recording = True
                self._search(self.dispatcher)
            except DiskError as error:
                self.halt = "interrupted"
                self._save(error)
            except BaseException as error:
                self.halt = "interrupted"
                if isinstance(error, InputError) and self.writer is not None and not self.proven:
                    self.writer.undo()
                elif recording:
                    self._save()
                raise
            else:
                self._save()
                if self.ledger.reason == "failed":
                    cause = self.ledger.first_failure or "The sum of squares overflowed."
                    self.display.note(
                        f"The model failed at all {self.ledger.spent:,} points tried. {cause}", always=True
                    )

    def _open_record(self) -> None:
        request = self.request
        self.recorder.contents.groups["settings"] |= account.invocation(request.stop, request.timeout, request.retries)
        self.recorder.contents.groups["settings"] |= request.provenance
        if self.writer is None:
            return
        if not self.resumed:
            self.writer.set_aside()
        try:
            self.recorder.fold()
        except DiskError as error:
            if not self.resumed:
                self.writer.undo()
            raise InputError(str(error.args[0]).removesuffix(" It keeps its last good state.")) from None
        request.witness.recording(request.output)

    def _save(self, broken: DiskError | None = None) -> None:
        """If the disk has failed, the caller still gets the result, and the result says so."""
        self.request.witness.saving()
        try:
            self.recorder.fold(last=True)
            if self.writer is not None and broken is None and self._standing().best is not None:
                self.writer.drop_former()
            elif self.writer is not None and self.writer.has_former():
                self.writer.undo()
                self.display.note(f"This run has no result, so {self.request.output} is left as it was.", always=True)
        except DiskError as error:
            broken = error
        if broken is not None:
            self.recorder.contents.attributes["unsaved"] = True
            self.display.note(str(broken), always=True)

    def _check_model(self, backend: Backend, anchor: resume.Anchor) -> None:
        objective, output, ticket = self.job.objective, None, -1
        while output is None:
            ticket -= 1
            backend.submit(ticket, Task(call=Call("values", objective.space.natural(anchor.u[None]), None)))
            while not (replies := self.shield.exposed(backend.collect, _WAIT)):
                pass
            if (error := replies[0][1].error) is not None:
                raise error
            output = replies[0][1].output
        anchor.check(objective, output, self.ledger.facts.pull)

    def _search(self, dispatcher: Dispatcher) -> None:
        backend, self.searching = dispatcher.backend, time.monotonic()
        if self.request.stop.seconds is not None:
            dispatcher.until = self.began + self.request.stop.seconds
            backend.deadline = dispatcher.until + max(0.5, 0.05 * self.request.stop.seconds)
        if warning := threads.crowding(backend.placements()):
            self.display.note(warning, always=True)
        self._absorb(dispatcher)
        while not self.coordinator.finished and self.halt is None:
            dispatcher.send()
            self._tick(dispatcher)
            self._receive(dispatcher)
            self._absorb(dispatcher)
            late = time.monotonic() >= (backend.deadline if dispatcher.busy else dispatcher.until)
            if late and not self.coordinator.finished:
                self.halt = "seconds"
        if self.halt is not None:
            self._appraise_aside(dispatcher)

    def _receive(self, dispatcher: Dispatcher) -> None:
        replies = self.shield.exposed(dispatcher.backend.collect, _WAIT)
        for _, reply in replies:
            if reply.seconds:
                self.activity.add(reply.worker, reply.seconds, self.earlier + time.monotonic() - self.began)
        dispatcher.receive(replies)

    def _report(self, leg: Leg) -> None:
        if leg.index == _ASIDE:
            self.aside = leg
        else:
            self.returned[leg.index] = leg
            self.recorder.keep(leg)

    def _absorb(self, dispatcher: Dispatcher) -> None:
        coordinator, callback = self.coordinator, self.request.callback
        while not coordinator.finished and self.halt is None:
            leg = self.returned.get(coordinator.awaited)
            if leg is None or not leg.finished:
                break
            size = self.ledger.facts.size
            if leg.facts.size not in (None, size):
                self.job.objective.check_size(leg.facts.size, size, self.job.objective.space.natural(leg.chains.u[0]))
            searching = self.ledger.reason is None
            with np.errstate(all="ignore"):
                coordinator.absorb(self.returned.pop(leg.index))
            if searching and self.ledger.reason is not None:
                dispatcher.drop_all()
            if callback is not None and self.ledger.best is not None:
                stop = self.shield.exposed(callback, Standing(coordinator, []).progress(time.monotonic() - self.began))
                self.halt = "callback" if stop and self.ledger.reason is None else None
        for plan in coordinator.fresh:
            leg = self.returned.get(plan.index, plan)
            if not leg.finished:
                dispatcher.add(leg)
        coordinator.fresh = []
        if not self.proven and self.ledger.absorbed > 1 and self.ledger.best and self.writer is not None:
            self.proven = True
            self.writer.drop_former()

    def _appraise_aside(self, dispatcher: Dispatcher) -> None:
        """Errors for a run that was halted, if they take little more time. The plan is left as it is, for a resume."""
        standing = self._standing()
        best, objective, backend = standing.best, self.job.objective, dispatcher.backend
        grace = math.inf if self.halt == "callback" else max(1.5, 0.1 * (self.request.stop.seconds or 0))
        needed = jacobian_price(objective, True) * dispatcher.evaluation_seconds / max(backend.workers, 1)
        unspent = self.ledger.limits.budget - standing.evaluations
        if best is None or not objective.least_squares or needed > grace or unspent <= 0:
            return
        dispatcher.drop_all()
        dispatcher.until = backend.deadline = time.monotonic() + grace
        dispatcher.add(self.coordinator.appraisal(_ASIDE, best, False, unspent))
        while not (self.aside and self.aside.finished) and time.monotonic() < backend.deadline:
            dispatcher.send()
            self._receive(dispatcher)

    def _tick(self, dispatcher: Dispatcher) -> None:
        backend, seconds = dispatcher.backend, time.monotonic() - self.began
        self.recorder.tick()
        if seconds >= self.display.due:
            self.display.show(self._standing().progress(seconds), dispatcher.busy, backend.workers)
        if seconds > 2 and self.ledger.reason is None and dispatcher.work_seconds > 0.7 * seconds:
            left = (self.ledger.limits.budget - self.ledger.spent) * dispatcher.evaluation_seconds
            backend.forecast(min(2 * seconds, left, dispatcher.until - time.monotonic()))
        if backend.news:
            self.display.note(backend.news.pop(0))
        if seconds > 5:
            legs = len(self.ledger.pending) if hasattr(self.request.method, "chains") and self.ledger.strategy else None
            self.adviser.look(dispatcher, time.monotonic() - self.searching, legs)

    def _standing(self) -> Standing:
        broken = [] if self.dispatcher is None else self.dispatcher.unfinished()
        legs = self.returned | {leg.index: leg for leg in [*broken, *filter(None, [self.aside])]}
        return Standing(self.coordinator, list(legs.values()))

    def _update(self) -> dict[str, Any]:
        aside, backend = self.aside and self.aside.chains, self.dispatcher and self.dispatcher.backend
        update = self._standing().update(self.halt, aside if isinstance(aside, Appraisal) else None)
        update["attributes"] |= {
            "seconds": self.earlier + time.monotonic() - self.began,
            "backend": backend.name if backend else "",
            "workers": backend.workers if backend else 0,
        }
        update["append"] |= self.activity.rows(last=self.coordinator.finished or self.halt is not None)
        return update
