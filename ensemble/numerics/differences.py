"""Derivatives by finite differences that never leave the box.

    forward    r′ ≈ (r(u + h) − r(u))/h                    h = δ·size
    central    r′ ≈ (r(u + h) − r(u − h))/2h               h = δ^(2/3)·size

`size` is the parameter's own scale. δ is the model's `difference_step`: √ε for a smooth model, so that these are the
usual ε^(1/2) and ε^(1/3), and larger once `noise.py` has found the output noisy.

Reference: `scipy.optimize._numdiff`, which has the same powers and turns its steps inward in the same way.
"""

import numpy as np

from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.problem.objective import Objective
from ensemble.problem.space import Space
from ensemble.records import Array, every, some

LOG_SIZE = 0.5  # of a log parameter, in decades: about 1/ln 10, which changes the parameter by its own size
SIZINGS = 8  # the most tries at the length of a step for a Hessian; each may change it a hundredfold
ROWS_OF_A_JUMP = 2  # the most residuals that change as a step in the model passes a datum or two
_JUMP = 3  # times the gentler of the slopes on two sides: what they differ by at a jump
_LEAST_SIZE = 1e-295  # keeps a step above underflow
_LEAST_SHARE_OF_POSITION = 1e-6  # of its value; a forward step is then 64 units in its last place
# Tuned: a change of one `size` must move the output by this share of its magnitude, or the difference is mostly error.
_SMOOTH_SIGNAL = 1e-3
_NOISY_SIGNAL = 0.1
_MOST_GROWTH = 1e3  # of an unbounded parameter's size over its value; one with no effect would otherwise be flung away
_NOISY_CENTRAL = 0.5  # tuned: central steps for a noisy model are long enough to meet its curvature, so they are halved


def first_sizes(space: Space, u: Array) -> Array:
    """The parameters' sizes, before anything is known of the model's sensitivity."""
    return sizes(space, u, np.where(u == 0, np.minimum(space.width, 1.0), 0.0))


def sizes(space: Space, u: Array, least: Array) -> Array:
    """The lengths that difference steps are a fraction of: each parameter's magnitude, but at least `least`."""
    magnitude = np.abs(u)
    # Far from zero in a narrow box, as a date is, the box says more of the scale than the value does.
    own = magnitude if space.is_open else np.sqrt(magnitude) * np.sqrt(np.minimum(magnitude, space.width))
    if space.has_logs:
        own = np.where(space.log, LOG_SIZE, own)
    if space.scales.far:
        position = np.maximum(space.scales.range_around(u), _LEAST_SHARE_OF_POSITION * magnitude)
        own = np.minimum(own * space.scales.narrowing, position)
    return np.maximum(own, np.maximum(least, _LEAST_SIZE))


def magnitudes(space: Space, u: Array) -> Array:
    """Of the parameters. A position on a far axis is subtracted from it exactly, so only the range counts."""
    own = np.where(space.log, LOG_SIZE, np.abs(u)) if space.has_logs else np.abs(u)
    return np.minimum(own, space.scales.range_around(u)) if space.scales.far else own


def least_sizes(context: StepContext, u: Array, norms: Array, magnitude: Array) -> Array:
    """Sizes below which a step would be lost in rounding, given the Jacobian's column lengths and the output's size."""
    space = context.space
    signal = _NOISY_SIGNAL if context.properties.noisy else _SMOOTH_SIGNAL
    wanted = signal * magnitude[:, None] / norms
    most = space.width if space.is_closed else space.width_or(np.maximum(_MOST_GROWTH * np.abs(u), 1.0))
    return np.fmin(wanted, np.minimum(most, space.scales.range_around(u)) if space.scales.far else most)


def inward(space: Space, u: Array, h: Array) -> Array:
    """Coordinates a step `h` from `u`: upward if there is room, else toward the farther bound."""
    low, high = space.walls(u)
    up = u + h
    if every(has_room := up <= high):
        return np.asarray(up)
    return space.clip(np.where(has_room | (high - u >= u - low), up, u - h))


def shifted(u: Array, moved: Array, columns: Array) -> Array:
    """(k, len(columns), n): each point with one coordinate after another taken from `moved`."""
    points = u[:, None, :].repeat(len(columns), 1)
    points[:, np.arange(len(columns)), columns] = moved.take(columns, 1)
    return points


def evaluate(context: StepContext, points: Array, chain: Array) -> Steps[Array]:
    """Residuals (k, j, m) at points (k, j, n). For a plain cost, that is the one residual."""
    k, j, n = points.shape
    r, cost = yield Ask(points.reshape(k * j, n), chain.repeat(j))
    rows = r if context.objective.least_squares else cost[:, None]
    return rows.reshape(k, j, rows.shape[1])  # If every parameter is linear, there may be no points.


def evaluate_around(
    context: StepContext, u: Array, r: Array | None, chain: Array, points: Array
) -> Steps[tuple[Array, Array]]:
    """The residuals at `u`, and at `points` around it. If `r` is None, the first are evaluated in the same batch."""
    if context.around is not None:
        return (yield from context.around(context, u, r, chain, points))
    if r is not None:
        return r, (yield from evaluate(context, points, chain))
    rows = yield from evaluate(context, np.concatenate([u[:, None, :], points], axis=1), chain)
    return rows[:, 0].copy(), rows[:, 1:]


