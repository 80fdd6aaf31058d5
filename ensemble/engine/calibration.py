"""Taking the measure of a cost from a few samples, to weigh a penalty or a preference against it.

Each constraint is scaled by its typical variation near the start. The penalty's first weight is a multiple of the
cost's own variation there. The preference's constant estimates the cost's Lipschitz constant: the gap between the
highest and the lowest of the sampled costs, over their distance in the unit cube.
"""

import numpy as np

from ensemble.numerics import draws
from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.problem.transforms.penalties import Penalty
from ensemble.records import Array

# All are tuned.
_SAMPLES = 10
_SAMPLES_PER_PARAMETER = 2
_BUDGET_PARTS = 3  # Each set of samples takes at most one part of the leg's budget.
_NEAR = 0.1  # of each span
_PENALTY_OVER_COST = 10  # A typical violation must outweigh what the cost can gain by it.


def calibrate(context: StepContext, u: Array, cost: float) -> Steps[None]:
    """Sets the model's `penalty` and `preference_constant`, from samples around the point `u`."""
    objective = context.objective
    k = min(_SAMPLES + _SAMPLES_PER_PARAMETER * context.space.n, max(context.remaining // _BUDGET_PARTS, 2))
    if objective.constraints is not None:
        context.properties.penalty = yield from _first_penalty(context, u, k, objective.constraints.size)
    if (
        objective.preference is not None
        and objective.preference.constant is None
        and not context.properties.preference_constant
    ):
        context.properties.preference_constant = yield from _lipschitz_constant(context, u, cost, k)


def _without_penalty(u: Array) -> Ask:
    return Ask(u, one_chain(len(u)), penalty=Penalty("raw", np.ones(0), 0.0))


def _first_penalty(context: StepContext, u: Array, k: int, constraints: int) -> Steps[Penalty]:
    space = context.space
    span = np.maximum(space.span(u), np.where(space.bounded, 0.0, 1.0))
    near = space.reflect(u + _NEAR * span * context.rng.uniform(-1, 1, (k, space.n)))
    r, costs = yield _without_penalty(near)
    good = np.isfinite(costs)
    scales = _typical_variation(r[good, r.shape[1] - constraints :])
    weight = _PENALTY_OVER_COST * _typical_variation(costs[good, None])[0]
    return Penalty("exterior", scales, float(weight))


def _lipschitz_constant(context: StepContext, u: Array, cost: float, k: int) -> Steps[float]:
    points = draws.uniform(context.objective, context.rng, k)
    _, costs = yield _without_penalty(points)
    good = np.isfinite(costs)
    points = np.vstack([u, points[good]])
    costs = np.append(cost, costs[good])
    distance = np.linalg.norm((points[costs.argmax()] - points[costs.argmin()]) / context.space.span(u))
    return float(np.ptp(costs) / distance) if distance else 0.0


def _typical_variation(samples: Array) -> Array:
    """The median absolute deviation of each column, or 1 where there is none."""
    if not len(samples):
        return np.ones(samples.shape[1])
    variation = np.median(np.abs(samples - np.median(samples, axis=0)), axis=0)
    return np.where(variation > 0, variation, 1.0)
