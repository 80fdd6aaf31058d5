"""Looking for a twin of the best fit: other values that give the very same curve, and are no relabelling.

Two rates in series can change places, if a scale makes up for it. A dose D in a volume V gives

    D/V · a/(a − b) · (exp(−bt) − exp(−at))

and so does V·b/a with a and b exchanged. A search meets only one of the two about as often as not, and the errors of
either leave the other far out. So each such exchange is tried.
"""

from itertools import permutations

import numpy as np

from ensemble.engine.protocol import StepContext
from ensemble.records import Array

_MOST_PARAMETERS = 5  # The tries grow as the cube: 60 at most for these, and a few for most curves.
_DECADES = (
    0.02,
    4,
)  # between two rates: nearer, the twin is the same fit, and farther, one rate does not show in the data
_SAME = 1e-3  # of the residuals' length,
_EXACT = 1e-9  # and of the data's, for a fit that has no residuals to speak of


def exchanges(context: StepContext, u: Array) -> Array:
    """The points in the box that may be twins of `u`."""
    objective = context.objective
    space = context.space
    if not (objective.least_squares and objective.unpenalised) or space.n > _MOST_PARAMETERS:
        return np.empty((0, space.n))
    (p,) = space.natural(u[None])
    rates = space.free[~context.properties.linear & ~space.integer]
    least, most = _DECADES
    points = []
    for a, b, scale in permutations(space.free, 3):
        if a in rates and b in rates and p[scale] and least < abs(np.log10(p[a] / p[b])) < most:
            points.append(p.copy())
            points[-1][[a, b, scale]] = p[b], p[a], p[scale] * p[a] / p[b]
    wanted = np.reshape(points, (-1, p.size))
    tries = space.coordinates(wanted)
    return np.asarray(tries[np.isclose(space.natural(tries), wanted, atol=0)[:, space.free].all(axis=1)])


def are_same(context: StepContext, rows: Array, r: Array) -> Array:
    """Flags the rows of residuals that are as `r` is."""
    tolerance = _SAME * np.linalg.norm(r) + _EXACT * context.objective.data_length
    return np.asarray(np.linalg.norm(rows - r, axis=1) <= tolerance)
