"""Alcolea's hybrid: an annealing chain whose every step is a move followed by one Levenberg–Marquardt iteration.

The first step does not move. The Metropolis rule is applied against the chain's best cost, and a rejected step sends
the chain back to its best point.
"""

import numpy as np

from ensemble.methods import moves
from ensemble.methods.annealing import AnnealingChains
from ensemble.methods.marquardt import MarquardtChains, Tolerances
from ensemble.methods.protocol import Context, Steps, amended
from ensemble.records import record


@record
class HybridChains(AnnealingChains):
    def price(self, n: int) -> int:
        return super().price(n) + 2 * n + 4 * (1 + self.linear.size)

    def step(self, context: Context) -> Steps[None]:
        live = self.live
        first = self.clock < 0
        proposal = moves.Proposal(self.u, self.u) if first else (yield from self.propose(context, live))
        linear = np.isin(np.arange(context.space.n), self.linear)
        descent = MarquardtChains.at(proposal.u, linear, Tolerances(iterations=1))
        while not descent.done:
            yield from amended(descent.step(context), lambda ask: ask._replace(chain=live[ask.chain]))
        if first:
            self.u, self.cost = descent.u, descent.cost
            self._note_best(live)
        else:
            accepted = self._metropolis(context, live, descent.cost, self.best_cost[live], 0.0)
            self.u[live] = np.where(accepted[:, None], descent.u, self.best_u[live])
            self.cost[live] = np.where(accepted, descent.cost, self.best_cost[live])
            self._after(context, live, proposal, descent.cost, accepted)
        self.clock += 1
