"""Screening: choosing the candidate start of least cost, with the linear parameters solved for at each.

That solve needs the basis, a column for each linear parameter. But a proposal often changes only one term of the model.
So the first two candidates show which columns differ, and only those are evaluated for the rest. When one peak of many
is moved, that is one model run for each candidate.
"""

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.points import Points, evaluated
from ensemble.numerics.variable_projection import basis_at, project, unchanged, zeroed
from ensemble.records import Array

_MOST_VALUES = 8_000_000  # of residuals and bases at once: 64 MB, of which the solve makes a few copies
_COLUMN_CHANGES = 0.4  # roughly the chance, over all proposals, that a column differs between candidates


def evaluations_per_candidate(context: StepContext) -> int:
    """A point and its basis, and as much again kept for the descent to begin with."""
    return 2 * (1 + int(context.properties.linear.sum()))


def best_of(context: StepContext, candidates: Array) -> Steps[Points | None]:
    """The best candidate, as a row, or None if the model fails at them all."""
    affordable = max(context.remaining // evaluations_per_candidate(context), 1)
    candidates = candidates[:affordable]
    shared = context.space.is_closed
    if not shared:  # The tamest go first. They show how long a model run takes, before a wild one can hang.
        candidates = candidates[np.argsort(np.abs(candidates).max(axis=1), kind="stable")]
    if len(_in_parts(context, candidates)) > 1:  # Their residuals cannot all be kept, so the best is run again.
        _, cost = yield from costs(context, candidates, shared)
        candidates = candidates[cost.argmin(axis=0, keepdims=True)]
    found = yield from solved(context, candidates, shared)
    best = found.subset(found.cost.argmin(axis=0, keepdims=True))
    return best if best.cost[0] < np.inf else None


def _in_parts(context: StepContext, u: Array) -> list[Array]:
    values = len(u) * (1 + int(context.properties.linear.sum())) * (context.properties.output_size or 1)
    return [u] if values < _MOST_VALUES else np.array_split(u, min(1 + values // _MOST_VALUES, len(u)))


def costs(context: StepContext, u: Array, shared: bool = False) -> Steps[tuple[Array, Array]]:
    """As `solved`, but only the points and their costs are kept, so there may be any number of them."""
    points = []
    cost = []
    for part in _in_parts(context, u):
        found = yield from solved(context, part, shared)
        points.append(found.u)
        cost.append(found.cost)
        del found
    return np.concatenate(points), np.concatenate(cost)


def roughly(context: StepContext) -> StepContext:
    """For judging wild points: all the observations, but with fixed weights if the likelihood's would vary."""
    return context.leading(context.data_size if context.objective.scored else None)


def solved(context: StepContext, u: Array, shared: bool = False) -> Steps[Points]:
    """The candidates with their linear parameters solved for. See `bases` for `shared`."""
    (linear,) = context.properties.linear.nonzero()
    if not linear.size:
        return (yield from evaluated(context, u, one_chain(len(u))))
    u = zeroed(context, u, linear)
    r, basis = yield from bases(context, u, linear, shared)
    return project(context, u, r, basis, linear)


def bases(context: StepContext, u: Array, linear: Array, shared: bool) -> Steps[tuple[Array, Array]]:
    """The residuals and the basis at each candidate. If `shared`, what agrees at the first two is taken for all.

    Without bounds that is not safe, since a term is often dead or saturated at both.
    """
    chain = one_chain(len(u))
    if not linear.size:
        r, _ = yield Ask(u, chain)
        return r, np.empty((len(u), 0, r.shape[1]))
    if len(u) <= 2 or context.objective.has_jacobian or not shared:
        return (yield from basis_at(context, u, None, chain, linear))
    context.speculate(_COLUMN_CHANGES, basis_at(context, u[2:], None, chain[2:], linear))
    first_r, first_basis = yield from basis_at(context, u[:2], None, chain[:2], linear)
    r = np.repeat(first_r[:1], len(u), axis=0)
    basis = np.repeat(first_basis[:1], len(u), axis=0)
    r[:2] = first_r
    basis[:2] = first_basis
    # With every amplitude at zero, the residuals of a pure sum are just the data, wherever its terms are.
    if not (np.isfinite(first_r).all() and np.array_equal(*first_r)):
        r[2:], _ = yield Ask(u[2:], chain[2:])
    changing = np.flatnonzero(~unchanged(first_basis[1], first_basis[0]))
    if changing.size:
        _, basis[2:, changing] = yield from basis_at(context, u[2:], r[2:], chain[2:], linear[changing])
    return r, basis
