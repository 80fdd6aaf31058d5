"""Points at which the residuals are known."""

import numpy as np

from ensemble.numerics.evaluation import Ask, StepContext, Steps
from ensemble.records import Array, ByChain, record


@record("points")
class Points(ByChain):
    u: Array  # (k, n)
    r: Array  # (k, m): the vector that the methods carry
    cost: Array  # that of the context's misfit; infinite where the model has failed


def evaluated(context: StepContext, u: Array, chain: Array) -> Steps[Points]:
    r, cost = yield Ask(u, chain)
    return Points(u, r, cost if context.window is None else cost_of(context, r))


def cost_of(context: StepContext, r: Array) -> Array:
    return np.asarray(np.fmin(context.misfit.cost(r), np.inf))  # This turns NaN into infinity.
