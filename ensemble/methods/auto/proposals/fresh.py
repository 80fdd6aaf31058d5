"""The proposals that begin afresh."""

import numpy as np

from ensemble.engine.strategy import SearchContext
from ensemble.methods.auto import kinds, tuning
from ensemble.methods.auto.finders.cma_es import CmaEs, usual_population
from ensemble.methods.auto.finders.coordinate_search import CoordinateSearch, reach
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.methods.auto.proposals.base import (
    Situation,
    Weights,
    candidates_for,
    grown,
    is_suspect,
    mixed_draws,
    proposal,
)
from ensemble.numerics import draws


@proposal(Weights(), is_fresh=True, is_thorough=True)
def start(now: Situation) -> LocalSearch:
    """One of the user's own starts."""
    return LocalSearch.among(now.search.starts[now.begun, None])


@proposal(Weights(0.6, 0.6, 0.5, 1.5), is_fresh=True, is_alike_in_sets=True)
def uniform(now: Situation) -> LocalSearch:
    """The best of some uniform draws. It takes many to hit a place on several axes, which no other search can find."""
    search = now.search
    count = max(_count(search), tuning.PLACE_CANDIDATES * kinds.seeks_a_place(search))
    return LocalSearch.among(draws.starts(search.objective, search.rng, count))


@proposal(Weights(0.6, 0.5, 0.2, 0.3), is_fresh=True, is_alike_in_sets=True)
def magnitude(now: Situation) -> LocalSearch:
    """The best of some draws by order of magnitude, for a box that is far wider than the answer."""
    search = now.search
    objective = search.objective
    u = draws.by_magnitude(objective, search.rng, _count(search))
    if objective.space.is_closed:
        level = int(tuning.MINOR_SHARE * len(u))
        u[:level] = draws.on_one_level(objective, search.rng, level)
    return LocalSearch.among(u)


@proposal(
    Weights(0.8, 0.5, 0.0, 5.0),
    applies=lambda now: kinds.has_many_bounded(now.search),
    is_fresh=True,
    is_alike_in_sets=True,
)
def middle(now: Situation) -> LocalSearch:
    """The best of some draws from the middle of the box, where every parameter is likely to have some effect."""
    return LocalSearch.among(draws.middling(now.search.objective, now.search.rng, _count(now.search)))


def _has_windows(now: Situation) -> bool:
    """A window would leave out the residuals of a penalty or a preference, which come last, or whole data sets."""
    objective = now.search.objective
    has_enough = now.search.data_size >= tuning.WINDOWS_FROM * objective.space.n
    return has_enough and objective.unpenalised and not objective.grouping


@proposal(Weights(5.0, 0.6, 0.0, 1.0), applies=_has_windows, is_fresh=True, is_windowed=True)
def growing_window(now: Situation) -> LocalSearch:
    """A fit of the leading residuals first, for an oscillating model. Almost any start will do for that.

    The windows are from one fixed series, so that local searches can be compared.
    """
    search = now.search
    candidates = mixed_draws(search, max(int(tuning.MINOR_SHARE * _count(search)), 1))
    count = int(search.rng.integers(*tuning.WINDOW_COUNT))
    sizes = dict.fromkeys(int(search.data_size / tuning.WINDOW_GROWTH**i) for i in range(count, 0, -1))
    least = tuning.LEAST_WINDOW * search.objective.space.n
    return LocalSearch.among(candidates, windows=tuple(size for size in sizes if size >= least))


@proposal(Weights(plain_cost=30.0), is_fresh=True, is_lone=True)
def cma_es(now: Situation) -> LocalSearch:
    """An evolution strategy across the box, whose population doubles at each try."""
    search = now.search
    space = search.objective.space
    middling = draws.uniform(search.objective, search.rng, tuning.CMA_ES_CENTRE_DRAWS).mean(axis=0)
    centre = np.where(space.bounded, middling, search.best.u)
    population = usual_population(space.n) * tuning.CMA_ES_POPULATION * 2 ** (now.begun % tuning.CMA_ES_DOUBLINGS)
    strategy = CmaEs.around(centre, space.span(centre), tuning.CMA_ES_SIGMA, int(population))
    strategy.rival = now.members[0].cost if now.members else np.inf
    return LocalSearch.by(strategy)


@proposal(Weights(), is_fresh=True, is_thorough=True, is_alike_in_sets=True)
def unscreened(now: Situation) -> LocalSearch:
    """One uniform draw, which shows what other minima there are. Screened starts all favour the same wide basins.

    Descents on a plain cost are costly, so there every other try screens many draws for a low spot instead.
    """
    search = now.search
    screened = now.begun % 2 and not search.objective.least_squares
    count = candidates_for(search, tuning.COST_SCREENING_ITERATIONS) if screened else 1
    return LocalSearch.among(draws.uniform(search.objective, search.rng, count))


@proposal(Weights(2.0, 1.0, 0.5, 2.0), applies=is_suspect, is_fresh=True, searches_sizes=True)
def sizes(now: Situation) -> LocalSearch:
    """Each parameter is tried at every size.

    In turn, the searches begin where the axes suggest, with all values tiny, with all vast, and anywhere. From the two
    extremes, terms come to life one by one.
    """
    search = now.search
    rng = search.rng
    space = search.objective.space
    drawn = mixed_draws(search, 1)[0]
    guesses = list(draws.in_each_unit(search.objective, rng))
    for decades in -reach(space), reach(space):
        extreme = np.where(space.log, decades, 10.0**decades) * rng.uniform(0.5, 1, space.n)
        guesses.append(np.where(space.bounded, drawn, space.reflect(extreme[None])[0]))
    u = [*guesses, drawn][now.begun % (len(guesses) + 1)]
    columns = np.unique(search.objective.leaders[kinds.nonlinear_columns(search)])
    passes = [rng.permutation(columns)[: tuning.MOST_COLUMNS] for _ in range(tuning.PASSES)]
    return LocalSearch.by(CoordinateSearch.of(space.clip(u[search.objective.leaders]), np.concatenate(passes)))


def _count(search: SearchContext) -> int:
    """Few at first, when any start may do, then more as the problem proves hard. Linear terms add to their cost."""
    linear = len(set(search.objective.leaders[search.properties.linear].tolist()))
    return max(candidates_for(search, grown(search, tuning.FRESH)) // max(linear - 1, 1), 1)
