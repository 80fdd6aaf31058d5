"""An end that lies in the rounding of floating point is no minimum: see `diagnostics/smoothness.py`.

(1 − exp(−x/τ))·τ/x is 1 for a vast τ, but as it is computed, it is a sawtooth in τ. Among so many teeth, some fit the
data's noise, and better than any true minimum does. And sin(ωx + φ) is a staircase in x, once φ is so vast that its
last digit is a good part of a turn. No step is short enough to show that, but the slope in φ tells it.
"""

import numpy as np

from ensemble.diagnostics import smoothness
from ensemble.engine.descents import ABANDONED, FAILED, IN_ROUNDING, RUNNING
from ensemble.methods.local.marquardt.front import Front, Iteration, Refinement
from ensemble.numerics import noise
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.linear_algebra import RIDGE, nonzero, without_nan
from ensemble.records import Array, record


@record("marquardt.rounding-test")
class RoundingTest(Refinement):
    """For a lone chain."""

    below: float  # A higher end cannot be the best, and is not tested.

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        if iteration.status[0] in (RUNNING, ABANDONED, FAILED) or not front.at.cost[0] < self.below:
            return None
        if not (context.objective.unpenalised and noise.may_lie_in_rounding(context, front.at.u[0])):
            return None
        return self._test(context, front, iteration)

    def _test(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array]:
        """Over a step that changes the residuals by their own length."""
        model = iteration.model
        strengths, axes = np.linalg.eigh(without_nan(model.gram[0]))
        root = axes.T / np.sqrt(strengths.clip(0) + RIDGE)[:, None] / nonzero(model.norms) * (model.norms > 0)
        front.at, _ = yield from front.problem.verified(context, front.at, front.chain)
        (u,), (r,) = front.at.u, front.at.r
        draws: Array | None = (np.spacing(u) * ~context.linear / 2)[None] @ iteration.J[0]
        is_whole = u.size == context.properties.linear.size  # In a sub-box, the model's own output cannot be judged.
        if is_whole and not smoothness.is_decisive(context, r, draws):
            _, draws = yield from smoothness.roughness(context, u, r, iteration.J[0], root, float(model.length[0]))
        if smoothness.is_decisive(context, r, draws):
            iteration.status[0] = IN_ROUNDING
        return np.zeros(1, bool)
