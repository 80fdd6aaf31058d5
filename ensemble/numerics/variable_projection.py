"""Variable projection: at each trial of the other parameters, solve for the linear ones.

Where the residuals are affine in some parameters a, such as amplitudes and backgrounds,

    r(a + Δ, θ) = r(a, θ) + Φ(θ)·Δ

and the best Δ for any θ is the solution of a linear least-squares problem, here within the bounds of a. A method then
searches θ alone. One long step in each linear parameter gives its column of the basis Φ exactly.

The residuals at the solution follow from the equation, with no further evaluation. They are only a prediction until the
model has been run there, since the model may not be linear everywhere. `tally` keeps count.

Under a likelihood that is no sum of squares, that solution is only the first. It is bettered by scoring, on the same
equation, which takes no evaluations. `amplitudes.py` is for linear parameters that are `log`.

The method is Golub and Pereyra's (SIAM J. Numerical Analysis 10, 413, 1973). Reference: the introduction to the
`varpro` library, docs.rs/crate/varpro.
"""

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.amplitudes import VANISHED, Unlogged
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import Ask, StepContext, Steps
from ensemble.numerics.linear_algebra import RIDGE, nonzero, normal_equations, with_diagonal
from ensemble.numerics.points import Points, cost_of
from ensemble.records import Array, every, record, some

_LONG_STEP = 1e3  # times an unbounded parameter's size: the longer the step, the fewer digits its difference loses
_LOST_CHANGE = 1e-7  # of the residuals: a column that changes them by less keeps under nine digits
_LONGEST_STEP = 1e290  # for a column that has changed them by nothing
_CANCELLING = 1e6  # times the usual residuals, which leaves ten digits of them
_SINGULAR = 1e-12  # of the largest singular value: about the error of a column that was found by differences
_PREDICTION_ERROR = 0.01  # tuned: the share of the residuals, and of their change, by which a prediction may miss
_ROUNDING = 1e-9  # the share of the linear terms that a smooth model may lose as they cancel
_NOISE_IN_PREDICTION = 4  # times that of one run, since the prediction and its check are made of several
_SAME_COLUMN = 1e-9  # of its largest entry: the rounding of a difference over a long step stays well below this
# The next four are tuned.
_MOST_SCORINGS = 12
_CAUTION_DECAY = 0.1  # at each
_MOST_HALVINGS = 8  # of a step that does not gain
_SCORED = 1e-4  # of the cost: a smaller gain ends the scoring, and is left to the descent
NOISE_MARGIN = 100  # times a noisy model's relative noise: a change below that may be noise alone


@record("solved-points")
class Solved(Points):
    """Their linear parameters have been solved for, so `r` and `cost` may be predictions."""

    basis: Array  # Φᵀ, as (k, linear, m)
    slack: Array  # how far the true residuals may lie from `r`, if the model is linear; zero once it has been run
    separable: Array  # The model has not refuted this chain's solves.
    before: tuple[Array, Array] | None = None  # a lone point and its residuals, if the solve has hardly changed it


def zeroed(context: StepContext, u: Array, columns: Array) -> Array:
    """`u` with its linear parameters at zero, from where a solve loses no digits to cancellation."""
    u = u.copy()
    u[:, columns] = context.space.clip(np.where(context.space.log, VANISHED, 0.0))[columns]
    return u


def basis_at(
    context: StepContext, u: Array, r: Array | None, chain: Array, columns: Array
) -> Steps[tuple[Array, Array]]:
    """The residuals at `u`, evaluated here if `r` is None, and the basis of the linear parameters."""
    space = context.space
    if context.space.has_logs and some(context.space.log[columns]):
        return (yield from Unlogged(context, columns).run(lambda view, a: basis_at(view, a, r, chain, columns), u))
    if context.objective.has_jacobian:
        if r is None:
            r, _ = yield Ask(u, chain)
        assert r is not None
        return r, (yield Ask(u, chain, "jacobian"))[:, columns]
    step = space.width / 2
    if is_open := not every(space.bounded[columns]):
        size = np.abs(u)
        size[size <= 10.0**VANISHED] = max(space.scales.data, 1.0)
        step = space.width_or(2 * _LONG_STEP * size) / 2
    moved = differences.inward(space, u, step)
    r, change = yield from differences.evaluate_around(context, u, r, chain, differences.shifted(u, moved, columns))
    change = change - r[:, None, :]
    if is_open and not every(np.vecdot(change, change) > _LOST_CHANGE**2 * r.shape[1] * np.vecdot(r, r)[:, None]):
        yield from _lengthen_lost_steps(context, u, r, chain, columns, moved, change)
    return r, change / (moved - u).take(columns, 1)[:, :, None]


