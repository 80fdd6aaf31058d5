"""Variable projection (Golub and Pereyra, 1973): at each trial of the other parameters, solve for the linear ones.

One long step in each linear parameter gives its basis column exactly. The residuals at the solution follow without
another evaluation, but they are a prediction until the model has been run there.
"""

from typing import NamedTuple

import numpy as np

from ensemble.methods import differences
from ensemble.methods.boxed import RIDGE, normal_equations, solve_boxed, with_diagonal
from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.records import Array


class Projection(NamedTuple):
    u: Array
    r: Array
    basis: Array  # (k, linear, m)
    slack: Array  # how far the true residuals may lie from `r`, if the model is linear


def zeroed(context: Context, u: Array, columns: Array) -> Array:
    """`u` with its linear parameters at zero, from where a solve loses no digits to cancellation."""
    u = u.copy()
    u[:, columns] = context.space.clip(np.zeros(context.space.n))[columns]
    return u


def basis_at(context: Context, u: Array, r: Array | None, chain: Array, columns: Array) -> Steps[tuple[Array, Array]]:
    """The residuals at `u`, evaluated here if `r` is None, and the columns of the linear parameters."""
    space = context.space
    if context.objective.functions["jacobian"] is not None:
        if r is None:
            r, _ = yield Ask(u, chain)
        assert r is not None
        return r, (yield Ask(u, chain, "jacobian"))[:, columns]
    reach = np.where(space.bounded, space.width / 2, np.where(u == 0, 1e3, 1e3 * np.abs(u)))
    moved = differences.inward(space, u, reach)
    points = differences.shifted(u, moved, columns)
    if r is None:
        rows = yield from differences.evaluate(context, np.concatenate([u[:, None, :], points], axis=1), chain)
        r, rows = rows[:, 0], rows[:, 1:]
    else:
        rows = yield from differences.evaluate(context, points, chain)
    return r, (rows - r[:, None, :]) / (moved - u)[:, columns, None]


def project(context: Context, u: Array, r: Array, basis: Array, columns: Array, rows: int | None = None) -> Projection:
    """The best linear parameters within their bounds, judged on the first `rows` residuals."""
    space = context.space
    failed = ~np.isfinite(r.sum(axis=1))
    gram, g, norms = normal_equations(basis[:, :, :rows], np.where(failed[:, None], 0.0, r[:, :rows]))
    if not norms.all():
        basis = np.where(norms[:, :, None] > 0, basis, 0.0)
    now, low, high = u[:, columns], space.low[columns], space.high[columns]
    below, above = (low - now) * norms, (high - now) * norms
    z = solve_boxed(with_diagonal(gram, RIDGE), g, below, above)
    solved = np.minimum(np.maximum(now + z / np.where(norms > 0, norms, 1.0), low), high)
    solved = np.where((z == below) & (z < 0), low, np.where((z == above) & (z > 0), high, solved))
    u = u.copy()
    u[:, columns] = solved
    shift = ((solved - now)[:, None, :] @ basis)[:, 0]
    r = r + shift
    slack = 0.01 * (np.sqrt(np.vecdot(shift, shift)) + np.sqrt(np.vecdot(r, r)))
    rounding = max(1e-9, 100 * context.facts.step**2)
    return Projection(u, r, basis, slack + rounding * (np.abs(solved) * norms).sum(axis=1))


def borne_out(context: Context, r: Array, predicted: Array, slack: Array) -> Array:
    """Whether the model gave what a projection predicted. The tally goes back to the coordinator."""
    error = r - predicted
    good = np.sqrt(np.vecdot(error, error)) <= slack
    context.facts.confirmed += int(good.sum())
    context.facts.refuted += int((~good).sum())
    return good


def price(linear: Array) -> int:
    """The most evaluations that `solved` takes for a point."""
    return int(1 + linear.sum() + linear.any())


def solved(context: Context, u: Array, chain: Array, columns: Array, bar: Array | float) -> Steps[tuple[Array, Array]]:
    """The points with their linear parameters solved for, and their costs. Those below `bar` are verified."""
    if not columns.size:
        return u, (yield Ask(u, chain))[1]
    r, basis = yield from basis_at(context, u, None, chain, columns)
    u, r, _, slack = project(context, u, r, basis, columns)
    cost = np.nan_to_num(np.vecdot(r, r), nan=np.inf, posinf=np.inf)
    if (leading := np.flatnonzero(cost < bar)).size:
        true, cost[leading] = yield Ask(u[leading], chain[leading])
        borne_out(context, true, r[leading], slack[leading])
    return u, cost
