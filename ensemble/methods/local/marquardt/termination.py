"""When a descent ends.

It has converged when little reduction is predicted, when the gradient is small, or when its step has become short. A
gain that is a small share of the cost may still be far above the data's noise, if the cost holds a large constant. So
it must be small beside the noise too.

Most descents of a global search end in a poor minimum, and most of a descent's evaluations go on its last digits. So
one that cannot matter is **pruned**.
"""

import numpy as np

from ensemble.diagnostics.residuals import noise_variance
from ensemble.engine.descents import ABANDONED, CONVERGED, EXHAUSTED, RUNNING
from ensemble.methods.local.marquardt.damping import GOOD
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.numerics.reweighting import Reweighted
from ensemble.records import Array, ByChain, record, some

_NO_GAIN = 1e-15  # about 5ε: a smaller share of the cost is rounding
_LEAST_TOLERANCE = 1e-14  # on the cost; a user's zero would never be met
_EXACT = 1e-16  # of the cost's noise: a cost below that is an exact fit,
_MAY_BE_EXACT = 1e-14  # which it cannot be with residuals above this share of the output
_SHARE_OF_NOISE = 0.01  # of its variance: a gain below that is a move of a tenth of a standard error
_ROUNDING = 1e-13  # of the cost: no finer gain can be told
_LOOSEST = 1e-6  # A looser tolerance on the cost was asked for on purpose, and is left as it is.
# The rest are tuned. A chain is trapped if it is predicted to gain less than a share of its cost, and needs so many
# times that gain,
_TRAPPED = 1e-2, 3  # to get below `abandon_above`,
_LOOSE = 1e-3, 30  # or below `loose_above`.
_SPEEDING_UP = 1.5  # A slow chain is kept if its reduction has grown by this factor.


@record("marquardt.termination")
class Termination(ByChain):
    """Each test returns a status for each chain."""

    cost: float = 1e-9  # relative reduction in the cost
    step: float = 1e-10  # relative change in the parameters
    gradient: float = 0.0  # the gradient's norm
    gradient_fall: float = 0.0  # the same, relative to the first
    iterations: int = 200
    first_gradient: Array | None = None

    def before_step(self, model: Quadratic, reduction: Array) -> Array:
        """From the greatest `reduction` that is predicted. With a smaller one, no fewer chains end."""
        converged = self._is_slight(model, np.abs(reduction), self.cost)
        if some(model.length <= _MAY_BE_EXACT * model.magnitude):
            converged |= model.at.cost <= _EXACT * model.cost_noise
        if self.gradient or self.gradient_fall:
            gradient = model.gradient_norm()
            self.first_gradient = gradient if self.first_gradient is None else self.first_gradient
            converged |= gradient < np.maximum(self.gradient, self.gradient_fall * self.first_gradient)
        return converged * np.int8(CONVERGED)

    def has_converged(self, model: Quadratic, z: Array, mu: Array, trial: Points, predicted: Array) -> Array:
        """Flags, after the trial of a step `z` whose damping was `mu`."""
        cost = model.at.cost
        actual = cost - trial.cost
        converged = np.logical_and.reduce(np.abs(trial.u - model.at.u) <= self.step * model.size, axis=1)
        converged |= self._is_slight(model, np.maximum(actual, predicted), max(self.cost, _LEAST_TOLERANCE))
        if some(converged):  # A good step that is short only because of its damping is no sign of that.
            converged &= ~((actual > GOOD * predicted) & (mu > model.curvature(z)) & (actual > _NO_GAIN * cost))
        return np.asarray(converged)

    def after_step(self, status: Array, before: Array, cost: Array, iterations: int) -> Array:
        return np.where(status == RUNNING, EXHAUSTED, status) if iterations >= self.iterations else status

    def restart(self, flags: Array) -> None:
        """Forgets what it has learnt of these chains' pace."""

    def _is_slight(self, model: Quadratic, gain: Array, tolerance: float) -> Array:
        slight = gain <= tolerance * model.at.cost
        if _ROUNDING < tolerance <= _LOOSEST and some(slight) and not isinstance(model, Reweighted):
            noise = _SHARE_OF_NOISE * noise_variance(model.r)
            slight &= gain <= noise + _ROUNDING * model.at.cost + model.cost_noise
        return slight


@record("marquardt.pruning")
class Pruning(Termination):
    abandon_above: float = np.inf  # give up on a chain that will not get below this cost,
    patience: float = 8  # in so many iterations at its present pace
    loose_above: float = np.inf  # converge only roughly above this one
    last_reduction: Array | None = None

    def before_step(self, model: Quadratic, reduction: Array) -> Array:
        status = super().before_step(model, reduction)
        cost = model.at.cost
        for limit, (share, times) in (self.abandon_above, _TRAPPED), (self.loose_above, _LOOSE):
            if limit < np.inf:
                status[(status == RUNNING) & (cost - limit > times * reduction) & (reduction < share * cost)] = (
                    ABANDONED
                )
        return status

    def after_step(self, status: Array, before: Array, cost: Array, iterations: int) -> Array:
        reduction = before - cost
        last, self.last_reduction = self.last_reduction, reduction
        if last is not None and self.abandon_above < np.inf:
            is_slow = (cost - self.abandon_above > self.patience * reduction) & (reduction < _SPEEDING_UP * last)
            status = np.where(is_slow & (status == RUNNING), ABANDONED, status)
        return super().after_step(status, before, cost, iterations)

    def restart(self, flags: Array) -> None:
        if self.last_reduction is not None:
            self.last_reduction = np.where(flags, np.inf, self.last_reduction)
