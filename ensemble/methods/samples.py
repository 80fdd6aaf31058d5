"""Evaluating given points, and nothing more, for random search."""

import numpy as np

from ensemble.methods import separation
from ensemble.methods.protocol import Chains, Context, Steps
from ensemble.records import Array, record


@record
class Samples(Chains):
    bar: float  # costs below this are verified
    over: bool = False

    @classmethod
    def at(cls, u: Array, bar: float) -> "Samples":
        return cls(u, np.full(len(u), np.inf), bar)

    @property
    def done(self) -> bool:
        return self.over

    def need(self, context: Context) -> int:
        return len(self.u) * separation.price(context.facts.linear)

    def step(self, context: Context) -> Steps[None]:
        linear, chain = np.flatnonzero(context.facts.linear), np.arange(len(self.u))
        start = separation.zeroed(context, self.u, linear)
        self.u, self.cost = yield from separation.solved(context, start, chain, linear, self.bar)
        self.over = True
