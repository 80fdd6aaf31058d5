"""A descent over very many data sets: Levenberg–Marquardt in the shared parameters, with the sets settled each time.

A step is that of `numerics/block_squares.py`. The sets' own parameters follow it as their normal equations predict, and
then descend by themselves. So a set that is far from linear cannot spoil the step for the rest.
"""

from typing import Self

import numpy as np

from ensemble.engine.descents import CONVERGED, EXHAUSTED, FAILED, STALLED, Descents, residual_signature
from ensemble.engine.protocol import StepContext, Steps
from ensemble.numerics import block_squares
from ensemble.numerics.block_squares import DAMPING_FACTOR, FIRST_DAMPING, Arrow, Evaluated, blocks_in
from ensemble.records import Array, record

_MOST_ITERATIONS = 100
_OWN_ITERATIONS = 30  # at most, for the sets to settle; most take a few
_MOST_TRIALS = 8  # in one iteration, by when the damping has shortened the step to nothing


@record("block-descent")
class BlockDescent(Descents):
    """It holds one chain. `fineness` multiplies the gain at which it ends."""

    fineness: float = 1.0
    damping: float = FIRST_DAMPING

    @classmethod
    def at(cls, u: Array, fineness: float = 1.0) -> Self:
        return cls(**cls.first_fields(u), fineness=fineness)

    def step(self, context: StepContext) -> Steps[None]:
        at = yield from self._settled(context, (yield from block_squares.evaluate(context, self.u[0])))
        status = FAILED if np.isinf(at.by_set).any() else CONVERGED
        if status == CONVERGED and blocks_in(context).shared.size:
            at, status = yield from self._shared_step(context, (yield from block_squares.linearised(context, at)), at)
        at = yield from block_squares.evaluate(context, at.u)  # So far, its sets' parts may come from several runs.
        self.u = at.u[None]
        self.cost = np.array([np.inf]) if status == FAILED else context.objective.cost_of(at.v[None])
        self.signature = residual_signature(at.v[None])
        self.iterations += 1
        self.status[0] = status or EXHAUSTED * (self.iterations[0] >= _MOST_ITERATIONS)

    def _shared_step(self, context: StepContext, arrow: Arrow, at: Evaluated) -> Steps[tuple[Evaluated, int]]:
        """The point after it, and the status there."""
        negligible = float(np.median(arrow.negligible))
        _, _, gain = arrow.shared_step(0.0)
        if gain <= self.fineness * negligible:
            return at, CONVERGED
        for _ in range(_MOST_TRIALS):
            held, following, _ = arrow.shared_step(self.damping)
            trial, _ = block_squares.better_by_set(
                blocks_in(context),
                (yield from block_squares.evaluate(context, held)),
                (yield from block_squares.evaluate(context, following)),
            )
            trial = yield from self._settled(context, trial)
            if trial.by_set.sum() < at.by_set.sum():
                self.damping /= DAMPING_FACTOR
                return trial, 0
            self.damping = max(self.damping * DAMPING_FACTOR, FIRST_DAMPING)
        return at, CONVERGED if gain * block_squares.SETTLED**0.5 <= negligible else STALLED

    def _settled(self, context: StepContext, at: Evaluated) -> Steps[Evaluated]:
        names = np.arange(blocks_in(context).own.shape[1])
        return block_squares.settled(context, at, names, _OWN_ITERATIONS, fineness=self.fineness)
