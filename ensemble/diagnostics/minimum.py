"""How far the polished point is from its minimum.

The Jacobian that gives the covariance also tells how much a Gauss–Newton step could still gain. Beside the variance of
the noise, that is the square of the distance to the minimum, in standard errors.
"""

import numpy as np

from ensemble.diagnostics.findings import AT_MINIMUM, OFF_MINIMUM, ROUNDING, Finding
from ensemble.numerics.evaluation import StepContext
from ensemble.records import Array, some

_NEAR = 0.01  # of the noise's variance: a tenth of a standard error
_EXACT = 1e-10  # of the largest term: residuals below that are rounding
_LOST_POWERS = 3  # So many linear terms that look alike on a far axis are a polynomial's, whose digits have cancelled.


def assess(
    context: StepContext, u: Array, r: Array, gradient: Array, norms: Array, root: Array, undetermined: Array
) -> list[Finding]:
    """`norms` are the lengths of the Jacobian's columns, and rootᵀ·root is the covariance."""
    space = context.space
    active = space.holds_back(u, gradient)
    if some(active):  # On a bound that it presses against, the point may be a minimum whatever the step would gain.
        gain = float(np.max((gradient / norms) ** 2, where=~active, initial=0))
    else:
        gain = float(np.sum((root @ gradient) ** 2))
    rounding = (_EXACT * np.abs(u * norms).max()) ** 2
    variance = float(context.objective.likelihood.cost(r[None])[0]) / r.size
    found = []
    if gain > variance + rounding:
        found.append(OFF_MINIMUM)
    if gain <= _NEAR * variance + rounding and not some(undetermined):  # On a plateau, only a descent can vouch for it.
        found.append(AT_MINIMUM)
    if space.scales.far and np.count_nonzero(undetermined & context.properties.linear) >= _LOST_POWERS:
        found.append(ROUNDING)
    return found
