"""What kind of problem the default search has before it."""

import numpy as np

from ensemble.engine.strategy import SearchContext
from ensemble.methods.auto import tuning
from ensemble.numerics import draws
from ensemble.records import Array, some


def nonlinear_columns(search: SearchContext) -> Array:
    """Without those of σ, which are settled afterwards. If that leaves none, then those; failing them, all."""
    linear = search.properties.linear
    searched = ~(linear | search.objective.is_of_noise)
    return (searched if some(searched) else ~linear | linear.all()).nonzero()[0]


def has_one_minimum(search: SearchContext) -> bool:
    """A sum of squares has, if the model is linear in every parameter."""
    objective = search.objective
    return bool(search.properties.linear.all()) and objective.likelihood.is_squares and objective.loss is None


def is_open(search: SearchContext) -> bool:
    """Whether the size of some parameter must be searched for."""
    return some(~(search.objective.space.bounded | search.properties.linear))


def is_unscaled(search: SearchContext) -> bool:
    """Whether amplitudes in odd units must be found by trial, as under constraints or a robust loss."""
    objective = search.objective
    return objective.scales.odd and is_open(search) and not some(objective.linear | objective.undecided)


def seeks_a_place(search: SearchContext) -> bool:
    """Whether the model may have no effect until it has a position on each of several axes."""
    return draws.has_places(search.objective) and search.objective.scales.odd and is_open(search)


def has_many_bounded(search: SearchContext) -> bool:
    return int(np.count_nonzero(search.objective.space.bounded[nonlinear_columns(search)])) >= tuning.MANY_NONLINEAR


def columns_over_decades(search: SearchContext) -> Array:
    """The nonlinear `log` parameters whose bounds are many decades apart."""
    columns = nonlinear_columns(search)
    return np.asarray(columns[draws.over_decades(search.objective.space)[columns]])


def is_over_decades(search: SearchContext) -> bool:
    """Whether most are, as the rates of a reaction network are."""
    if np.count_nonzero(search.objective.space.log) < tuning.MANY_NONLINEAR:
        return False
    count = columns_over_decades(search).size
    return count >= tuning.MANY_NONLINEAR and 2 * count > nonlinear_columns(search).size


def is_rugged(search: SearchContext) -> bool:
    """Whether most fresh starts may agree on a false minimum, so that their agreement is weak evidence."""
    return not search.objective.least_squares or is_over_decades(search)
