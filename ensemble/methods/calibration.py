"""Taking the measure of a cost, to weigh a preference or a penalty against it."""

import numpy as np

from ensemble.methods import draws
from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.problem.penalties import Penalty
from ensemble.records import Array


def calibrate(context: Context, u: Array, cost: float) -> Steps[None]:
    """Finds the preference's constant, and scales for the constraints, from a few samples around the point `u`."""
    objective, facts, space = context.objective, context.facts, context.space
    k = min(10 + 2 * space.n, max(context.remaining // 3, 2))
    nobody, constraints = np.zeros(k, int), objective.constraints
    raw = Penalty("raw", np.ones(0), 0.0)
    if constraints is not None:
        near = space.reflect(
            u + 0.1 * np.maximum(space.span(u), 1.0 * ~space.bounded) * context.rng.uniform(-1, 1, (k, space.n))
        )
        r, costs = yield Ask(near, nobody, penalty=raw)
        good = np.isfinite(costs)
        weight = 10 * _spread(costs[good, None])[0]
        facts.penalty = Penalty("exterior", _spread(r[good, r.shape[1] - constraints.size :]), float(weight))
    if objective.preference is not None and objective.preference.constant is None:
        points = draws.uniform(objective, context.rng, k)
        _, costs = yield Ask(points, nobody, penalty=raw)
        points, costs = np.vstack([u, points[np.isfinite(costs)]]), np.append(cost, costs[np.isfinite(costs)])
        apart = np.linalg.norm((points[costs.argmax()] - points[costs.argmin()]) / space.span(u))
        facts.pull = float(np.ptp(costs) / apart) if apart else 0.0


def _spread(samples: Array) -> Array:
    """A typical variation of each column, or 1 where there is none."""
    if not len(samples):
        return np.ones(samples.shape[1])
    spread = np.median(np.abs(samples - np.median(samples, axis=0)), axis=0)
    return np.where(spread > 0, spread, 1.0)
