"""The closing leg of a fit of very many data sets: a finer descent, and the covariance by blocks."""

import numpy as np

from ensemble.engine import noisy_end
from ensemble.engine.descents import CONVERGED
from ensemble.engine.leg import Point
from ensemble.engine.protocol import Ask, Closing, StepContext, Steps
from ensemble.methods.local.by_blocks import BlockDescent
from ensemble.numerics import block_squares
from ensemble.numerics.evaluation import one_chain
from ensemble.records import record

_FINENESS = 1e-4  # of the gain at which the search ends a descent: the point is then within 10⁻⁴ standard errors
_ITERATION = 40  # evaluations for each name, that an iteration may take
_FOR_ERRORS = 4  # and that the covariance may: central differences, twice


@record("block-polish")
class BlockPolish(Closing):
    descent: BlockDescent | None

    @classmethod
    def at(cls, best: Point, polish: bool) -> "BlockPolish":
        u = best.u[None]
        return cls(u, np.array([best.cost]), None, None, BlockDescent.at(u, _FINENESS) if polish else None)

    def step(self, context: StepContext) -> Steps[None]:
        """The polish ends while there is still enough left for the covariance."""
        descent = self.descent
        breadth = context.objective.breadth
        if descent and not descent.done and context.remaining > (_ITERATION + _FOR_ERRORS) * breadth:
            if self.labelled is not None:  # It takes the place of the best point, which may be lower by rounding.
                yield Ask(self.labelled[None].copy(), one_chain(1), anew=True)
                descent.move_to(self.labelled[None])
                self.labelled = None
            yield from descent.step(context)
            self.u = descent.u.copy()
            self.cost = descent.cost.copy()
            self.ending = CONVERGED if descent.status[0] == CONVERGED else self.ending
            return
        if context.remaining > _FOR_ERRORS * breadth:
            at = yield from block_squares.evaluate(context, self.u[0])
            if not noisy_end.matters(context, at.v):  # Its differences would give false errors.
                self.covariance = (yield from block_squares.linearised(context, at, for_errors=True)).covariance()
        self.finished = True
