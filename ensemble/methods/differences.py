"""Derivatives by differences that never leave the box, with steps that suit the model's noise.

The noise is measured from third differences along a line, after Moré and Wild, "Estimating computational noise" (2011).
"""

import numpy as np

from ensemble.methods.protocol import SMOOTH_STEP, Ask, Context, Steps
from ensemble.problem.space import Space
from ensemble.records import Array


def first_sizes(space: Space, u: Array) -> Array:
    """The lengths that difference steps are a fraction of, before anything is known of the model's sensitivity."""
    return sizes(space, u, np.where(u == 0, np.minimum(space.width, 1.0), 0.0))


def sizes(space: Space, u: Array, least: Array) -> Array:
    magnitude = np.abs(u)
    # Far from zero in a narrow box, as a date is, the box says more of the scale than the value does.
    own = np.sqrt(magnitude) * np.sqrt(np.minimum(magnitude, space.width))
    return np.maximum(np.where(space.log, 0.5, own), np.maximum(least, 1e-250))


def least_sizes(context: Context, u: Array, norms: Array, magnitude: Array) -> Array:
    """Sizes below which a step would be lost in rounding, given the Jacobian's column lengths and the output's size."""
    wanted = (0.1 if context.facts.noisy else 1e-3) * magnitude[:, None] / norms
    return np.fmin(wanted, np.where(context.space.bounded, context.space.width, np.maximum(1e3 * np.abs(u), 1.0)))


def inward(space: Space, u: Array, h: Array) -> Array:
    """Coordinates a step `h` from `u`: upward if there is room, else toward the farther bound."""
    low, high = space.walls(u)
    return space.clip(np.where((u + h <= high) | (high - u >= u - low), u + h, u - h))


def shifted(u: Array, moved: Array, columns: Array) -> Array:
    """(k, len(columns), n): each point with one coordinate after another taken from `moved`."""
    points = np.repeat(u[:, None, :], len(columns), axis=1)
    points[:, np.arange(len(columns)), columns] = moved[:, columns]
    return points


def evaluate(context: Context, points: Array, chain: Array) -> Steps[Array]:
    """Residuals (k, j, m) at points (k, j, n). For a plain cost, that is the one residual."""
    k, j, n = points.shape
    r, cost = yield Ask(points.reshape(k * j, n), np.repeat(chain, j))
    return (r if context.objective.least_squares else cost).reshape(k, j, -1)


def forward(context: Context, u: Array, r: Array | None, chain: Array, size: Array, columns: Array) -> Steps[tuple]:
    """The residuals, which are evaluated in the same batch if `r` is None, and the wanted columns (k, len, m)."""
    space = context.space
    moved = space.snap(inward(space, u, space.step(u, context.facts.step * size)))
    points = shifted(u, moved, columns)
    if r is None:
        rows = yield from evaluate(context, np.concatenate([u[:, None, :], points], axis=1), chain)
        r, slopes = rows[:, 0].copy(), rows[:, 1:]
    else:
        slopes = yield from evaluate(context, points, chain)
    slopes -= r[:, None, :]
    slopes /= (moved - u)[:, columns, None]
    # Beside a region where the model fails, the other side may serve.
    back = space.snap(space.clip(2 * u - moved))
    i, j = np.nonzero(~np.isfinite(slopes.sum(axis=2)) & (back != u)[:, columns] & np.isfinite(r[:, :1]))
    if i.size and context.remaining > i.size:
        others = shifted(u, back, columns)[i, j]
        rows = yield from evaluate(context, others[:, None, :], chain[i])
        slopes[i, j] = (rows[:, 0] - r[i]) / (back - u)[i, columns[j], None]
    return r, slopes


def central(context: Context, u: Array, r: Array, chain: Array, size: Array) -> Steps[Array]:
    """Second-order differences; near a bound, both points lie on its inner side."""
    space, columns = context.space, np.arange(u.shape[1])
    h = space.step(u, context.facts.step ** (2 / 3) * size * (0.5 if context.facts.noisy else 1))
    h = np.minimum(h, space.width / 4)
    first = space.snap(inward(space, u, h))
    second = space.snap(np.where((u - h >= space.low) & (u + h <= space.high), u - h, space.clip(2 * first - u)))
    a, b = (first - u)[:, :, None], (second - u)[:, :, None]
    rows = yield from evaluate(context, np.concatenate([shifted(u, x, columns) for x in (first, second)], 1), chain)
    rows -= r[:, None, :]
    one, two = np.split(rows, 2, axis=1)
    one /= a
    two /= b
    bad_one, bad_two = ~np.isfinite(one.sum(axis=2)), ~np.isfinite(two.sum(axis=2))
    one[bad_one] = two[bad_one]
    two[bad_two] = one[bad_two]
    two -= one
    two *= np.where(a == b, 0.0, a / (a - b))
    return np.asarray(one + two)


def jacobian(context: Context, u: Array, r: Array, chain: Array, size: Array, accurate: bool = False) -> Steps[Array]:
    """(k, n, m): from the model's own derivatives where it has finite ones, and otherwise by differences."""

    def by_differences(rows: Array | slice) -> Steps[Array]:
        if accurate:
            return (yield from central(context, u[rows], r[rows], chain[rows], size[rows]))
        return (yield from forward(context, u[rows], r[rows], chain[rows], size[rows], np.arange(u.shape[1])))[1]

    if context.objective.functions["jacobian"] is None:
        return (yield from by_differences(slice(None)))
    J = yield Ask(u, chain, "jacobian")
    bad = ~np.isfinite(J.sum(axis=2))
    rows = np.flatnonzero(bad.any(axis=1))
    if rows.size and context.remaining > rows.size * u.shape[1] * (1 + accurate):
        J[rows] = np.where(bad[rows, :, None], (yield from by_differences(rows)), J[rows])
    return J


def gauge_noise(context: Context, u: Array, r: Array, cost: float, chain: int, size: Array) -> Steps[bool]:
    """Measures the noise near one point and sets the difference step to suit. True if the step grew."""
    facts, space = context.facts, context.space
    reach = np.minimum(size, space.width) * context.rng.uniform(0.5, 1, len(u))
    for h in (1e-7, 1e-5, 1e-3, 2e-2):
        line = u + np.arange(1, 4)[:, None] * (inward(space, u, 3 * h * reach) - u) / 3
        ((r1, r2, r3),) = yield from evaluate(context, space.clip(line)[None], np.array([chain]))
        signal, noise = np.linalg.norm(r3 - r) / 3, np.linalg.norm(r3 - 3 * r2 + 3 * r1 - r) / np.sqrt(20)
        if not np.isfinite(signal + noise):
            break
        if noise < 0.03 * signal:
            level = h * noise / signal if noise > 1e-14 * np.linalg.norm(r) else 0.0
            if level < 1e-13 and h > 1e-7:
                continue  # Rounding that happened to fall in a line, or a faint slope.
            before = facts.step
            facts.step = SMOOTH_STEP if level < 1e-13 else float(min(2 * np.sqrt(level), 0.03))
            facts.regauge = cost - 0.75 * abs(cost) if facts.noisy else -np.inf
            return facts.step > 3 * before
    facts.regauge = cost - 1e-3 * abs(cost)
    return False