def _lengthen_lost_steps(
    context: StepContext, u: Array, r: Array, chain: Array, columns: Array, moved: Array, change: Array
) -> Steps[None]:
    """An amplitude may be 1e200, as that of a decay against years is. Alters `moved` and `change`."""
    space = context.space
    share = np.abs(change).max(axis=2) / np.abs(r).max(axis=1, keepdims=True)
    i, j = np.nonzero((share < _LOST_CHANGE) & ~space.bounded[columns])
    if not i.size or context.remaining < 2 * i.size + change.shape[1]:
        return
    at = i, columns[j]
    longer = np.zeros(u.shape)
    longer[at] = np.fmin(np.abs(moved - u)[at] * _LONG_STEP / share[i, j], _LONGEST_STEP)
    further = differences.inward(space, u, longer)
    points = differences.shifted(u, further, columns)[i, j]
    rows = (yield from differences.evaluate(context, points[:, None], chain[i]))[:, 0]
    worked = np.isfinite(rows).all(axis=1)
    change[i[worked], j[worked]] = (rows - r[i])[worked]
    moved[at] = np.where(worked, further[at], moved[at])


def unchanged(basis: Array, before: Array) -> Array:
    """Flags the columns that are the same in two bases, and not zero."""
    change = np.maximum.reduce(np.abs(basis - before), -1)
    return np.asarray(change < _SAME_COLUMN * np.maximum.reduce(np.abs(before), -1))


def solved_at(
    context: StepContext, u: Array, r: Array, basis: Array, chain: Array, columns: Array, usual_cost: Array
) -> Steps[Solved]:
    """Solves for the linear parameters at the points `u`, whose residuals and basis are known.

    Where residuals are vastly above the `usual_cost`, the solve would cancel all their digits, so it is made from zero.
    """
    is_vast = np.vecdot(r, r) > _CANCELLING**2 * usual_cost
    if some(is_vast) and 0 < (i := np.flatnonzero(is_vast & np.isfinite(r).all(axis=1))).size < context.remaining:
        u = u.copy()
        r = r.copy()
        u[i] = zeroed(context, u[i], columns)
        r[i], _ = yield Ask(u[i], chain[i])
    return project(context, u, r, basis, columns)


def project(context: StepContext, u: Array, r: Array, basis: Array, columns: Array) -> Solved:
    """The best linear parameters within their bounds."""
    if context.space.has_logs and some(context.space.log[columns]):
        view = Unlogged(context, columns)
        solved = project(view.context, view.values(u), r, basis, columns)
        solved.u = view.coordinates(solved.u, u)
        return solved
    misfit = context.misfit
    before = u.take(columns, 1)
    rough = misfit.differences(r)
    after, norms = _least_squares(context, before, rough, basis[:, :, : rough.shape[1]], columns)
    if not every(norms > 0):  # A dead column may hold NaN, which would spread.
        basis = np.where(norms[:, :, None] > 0, basis, 0.0)
    if not misfit.is_squares:
        kept = misfit.cost(r) <= misfit.cost(r + _along(after - before, basis))
        after = np.where(kept[:, None], before, after)
        after = _scored(context, after, r + _along(after - before, basis), basis, columns)
    u = u.copy()
    u[:, columns] = after
    change = _along(after - before, basis)
    r = r + change
    slack = _PREDICTION_ERROR * (np.sqrt(np.vecdot(change, change)) + np.sqrt(np.vecdot(r, r)))
    slack += max(_ROUNDING, NOISE_MARGIN * context.properties.difference_step**2) * np.vecdot(np.abs(after), norms)
    slack += _NOISE_IN_PREDICTION * context.properties.noise
    return Solved(u, r, cost_of(context, r), basis, slack, np.ones(len(u), bool))


def _along(change: Array, basis: Array) -> Array:
    return np.asarray((change[:, None, :] @ basis)[:, 0])


