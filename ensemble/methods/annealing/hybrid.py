"""Alcolea's hybrid: an annealing chain whose every step is a move followed by one Levenberg–Marquardt iteration.

The first step does not move. The Metropolis rule is applied against the chain's best cost, and a rejected step sends
the chain back to its best point.
"""

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.annealing.chains import AnnealingChains
from ensemble.methods.local.marquardt.loop import MarquardtDescents
from ensemble.methods.local.marquardt.projection import projected
from ensemble.methods.local.marquardt.termination import Termination
from ensemble.numerics.evaluation import amended
from ensemble.records import Array, record

_TRIALS = 4  # that an iteration is budgeted for


@record("annealing.hybrid-chains")
class HybridChains(AnnealingChains):
    def evaluations_per_step(self, n: int) -> int:
        """With a Jacobian whose columns may each be tried twice, and trials that each have a basis."""
        return super().evaluations_per_step(n) + 2 * n + _TRIALS * (1 + self.linear.size)

    def step(self, context: StepContext) -> Steps[None]:
        live = self.live
        if self.clock < 0:
            descent = yield from self._one_iteration(context, self.u, live)
            self.u = descent.u
            self.cost = descent.cost
            self._note_best(live)
        else:
            proposal = yield from self._propose(context, live)
            descent = yield from self._one_iteration(context, proposal.u, live)
            accepted = self._metropolis(context, live, descent.cost, self.best_cost[live], 0.0)
            self.u[live] = np.where(accepted[:, None], descent.u, self.best_u[live])
            self.cost[live] = np.where(accepted, descent.cost, self.best_cost[live])
            self._after_step(context, live, proposal, descent.cost, accepted)
        self.clock += 1

    def _one_iteration(self, context: StepContext, u: Array, live: Array) -> Steps[MarquardtDescents]:
        problem = projected(np.isin(np.arange(u.shape[1]), self.linear))
        descent = MarquardtDescents.at(u, problem, termination=Termination(iterations=1))
        while not descent.done:
            yield from amended(descent.step(context), lambda ask: ask._replace(chain=live[ask.chain]))
        return descent
