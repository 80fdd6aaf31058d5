"""The proposals that change a parent's parameters. Linear ones are solved for, so only the others are chosen."""

import numpy as np

from ensemble.methods.auto import kinds, tuning
from ensemble.methods.auto.finders.aliases import Aliases
from ensemble.methods.auto.finders.coordinate_search import CoordinateSearch
from ensemble.methods.auto.finders.features import Features
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.methods.auto.proposals.base import (
    Situation,
    Weights,
    candidates_for,
    grown,
    has_open_sizes,
    is_suspect,
    mixed_draws,
    proposal,
    with_columns,
)
from ensemble.numerics import draws
from ensemble.records import Array


@proposal(Weights(2.0, 1.0, 1.0, 1.5))
def redraw(now: Situation) -> LocalSearch:
    """A few neighbouring parameters are drawn again. They often describe one part of the model."""
    search = now.search
    nonlinear = kinds.nonlinear_columns(search)
    count = min(1 + int(search.rng.integers(tuning.CHANGED)), max(nonlinear.size - 1, 1))
    first = search.rng.integers(nonlinear.size - count + 1)
    values = mixed_draws(search, candidates_for(search, tuning.DERIVED_ITERATIONS * search.rng.random()))
    return LocalSearch.among(with_columns(now.parent.u, values, nonlinear[first : first + count]))


@proposal(Weights(1.5, 0.5, 3.0, 1.5))
def hop(now: Situation) -> LocalSearch:
    """All the parameters take a Gaussian step, of a random scale. This is plain basin hopping."""
    rng = now.search.rng
    space = now.search.objective.space
    u = now.parent.u
    scale = 10 ** rng.uniform(*tuning.HOP_DECADES)
    return LocalSearch.among(space.reflect(u + scale * space.span(u) * rng.standard_normal((1, space.n))))


# The aliases of one data set among several are left to its own refinement.
@proposal(Weights(4.0, 5.0, 0.0, 0.2), applies=lambda now: not now.search.objective.grouping, favours_best=True)
def alias(now: Situation) -> LocalSearch:
    """The valleys that lie in a row beside the parent's are searched, as a period has aliases."""
    search = now.search
    u = now.parent.u
    width = now.parent.relative_uncertainty
    nonlinear = kinds.nonlinear_columns(search)
    narrowest = nonlinear[np.argsort(width[nonlinear], kind="stable")[: tuning.MOST_COLUMNS]]
    steps = search.objective.space.span(u) * np.clip(tuning.ALIAS_STEP * width, *tuning.ALIAS_STEP_RANGE)
    points = int(grown(search, tuning.ALIAS_POINTS) * search.rng.uniform(*tuning.SCATTER))
    points = max(points, tuning.ALIAS_LEAST_POINTS)
    return LocalSearch.by(Aliases(u[None].copy(), np.full(1, np.inf), narrowest, steps, points, now.minima))


@proposal(Weights(2.0, 2.0, 0.5, 2.0), applies=is_suspect, searches_sizes=True)
def resize(now: Situation) -> LocalSearch:
    """A few parameters are tried at every size, more often those that the fit does not pin down."""
    nonlinear = kinds.nonlinear_columns(now.search)
    columns = _some_of(now, nonlinear, now.parent.relative_uncertainty[nonlinear], tuning.CHANGED)
    return LocalSearch.by(CoordinateSearch.of(now.parent.u, columns))


def _may_lack_a_feature(now: Situation) -> bool:
    """Complex data have two residuals for each place on the axis."""
    search = now.search
    sizes = [axis.size for axis in search.objective.scales.axes]
    has_axis = len(sizes) == 1 and search.data_size in (sizes[0], 2 * sizes[0])
    return now.suspect and has_axis and has_open_sizes(now) and kinds.nonlinear_columns(search).size > 1


@proposal(Weights(12.0, 12.0), applies=_may_lack_a_feature, favours_best=True)
def feature(now: Situation) -> LocalSearch:
    """A few neighbouring parameters become the position and the width of a term, where the parent fits worst."""
    search = now.search
    count = candidates_for(search, tuning.FEATURE_ITERATIONS)
    return LocalSearch.by(
        Features(now.parent.u[None].copy(), np.full(1, np.inf), kinds.nonlinear_columns(search), count)
    )


@proposal(Weights(1.0, 1.0, 0.0, 4.0), applies=lambda now: kinds.columns_over_decades(now.search).size > 0)
def revive(now: Situation) -> LocalSearch:
    """A few `log` parameters that the fit does not pin down go back to the middle of their boxes.

    One that has run off to where it has no effect cannot return by descent. Screening would only put it there again.
    """
    search = now.search
    space = search.objective.space
    wide = kinds.columns_over_decades(search)
    off_centre = np.abs((now.parent.u[wide] - space.low[wide]) / space.width[wide] - 0.5)
    count = 1 + int(search.rng.integers(tuning.CHANGED))
    columns = _some_of(now, wide, now.parent.relative_uncertainty[wide] * off_centre, count)
    return LocalSearch.among(with_columns(now.parent.u, draws.middling(search.objective, search.rng, 1), columns))


@proposal(Weights(3.0, 1.5, 0.5, 3.0), applies=has_open_sizes, is_independent=True, is_alike_in_sets=True)
def alike(now: Situation) -> LocalSearch:
    """A start afresh, but for the sizes of the parameters, which are the parent's."""
    search = now.search
    k = candidates_for(search, tuning.DERIVED_ITERATIONS * search.rng.random())
    return LocalSearch.among(like_parent(now, k))


@proposal(Weights())
def converge(now: Situation) -> LocalSearch:
    """A runner-up whose descent was pruned is taken to its minimum, so that it can be listed."""
    return LocalSearch.among(now.parent.u[None].copy())


def like_parent(now: Situation, k: int) -> Array:
    """k draws. Where there are no bounds, the parent's values are the best hint of the right sizes."""
    objective = now.search.objective
    values = mixed_draws(now.search, k)
    if objective.space.is_closed:
        return values
    return np.where(objective.space.bounded, values, draws.like(objective, now.search.rng, now.parent.u, k))


def _some_of(now: Situation, columns: Array, weights: Array, count: int) -> Array:
    weights = weights + tuning.LEAST_UNCERTAINTY
    return now.search.rng.choice(columns, min(count, columns.size), replace=False, p=weights / weights.sum())