def _scored(context: StepContext, a: Array, r: Array, basis: Array, columns: Array) -> Array:
    """The values `a` of the linear parameters, at which the residuals are `r`, moved to the likelihood's maximum."""
    likelihood = context.misfit
    a = a.copy()
    cost = likelihood.cost(r)
    live = np.flatnonzero(np.isfinite(cost))
    for scoring in range(_MOST_SCORINGS):
        if not live.size:
            break
        before = cost[live]
        weighted = likelihood.information(r[live], basis[live], _CAUTION_DECAY**scoring)
        aim, _ = _least_squares(context, a[live], *weighted, columns)
        change = _along(aim - a[live], basis[live])
        trying = np.arange(live.size)
        for _ in range(_MOST_HALVINGS):
            new = likelihood.cost(r[live[trying]] + change[trying])
            gained = trying[new < before[trying]]
            cost[live[gained]] = new[new < before[trying]]
            a[live[gained]] = aim[gained]
            r[live[gained]] += change[gained]
            trying = trying[new > (1 + _SCORED) * before[trying]]
            if not trying.size:
                break
            aim = (aim + a[live]) / 2
            change /= 2
        live = live[(before - cost[live] > _SCORED * before) | (scoring == 0)]
    return a


def _least_squares(context: StepContext, before: Array, r: Array, basis: Array, columns: Array) -> tuple[Array, Array]:
    """The best values of the linear parameters, and the lengths of their columns."""
    if not every(np.isfinite(r)):
        r = np.where(np.isfinite(r).all(axis=1, keepdims=True), r, 0.0)
    gram, g, norms = normal_equations(basis, r)
    low = context.space.low[columns]
    high = context.space.high[columns]
    room_below = (low - before) * norms
    room_above = (high - before) * norms
    z = solve_in_box(with_diagonal(gram, RIDGE), g, room_below, room_above)
    if context.space.scales.far:
        exact = _by_singular_values(np.where(norms[:, :, None] > 0, basis, 0.0), norms, r)
        z = np.where(((exact >= room_below) & (exact <= room_above)).all(axis=1, keepdims=True), exact, z)
    after = np.minimum(np.maximum(before + z / nonzero(norms), low), high)
    if some(z == room_above) or some(z == room_below):  # Scaling there and back would leave it short of its bound.
        after = np.where((z == room_above) & (z > 0), high, after)
        after = np.where((z == room_below) & (z < 0), low, after)
    return after, norms


def _by_singular_values(basis: Array, norms: Array, r: Array) -> Array:
    """The scaled step, without bounds. On a far axis 1, x and x² are too nearly parallel for the normal equations."""
    scaled = np.nan_to_num(basis / nonzero(norms)[:, :, None])
    return -np.asarray((r[:, None, :] @ np.linalg.pinv(scaled, _SINGULAR))[:, 0])


def as_predicted(r: Array, predicted: Array, slack: Array) -> Array:
    """Whether the model gave what a projection predicted."""
    error = r - predicted
    return np.asarray(np.sqrt(np.vecdot(error, error)) <= slack)


def tally(context: StepContext, tested: Array, refuted: Array) -> None:
    """Of predictions, by their flags. It goes back to the coordinator."""
    wrong = int(np.count_nonzero(refuted))
    context.properties.confirmed += int(np.count_nonzero(tested)) - wrong
    context.properties.refuted += wrong


def projected_costs(
    context: StepContext, u: Array, chain: Array, columns: Array, verify_below: Array | float
) -> Steps[tuple[Array, Array]]:
    """The points with their linear parameters solved for, and their costs.

    A predicted cost under `verify_below` is checked by running the model, so that a best point is always a real one.
    """
    if not columns.size:
        _, cost = yield Ask(u, chain)
        return u, cost
    r, basis = yield from basis_at(context, u, None, chain, columns)
    solved = project(context, u, r, basis, columns)
    leading = np.flatnonzero(solved.cost < verify_below)
    if leading.size:
        true, solved.cost[leading] = yield Ask(solved.u[leading], chain[leading])
        holds = as_predicted(true, solved.r[leading], solved.slack[leading])
        tally(context, np.ones_like(holds), ~holds)
    return solved.u, solved.cost


def evaluations_per_point(linear: int) -> int:
    """The most that `projected_costs` takes with so many linear parameters: the point, its basis, and the check."""
    return 1 + linear + bool(linear)