def forward(
    context: StepContext, u: Array, r: Array | None, chain: Array, size: Array, columns: Array
) -> Steps[tuple[Array, Array]]:
    """The residuals at `u`, evaluated here if `r` is None, and the wanted columns of the Jacobian, (k, columns, m)."""
    space = context.space
    h = space.step(u, context.properties.difference_step * size)
    moved = space.snap(inward(space, u, h))
    r, slopes = yield from evaluate_around(context, u, r, chain, shifted(u, moved, columns))
    slopes -= r[:, None, :]
    slopes /= (moved - u).take(columns, 1)[:, :, None]

    failed = _has_failed(slopes)
    if not some(failed):
        return r, slopes
    back = space.snap(space.clip(2 * u - moved))  # Beside a region where the model fails, the other side may serve.
    i, j = np.nonzero(failed & (back != u)[:, columns] & np.isfinite(r[:, :1]))
    if i.size and context.remaining > i.size:
        others = shifted(u, back, columns)[i, j]
        rows = yield from evaluate(context, others[:, None, :], chain[i])
        slopes[i, j] = (rows[:, 0] - r[i]) / (back - u)[i, columns[j], None]
    return r, slopes


def _has_failed(columns: Array) -> Array:
    return np.asarray(~np.isfinite(np.add.reduce(columns, 2)))


def central(context: StepContext, u: Array, r: Array, chain: Array, size: Array) -> Steps[Array]:
    """Second-order differences. Near a bound, both points lie on its inner side.

    With one-sided slopes s₁ and s₂ over steps a and b, the parabola through the three points has the slope
    s₁ + (s₂ − s₁)·a/(a − b) at `u`.
    """
    space = context.space
    properties = context.properties
    h = space.step(u, properties.difference_step ** (2 / 3) * size * (_NOISY_CENTRAL if properties.noisy else 1))
    h = np.minimum(h, space.width / 4)  # Two steps then fit on the wider side.
    first = space.snap(inward(space, u, h))
    straddles = (u - h >= space.low) & (u + h <= space.high)
    second = space.snap(np.where(straddles, u - h, space.clip(2 * first - u)))
    a = (first - u)[:, :, None]
    b = (second - u)[:, :, None]

    columns = np.arange(u.shape[1])
    points = np.concatenate([shifted(u, first, columns), shifted(u, second, columns)], axis=1)
    rows = yield from evaluate(context, points, chain)
    # The arithmetic is done in place, since a Jacobian may fill much of the memory.
    rows -= r[:, None, :]
    s1, s2 = rows[:, : columns.size], rows[:, columns.size :]
    s1 /= a
    s2 /= b
    if some(failed := _has_failed(rows)):
        first_failed, second_failed = np.split(failed, 2, axis=1)
        s1[first_failed] = s2[first_failed]
        s2[second_failed] = s1[second_failed]
    s2 -= s1
    s2 *= np.where(a == b, 0.0, a / (a - b))  # A program's input file may round both steps to one.
    return np.asarray(s1 + s2)


def without_jumps(context: StepContext, u: Array, r: Array, size: Array, J: Array) -> Steps[Array]:
    """One point's J, (n, m). Where the slope on one side is far the gentler, it serves: the other holds a jump."""
    space = context.space
    h = space.step(u, context.properties.difference_step ** (2 / 3) * size)
    columns = np.arange(space.n)
    moved = space.snap(space.clip(np.vstack([u + h, u - h])))
    rows = yield from evaluate(context, shifted(u.repeat(2, 0), moved, columns), one_chain(2))
    up, down = (rows - r) / (moved - u)[:, :, None]
    gentler = np.where(np.abs(down) < np.abs(up), down, up)
    return np.where(_JUMP * np.abs(gentler) < np.abs(up - down), gentler, J)


def jacobian(
    context: StepContext, u: Array, r: Array, chain: Array, size: Array, accurate: bool = False
) -> Steps[Array]:
    """(k, n, m): from the model's own derivatives where it has finite ones, and otherwise by differences."""
    if not context.objective.has_jacobian:
        return (yield from _by_differences(context, u, r, chain, size, accurate))
    J = yield Ask(u, chain, "jacobian")
    if some(bad := _has_failed(J)):
        i = np.flatnonzero(bad.any(axis=1))
        if context.remaining > i.size * u.shape[1] * (1 + accurate):
            slopes = yield from _by_differences(context, u[i], r[i], chain[i], size[i], accurate)
            J[i] = np.where(bad[i, :, None], slopes, J[i])
    return J


def _by_differences(
    context: StepContext, u: Array, r: Array, chain: Array, size: Array, accurate: bool
) -> Steps[Array]:
    if accurate:
        return (yield from central(context, u, r, chain, size))
    _, slopes = yield from forward(context, u, r, chain, size, np.arange(u.shape[1]))
    return slopes


def jacobian_evaluations(objective: Objective, accurate: bool) -> int:
    """What one Jacobian takes. With constraints or a preference, the point itself must be evaluated again too."""
    if objective.has_jacobian:
        return 1
    return objective.space.n * (1 + accurate) + (not objective.unpenalised)


def evaluations_for_errors(objective: Objective) -> int:
    """An accurate Jacobian; or a plain cost's Hessian, with the sizing of its steps and their check."""
    n = objective.space.n
    if objective.definition.errordef is None:
        return jacobian_evaluations(objective, accurate=True)
    return n * n + n + 2 + (SIZINGS + 3) * (2 * n + 1)
