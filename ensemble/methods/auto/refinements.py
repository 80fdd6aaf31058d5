"""What a descent cannot do for itself, tried at its end. If one of these gains, the descent begins again from there.

**Data sets.** With the shared parameters held, each set is a fit of its own, with false minima of its own. A candidate
that redraws the parameters of every set at once takes one model run, and each set keeps whichever suits it best.

**Steps.** Where the model jumps, as in `where(x < k, a, b)`, the cost is a staircase in k, and its slope says nothing.
So k is tried at other places on its axis: between each pair of the data nearby, and at some further off. A box that
is given by its centre and width has edges that no one parameter moves alone, so at the best end they move in pairs too.

**A formula for σ.** Its parameters mean nothing until the curve is near the data. So the curve is first fitted with
fixed weights, and they are then tried at every size against its residuals, which takes no model runs.
"""

from itertools import combinations, product

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.auto import screening, tuning
from ensemble.methods.auto.finders.coordinate_search import edge_of_lowest
from ensemble.numerics import draws
from ensemble.numerics.evaluation import Ask, one_chain
from ensemble.numerics.variable_projection import basis_at, project, zeroed
from ensemble.records import Array

# Moves of two parameters that shift one edge by a unit: of a centre, a width or half a width, or the other edge.
_EDGE_MOVES = np.array([*product((-1, -0.5, 0.5, 1), repeat=2)])
_BATCH = 1_000_000  # numbers at once, to bound the memory


def bettered(context: StepContext, u: Array, cost: float, is_best: bool) -> Steps[Array | None]:
    """A better start than the end `u`, or None."""
    objective = context.objective
    if objective.grouping is not None and (better := (yield from _by_set(context, u))) is not None:
        return better
    start = u
    stepped = np.flatnonzero(context.properties.stepped(objective)).tolist()
    for j in stepped:
        u, cost = yield from _best_of(context, u, cost, [j], _places(context, u, j)[:, None])
    for pair in map(list, combinations(stepped, 2)) if is_best and u is start else []:
        u, cost = yield from _best_of(context, u, cost, pair, _places_of_edges(context, u[pair]))
    return None if u is start else u


def with_noise_settled(context: StepContext, u: Array, r: Array) -> Array:
    """`u`, where the methods' vector is `r`, with the parameters of σ at about their best."""
    objective = context.objective
    space = context.space
    likelihood = objective.likelihood
    reach = tuning.SPARE_DECADES + 2 * space.scales.decades
    decades = np.arange(-reach, reach, tuning.NOISE_STRIDE)
    columns = np.flatnonzero(objective.is_of_noise)
    u = u.copy()
    u[columns] = objective.first[columns]
    for j in np.tile(columns, tuning.PASSES):
        values = decades if space.log[j] else np.concatenate([10**decades, -(10**decades)])
        values = np.unique(np.clip(np.append(values, u[j]), space.low[j], space.high[j]))
        points = np.tile(u, (values.size, 1))
        points[:, j] = values
        batches = np.array_split(space.natural(points), min(1 + values.size * r.size // _BATCH, values.size))
        costs = np.concatenate([likelihood.cost(likelihood.with_inputs(r, p)) for p in batches])
        row = edge_of_lowest(np.nan_to_num(costs, nan=np.inf, posinf=np.inf)[::-1])
        u = u if row is None else points[::-1][row]
    return u


def _by_set(context: StepContext, u: Array) -> Steps[Array | None]:
    objective = context.objective
    space = context.space
    assert objective.grouping is not None and objective.observed is not None
    own = objective.own_columns
    linear = own[(own >= 0) & context.properties.linear[own]]
    searched = (own >= 0) & ~context.properties.linear[own]
    k = min(tuning.SET_CANDIDATES, context.remaining // (2 * (1 + own.shape[1])))
    if not searched.any() or k < 2:
        return None

    candidates = np.tile(u, (k, 1))
    drawn = draws.uniform(objective, context.rng, k - 1)
    drawn = np.where(space.bounded, drawn, draws.like(objective, context.rng, u, k - 1))
    for i in range(int(tuning.MINOR_SHARE * k)):  # Other sets are the best hint of what is likely.
        lender = own[context.rng.permutation(len(own))]
        drawn[i, own[searched]] = u[np.where(lender >= 0, lender, own)[searched]]
    candidates[1:, own[searched]] = space.clip(drawn)[:, own[searched]]
    if linear.size:
        candidates = zeroed(context, candidates, linear)
        r, basis = yield from basis_at(context, candidates, None, one_chain(k), linear)
        solved = project(context, candidates, r, basis, linear)
        candidates, r = solved.u, solved.r
    else:
        r, _ = yield Ask(candidates, one_chain(k))

    size = objective.observed.size
    squares = objective.likelihood.differences(r)[:, :size] ** 2
    costs = np.array([np.bincount(objective.grouping.set_of_output[:size], row) for row in squares], float)
    costs[1:] *= 1 + tuning.SAME_COST
    best = np.nan_to_num(costs, nan=np.inf).argmin(axis=0)
    if not best.any():
        return None
    better = u.copy()
    better[own[own >= 0]] = candidates[best[:, None], own][own >= 0]
    return better


def _best_of(
    context: StepContext, u: Array, cost: float, columns: list[int], values: Array
) -> Steps[tuple[Array, float]]:
    """Of `u`, and of the points with a row of those values in some of its columns: as many as it can afford."""
    candidates = np.tile(u, (len(values), 1))
    candidates[:, columns] = values
    candidates = candidates[(context.space.clip(candidates) == candidates).all(axis=1)]
    candidates = candidates[: max(context.remaining, 0) // screening.evaluations_per_candidate(context)]
    if not len(candidates):
        return u, cost
    solved, costs = yield from screening.costs(context, candidates)
    best = int(costs.argmin())
    return (solved[best], float(costs[best])) if costs[best] < cost - tuning.ROUNDING * abs(cost) else (u, cost)


def _places(context: StepContext, u: Array, j: int) -> Array:
    """In the middles of gaps between the data. There are none unless the value lies on an axis."""
    near = np.arange(1, tuning.NEAR_GAPS + 1)
    offsets = np.concatenate([near, tuning.NEAR_GAPS * 2 ** np.arange(1, tuning.FAR_GAPS + 1)])
    offsets = np.outer(offsets, [-1, 1]).ravel()
    axis = context.space.scales.axis_around(u[j])
    data = np.unique([] if axis is None else axis)
    gaps = np.searchsorted(data, u[j]) - 1 + offsets
    gaps = gaps[(gaps >= 0) & (gaps < data.size - 1)]
    return np.asarray(data[gaps] / 2 + data[gaps + 1] / 2)


def _places_of_edges(context: StepContext, values: Array) -> Array:
    """For two parameters, of which one at least must lie on an axis."""
    axes = [axis for axis in map(context.space.scales.axis_around, values) if axis is not None and np.ptp(axis)]
    gaps = [np.median(np.diff(np.unique(axis))) * count for axis in axes[:1] for count in tuning.EDGE_GAPS]
    return np.asarray(values + np.multiply.outer(gaps, _EDGE_MOVES).reshape(-1, 2))
