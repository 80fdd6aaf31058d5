"""Line searches, for many lines at once. `along(rows, t)` yields the costs at steps `t` on some of the lines."""

from collections.abc import Callable

import numpy as np

from ensemble.methods.protocol import Steps
from ensemble.records import Array

Along = Callable[[Array, Array], Steps[Array]]

_GOLDEN = (3 - 5**0.5) / 2
_MOST_STEPS = 40
_NARROW = 0.05  # the width of the last bracket, as a share of the step


def backtrack(along: Along, cost: Array, slope: Array, farthest: Array) -> Steps[tuple[Array, Array]]:
    """From a whole step, back by parabolas, to the first point of lower cost. Returns the steps and their costs."""
    taken, cost, t, rows = np.zeros(len(cost)), cost.copy(), np.ones(len(cost)), np.flatnonzero(slope < 0)
    for _ in range(12):
        if not rows.size:
            break
        new = yield from along(rows, t[rows])
        rise, expected = new - cost[rows], t[rows] * slope[rows]
        better = rise < 0
        taken[rows[better]], cost[rows[better]] = t[rows[better]], new[better]
        t[rows] *= np.clip(np.nan_to_num(-expected / (2 * (rise - expected))), 0.05, 0.5)
        rows = rows[~better & (-expected > 1e-15 * np.abs(cost[rows]))]
    return taken, cost


def golden(along: Along, cost: Array, slope: Array, farthest: Array) -> Steps[tuple[Array, Array]]:
    """Brackets by growing steps, no farther than the bounds allow; narrows by golden section; ends with a parabola."""
    first = np.minimum(farthest, 1.0)
    b, fb = yield from backtrack(lambda rows, t: along(rows, t * first[rows]), cost, slope * first, farthest)
    a, fa, b = np.zeros(len(cost)), cost.copy(), b * first
    c, fc, rows = b.copy(), fb.copy(), np.flatnonzero(b > 0)
    for _ in range(_MOST_STEPS):
        rows = rows[b[rows] < farthest[rows]]
        if not rows.size:
            break
        c[rows] = np.minimum(b[rows] + (b - a)[rows] * (1 - _GOLDEN) / _GOLDEN, farthest[rows])
        fc[rows] = yield from along(rows, c[rows])
        rows = rows[fc[rows] < fb[rows]]
        a[rows], fa[rows], b[rows], fb[rows] = b[rows], fb[rows], c[rows], fc[rows]

    def narrow(rows: Array, t: Array) -> Steps[None]:
        f = yield from along(rows, t)
        better, right = f < fb[rows], t > b[rows]
        loser, loser_cost = np.where(better, b[rows], t), np.where(better, fb[rows], f)
        left_end = better == right
        a[rows[left_end]], fa[rows[left_end]] = loser[left_end], loser_cost[left_end]
        c[rows[~left_end]], fc[rows[~left_end]] = loser[~left_end], loser_cost[~left_end]
        b[rows[better]], fb[rows[better]] = t[better], f[better]

    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero((c > b) & (c - a > _NARROW * b))
        if not rows.size:
            break
        yield from narrow(rows, (b + _GOLDEN * np.where(c - b > b - a, c - b, a - b))[rows])
    p, q = (b - a) * (fb - fc), (b - c) * (fb - fa)
    vertex = b - ((b - a) * p - (b - c) * q) / (2 * (p - q))
    if (rows := np.flatnonzero((vertex > a) & (vertex < c) & (vertex != b))).size:
        yield from narrow(rows, vertex[rows])
    return b, fb
