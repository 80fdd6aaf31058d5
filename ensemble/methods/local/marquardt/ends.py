"""What the end of a descent tells: how its minimum differs from others, and how well each parameter is determined."""

import numpy as np

from ensemble.engine.descents import Descents, residual_signature
from ensemble.numerics import amplitudes
from ensemble.numerics.evaluation import StepContext
from ensemble.numerics.linear_algebra import with_diagonal
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import Array

_FLAT = 1e-10  # an eigenvalue of the scaled JᵀJ that is zero to within the differences' error
_RIDGE = 1e-9  # makes such a matrix invertible
_NEEDED_TERM = 3  # A term whose loss would raise the cost by a third has a relative uncertainty of a half.


def describe(
    descents: Descents, chain: Array, context: StepContext, model: Quadratic, at: Points, linear: Array
) -> None:
    if len(descents.u) == 1:  # Only the default search uses it, and that descends one chain at a time.
        descents.relative_uncertainty = _relative_uncertainty(context, model, at, linear)
    if at.r.shape[1] > context.space.n + 1:
        descents.signature[chain] = residual_signature(_in_cost_units(context, at))
    else:  # With so few residuals, distinct minima may all fit exactly.
        descents.flat[chain] |= np.linalg.eigvalsh(model.gram)[:, 0] < _FLAT


def _in_cost_units(context: StepContext, at: Points) -> Array:
    """Residuals whose squared changes are changes in the cost. Those of a penalty depend on the way there."""
    likelihood = context.objective.likelihood
    constraints = context.objective.constraints
    kept = slice(None if constraints is None else -constraints.size)
    if likelihood.is_squares:
        return at.r[:, kept]
    spread = [likelihood.spread(cost) for cost in at.cost]
    return np.asarray(likelihood.residuals(at.r)[:, kept] * np.sqrt(spread)[:, None])


def _relative_uncertainty(context: StepContext, model: Quadratic, at: Points, linear: Array) -> Array:
    """For a linear parameter, how little the fit would lose without it.

    For another, the change that would double the cost once the rest have adjusted, over its span.
    """
    (u,), (cost,), (norms,) = at.u, at.cost, model.norms
    (gram,) = with_diagonal(model.gram, _RIDGE)
    uncertainty = np.sqrt(np.abs(np.linalg.inv(gram).diagonal()) * cost) / (norms * context.space.span(u))
    if linear.size:
        variances = np.abs(np.linalg.inv(gram[linear][:, linear]).diagonal())
        rise_without = (amplitudes.over_slopes(context.space, u) * norms)[linear] ** 2 / variances
        uncertainty[linear] = cost / (cost + _NEEDED_TERM * rise_without)
    return np.asarray(np.fmin(uncertainty, 1.0)[None])
