"""The simplest search of one parameter: step on, and turn back with a shorter step when the cost rises."""

import numpy as np

from ensemble.methods.local import CONVERGED, FAILED, Descents
from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.records import Array, record


@record
class SteppingChains(Descents):
    stride: Array  # signed, as a share of the span

    @classmethod
    def at(cls, u: Array) -> "SteppingChains":
        return cls(**cls.fresh(u), stride=np.full(len(u), 0.05))

    def need(self, context: Context) -> int:
        return len(self.live)

    def step(self, context: Context) -> Steps[None]:
        live, space = self.live, context.space
        u, begun = self.u[live], self.iterations[live] > 0
        trial = space.clip(u + (begun * self.stride[live])[:, None] * space.span(u))
        _, cost = yield Ask(trial, live)
        better = cost < self.cost[live]
        self.u[live[better]], self.cost[live[better]] = trial[better], cost[better]
        self.stride[live] *= np.where(better, 1.2, -0.4)
        self.iterations[live] += 1
        self.floor[live] = 1e-12
        self.status[live[(np.abs(self.stride[live]) < 1e-9) | (self.iterations[live] > 5000)]] = CONVERGED
        self.status[live[np.isinf(self.cost[live])]] = FAILED
