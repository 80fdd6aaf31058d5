"""Secant steps: several steps for each Jacobian.

A Jacobian by differences takes a model run for each parameter, and a step takes one. So after a step s, which changed
the residuals by y, the Jacobian is corrected instead of being made again:

    J ← J + (y − Js)·(Ws)ᵀ/(sᵀWs),    with W = diag(JᵀJ)

That is the least change in the scaled J for which Js = y. Such steps go on while they gain about as much for each model
run as the whole iteration before them did. They never end a descent: only a true Jacobian can show a minimum.

Linear parameters move with these steps, and are solved for again after the last.

The update is Broyden's (Mathematics of Computation 19, 577, 1965). Reference: `scipy.optimize.broyden1`.
"""

import numpy as np

from ensemble.engine.descents import RUNNING
from ensemble.methods.local.marquardt.damping import SHORTER_AFTER_POOR
from ensemble.methods.local.marquardt.front import Front, Iteration, Refinement
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.points import evaluated
from ensemble.records import Array, record

_WORTH = 0.5  # tuned: a step's gain for each model run, over that of the iteration before it
_LAST = 0.35  # the rough chance that a step is taken, and is the last
_SOLVES_KEPT = 3  # The budget must hold so many, since the steps must not be cut off before theirs.


@record("marquardt.secant")
class Secant(Refinement):
    """For a lone chain, whose Jacobian is by differences."""

    def after_step(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[None] | None:
        if iteration.status[0] != RUNNING or context.objective.has_jacobian or context.objective.grouping:
            return None
        return self._step_on(context, front, iteration)

    def _step_on(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[None]:
        problem = front.problem
        before = iteration.model.at
        evaluations = iteration.remaining - context.remaining + context.space.n - problem.linear.size
        worth = _WORTH * float(before.cost[0] - front.at.cost[0]) / evaluations  # of each model run
        solve = problem.linear.size * problem.solves(front.at)  # evaluations
        J = np.where(np.isfinite(iteration.J[0]), iteration.J[0], 0.0)
        moved = False
        for _ in range(context.space.n):
            J = updated(J, (front.at.u - before.u)[0], (front.at.r - before.r)[0], iteration.model.norms[0])
            if context.remaining < _SOLVES_KEPT * (1 + solve) or not np.isfinite(J).all():
                break
            model = front.model(context, J[None], iteration.model.size)
            z = front.step.solve(context.space, model, front.step.mu)
            predicted = model.reduction(z)
            if not predicted[0] > worth * (1 if moved else 1 + solve):
                break
            u = front.moved(context, model, z)
            front.speculate_jacobian(context, _LAST, u)
            if solve and context.speculative is not None:
                context.speculate(_LAST, problem.trial(context, u, front.at, front.chain))
            trial = yield from evaluated(context, u, front.chain)
            actual = front.at.cost - trial.cost
            if not actual[0] > 0:
                break
            before = front.at
            front.step.learn(model, z, actual / predicted, SHORTER_AFTER_POOR)
            front.at = problem.unsolved(trial, before)
            moved = True
            if actual[0] < worth:
                break
        if moved:
            front.at = yield from problem.solved_again(context, front.at, front.chain)


def updated(J: Array, s: Array, y: Array, norms: Array) -> Array:
    """J is (n, m), and `norms` are the lengths of its columns."""
    z = s * norms
    return np.asarray(J + np.outer(z * norms / (z @ z), y - s @ J))
