"""Between the coordinator and the dispatcher: which legs are in hand, what has come of them, and what may run ahead."""

from typing import Any

from ensemble.backends.base import Backend
from ensemble.backends.driver import Job
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Leg, Point
from ensemble.engine.stopping import UNLIMITED, Stop, allowance_of
from ensemble.run.recording.recorder import Recorder
from ensemble.run.scheduling.dispatch import Dispatcher
from ensemble.run.scheduling.speculation import Speculator
from ensemble.run.scheduling.unused import Unused

_ASIDE = 2**40  # the index of a closing leg that is no part of the plan


class Handout:
    """`earlier` holds the file's attributes from before this invocation.

    Attributes:
        dispatcher: None until the back end has started.
        aside: The closing leg of a run that was halted, as far as it has got.
    """

    def __init__(
        self, coordinator: Coordinator, unused: Unused, stop: Stop, recorder: Recorder, earlier: dict[str, Any]
    ) -> None:
        self.dispatcher: Dispatcher | None = None
        self.aside: Leg | None = None
        self._coordinator = coordinator
        self._state = coordinator.state
        self._unused = unused
        self._stop = stop
        self._recorder = recorder
        self._speculator = Speculator(coordinator, unused)
        self._allowance = allowance_of(stop, coordinator.method.leans_on_ahead)
        # A file from before these two were kept has made no runs ahead.
        self._earlier_runs = earlier.get("model_runs", earlier.get("evaluations", 0))
        self._earlier_seconds = earlier.get("work_seconds", earlier["seconds"])

    def start(self, job: Job, backend: Backend) -> Dispatcher:
        self.dispatcher = Dispatcher(job, backend, self._unused.queue, self._report, self._recorder.keep_run)
        return self.dispatcher

    def retarget(self) -> None:
        """Puts the limits of a resume in force. A leg whose own have changed keeps its work, if that is within them."""
        for index in self._coordinator.retarget(self._stop):
            leg = self._unused.legs.pop(index, None)
            plan = self._state.pending.get(index)
            if leg and plan and leg.evaluations <= plan.budget and leg.target == plan.target:
                leg.budget = plan.budget
                self._unused.keep(leg)

    def hand_out(self, dispatcher: Dispatcher) -> None:
        """The legs that have just been planned go on from whatever has been done of them.

        If any outcome could end the search, all but the awaited leg may prove wasted. So those are runs made ahead too.
        """
        coordinator = self._coordinator
        plans = coordinator.fresh
        coordinator.fresh = []
        if plans and not self._stop.ahead and self._state.limits.can_end_early:
            coordinator.fresh = [plan for plan in plans if plan.index > coordinator.awaited]
            plans = [plan for plan in plans if plan.index == coordinator.awaited]
        for plan in plans:
            leg = self._unused.legs.get(plan.index)
            in_hand = False
            if leg is None:
                leg, in_hand = self._speculator.take_over(plan, dispatcher)
                if leg is not plan:
                    self._unused.keep(leg)
                    self._recorder.keep(leg)
            if not (leg.finished or in_hand):
                dispatcher.add(leg, plan)

    def look_ahead(self, dispatcher: Dispatcher, compared: int) -> None:
        """A run made ahead is taken for wasted until a leg has used it. So are those that `compared` workers."""
        if dispatcher.backend.workers < 2 or not self._allowance:
            dispatcher.allowance = 0
            return
        dispatcher.allowance = self._allowance
        if self._allowance < UNLIMITED:
            used = self._state.spent + sum(leg.evaluations for leg in self.loose_legs())
            dispatcher.allowance -= max(self.counts()["model_runs"] - used, 0) + compared
        if self._coordinator.method.speculates:
            self._speculator.tend(dispatcher)

    def unspent(self, dispatcher: Dispatcher, evaluations: int) -> int:
        """What is left of the budget for a leg aside from the plan, when so many evaluations count so far."""
        made = self.counts()["model_runs"] + dispatcher.runs_under_way
        return int(self._state.limits.budget - max(evaluations, made - self._allowance))

    def close_aside(self, dispatcher: Dispatcher, best: Point, unspent: int) -> None:
        """Drops all other work for a closing leg that only finds the errors."""
        self._unused.keep(best)  # It may be that of a leg in mid-step.
        dispatcher.drop_all()
        dispatcher.allowance = 0
        plan = self._coordinator.closing_leg(_ASIDE, best, False, unspent)
        dispatcher.add(plan, plan)

    def loose_legs(self) -> list[Leg]:
        """The planned legs that have not been taken in, as far as each has got."""
        broken = [] if self.dispatcher is None else self.dispatcher.unfinished()
        return list((self._unused.legs | {leg.index: leg for leg in [*broken, *filter(None, [self.aside])]}).values())

    def counts(self) -> dict[str, Any]:
        """The file's attributes for all the work, counted or not. At the end, that includes the runs under way."""
        runs = self._earlier_runs
        seconds = self._earlier_seconds
        if (dispatcher := self.dispatcher) is not None:
            runs += dispatcher.timing.runs + (dispatcher.runs_under_way if self._coordinator.finished else 0)
            seconds += dispatcher.timing.work_seconds
        return {"model_runs": runs, "work_seconds": seconds}

    def _report(self, leg: Leg) -> None:
        if leg.index == _ASIDE:
            self.aside = leg
        else:
            self._unused.keep(leg)
            self._recorder.keep(leg)
            self._speculator.note(leg)
