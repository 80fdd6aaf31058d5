"""Geodesic acceleration: bending a step back into a curved valley.

A step z that gains much less than predicted has usually left the valley's floor. The residuals at its end tell by how
much: r(u + z) − r − Jz is half the second derivative of r along z. The correction b that best cancels it solves

    (JᵀJ + μD)·b = −Jᵀ·(r(u + z) − r − Jz)

The published method spends an evaluation on that derivative at every step. Here the poor trial itself supplies it.

Reference: Transtrum and Sethna, "Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
minimization", arXiv:1201.5885 (2012).
"""

import numpy as np

from ensemble.methods.local.marquardt.damping import GOOD
from ensemble.methods.local.marquardt.front import Front, Refinement, better_of
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.linear_algebra import RIDGE, nonzero, times, with_diagonal
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import Array, rebuild, record, some

# Both are tuned.
_WORTH_BENDING = 1e-6  # of the cost: a step that is predicted to gain less is not worth a second evaluation
_WORTH = 0.3  # the share of the step's predicted reduction that a correction must promise, for its evaluation


@record("marquardt.geodesic")
class Geodesic(Refinement):
    """Where the correction of a poor trial looks good and proves better, it takes the trial's place."""

    def bettered(
        self, context: StepContext, front: Front, model: Quadratic, z: Array, trial: Points, predicted: Array
    ) -> Steps[Points] | None:
        cost = front.at.cost
        poor = cost - trial.cost < GOOD * predicted
        if not some(poor) or context.objective.loss is not None:  # The correction is derived for a sum of squares.
            return None
        poor &= np.isfinite(trial.cost) & (predicted > _WORTH_BENDING * cost)
        if not some(poor):
            return None
        part = model.chosen(poor)
        damping = front.step.diagonal(context.space, part, front.step.mu[poor])
        bend, worth = correction(part, damping, z[poor], trial.chosen(poor), predicted[poor])
        if not some(worth):
            return None
        flags = poor.copy()
        flags[poor] = worth
        return _bent(context, front.chosen(flags), part.chosen(worth), z[flags] + bend[worth], trial, flags)


def _bent(context: StepContext, front: Front, model: Quadratic, z: Array, trial: Points, flags: Array) -> Steps[Points]:
    straight = trial.chosen(flags)
    bent = yield from front.tried(context, front.moved(context, model, z))
    return trial.with_chosen(flags, better_of(straight, bent, bent.cost < straight.cost))


def correction(model: Quadratic, damping: Array, z: Array, trial: Points, predicted: Array) -> tuple[Array, Array]:
    """The corrections to steps `z`, and which are worth trying."""
    slope = np.vecdot(model.J, model.working(trial.r)[:, None, :]) / nonzero(model.norms)
    there = rebuild(type(model), vars(model) | {"g": np.where(model.norms > 0, slope, 0.0)})  # at the trial's residuals
    H = with_diagonal(model.gram, damping + RIDGE)
    bend = solve_in_box(H, there.g - model.g - times(model.gram, z), model.low - z, model.high - z)
    # A correction longer than its step shows that the second-order expansion has failed.
    modest = np.vecdot(bend * bend, model.D) < np.vecdot(z * z, model.D)
    actual = model.at.cost - trial.cost
    return bend, modest & (actual + there.reduction(bend) > np.maximum(actual, 0) + _WORTH * predicted)
