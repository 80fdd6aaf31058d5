"""A local method within a part of the box: some of the coordinates, between bounds of their own."""

from typing import Any

import numpy as np

from ensemble.engine.descents import ABANDONED, CONVERGED, DEGENERATE, STALLED, Descents
from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.methods.local.wrapper import Wrapper
from ensemble.numerics.evaluation import relay
from ensemble.records import Array, record


@record("local.in-sub-box")
class InSubBox(Wrapper):
    """`inner` sees only the coordinates `columns`. The rest are held."""

    columns: Array
    low: Array
    high: Array
    decides: bool = False  # The rest are integers, which are seen to elsewhere. So its minimum counts as one.

    @classmethod
    def around(cls, u: Array, inner: Descents, columns: Array, low: Array, high: Array) -> "InSubBox":
        return cls(**cls.first_fields(u), inner=inner, columns=columns, low=low, high=high)

    def evaluations_needed(self, context: StepContext) -> int:
        return super().evaluations_needed(self._narrowed(context))

    def move_to(self, u: Array) -> None:
        super().move_to(u)
        self.inner.move_to(u[:, self.columns])

    def step(self, context: StepContext) -> Steps[None]:
        narrowed = self._narrowed(context)

        def in_whole_box(ask: Ask) -> Steps[Any]:
            u = np.repeat(self.u, len(ask.u), axis=0)
            u[:, self.columns] = ask.u
            reply = yield ask._replace(u=u)
            return reply if ask.kind == "values" else reply[:, self.columns]

        yield from relay(self.inner.step(narrowed), in_whole_box)
        self.u[:, self.columns] = self.inner.u
        self.cost = self.inner.cost.copy()
        self.iterations += 1
        if self.decides:
            self.take_verdict(self.inner)
            self.relative_uncertainty[:, self.columns] = self.inner.relative_uncertainty
            return
        # What it converges to need not be a minimum of the whole box.
        self.status[:] = ABANDONED if self.inner.status[0] in (CONVERGED, STALLED, DEGENERATE) else self.inner.status

    def _narrowed(self, context: StepContext) -> StepContext:
        box = context.space.sub_box(self.columns, self.low, self.high)
        return context.within(box)
