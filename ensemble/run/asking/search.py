"""A search whose legs are all stepped in this process, and wait for outputs from outside."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ensemble.backends.driver import Job
from ensemble.engine.calls import Output
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Leg
from ensemble.run.scheduling.model_runs import ModelRun
from ensemble.run.scheduling.stepper import Stepper, Work, placed
from ensemble.run.scheduling.unused import Unused

_MOST_WASTED = 0.15  # of the runs that count, to keep the search within a fifth of what `solve` takes


class WaitingSearch:
    """`on_work` is given each record that a resume would need: a leg at the end of a step, or a model run."""

    def __init__(self, job: Job, coordinator: Coordinator, unused: Unused, on_work: Callable[[Any], None]) -> None:
        self._job = job
        self._coordinator = coordinator
        self._unused = unused
        self._on_work = on_work
        self._works: dict[int, Work] = {}  # by index
        self._ready: deque[Work] = deque()

    def wanted(self) -> list[ModelRun]:
        """Those that the legs wait for, the oldest leg's first."""
        steppers = (self._works[index].stepper for index in sorted(self._works))
        return list(dict.fromkeys(run for stepper in steppers if stepper for run in stepper.missing))

    def affordable(self) -> list[ModelRun]:
        """Those of them to ask for. If any outcome may end the search, all but the awaited leg's may prove wasted."""
        coordinator = self._coordinator
        if coordinator.finished or not coordinator.state.limits.can_end_early:
            return self.wanted()
        spent = {leg.index: leg.evaluations for leg in self.loose_legs()}
        counted = coordinator.state.spent + spent.pop(coordinator.awaited, 0)
        room = max(int(_MOST_WASTED * counted) - sum(spent.values()), 0)
        stepper = self._works[coordinator.awaited].stepper
        return self.wanted()[: room + len(stepper.missing if stepper else ())]

    def give(self, run: ModelRun, output: Output) -> None:
        queue = self._unused.queue
        queue.fill([run], output, 0.0, "")
        self._on_work(run.finished())
        queue.announce([run])

    def advance(self) -> None:
        """Until every leg waits for an output, or the search has ended."""
        coordinator = self._coordinator
        while True:
            self._take_plans()
            if not coordinator.finished and self._unused.is_finished(coordinator.awaited):
                with np.errstate(all="ignore"):
                    coordinator.absorb(self._unused.take(coordinator.awaited))
            elif self._ready:
                self._step(self._ready.popleft())
            else:
                self._unused.queue.clear()  # Nobody draws from it.
                return

    def loose_legs(self) -> list[Leg]:
        """The planned ones that have not been taken in, as far as each has got."""
        stepping = {index: work.stepper.so_far() for index, work in self._works.items() if work.stepper}
        return list((self._unused.legs | stepping).values())

    def _take_plans(self) -> None:
        plans = self._coordinator.open_legs()
        self._coordinator.fresh = []
        for index in self._works.keys() - {plan.index for plan in plans}:
            self._works.pop(index).wanted = False
        for plan in plans:
            if plan.index not in self._works and not self._unused.is_finished(plan.index):
                work = self._works[plan.index] = Work(self._unused.legs.get(plan.index, plan), plan)
                self._ready.append(work)

    def _step(self, work: Work) -> None:
        while work.wanted and not work.leg.finished:
            if work.stepper is None:
                work.stepper = Stepper(self._job, work, self._unused.queue, False, partial(self._ready.append, work))
            if not work.stepper.advance(patience=0):
                return
            work.leg = placed(work.stepper.leg, work.plan)
            work.stepper = None
            self._unused.keep(work.leg)
            self._on_work(work.leg)
