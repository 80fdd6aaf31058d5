"""The proposals that change the components of a parent, or build them afresh.

A false minimum of a sum usually has one term that does nothing useful, and another that does the work of two.
"""

from dataclasses import replace

import numpy as np

from ensemble.engine.strategy import SearchContext
from ensemble.methods.auto import tuning
from ensemble.methods.auto.components import Component, shared_by
from ensemble.methods.auto.finders.pursuit import Pursuit, Stage
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.methods.auto.proposals.base import Situation, Weights, candidates_for, grown, proposal, with_columns
from ensemble.methods.auto.proposals.derived import like_parent
from ensemble.numerics import draws
from ensemble.records import Array


@proposal(Weights(5.0, 6.0, 0.0, 1.5), applies=lambda now: len(now.components) > 1)
def redraw_component(now: Situation) -> LocalSearch:
    """A weak component is drawn again: one that the fit would hardly miss."""
    search = now.search
    weak = _weak_component(now)
    k = candidates_for(search, tuning.DERIVED_ITERATIONS)
    # A candidate takes an evaluation for each amplitude. With none, its cost says less, so fewer are tried.
    k = max(k // weak.amplitudes.size, 1) if weak.amplitudes.size else int(k ** search.rng.random())
    return LocalSearch.among(with_columns(now.parent.u, like_parent(now, k), weak.shape))


def _has_layers(now: Situation) -> bool:
    return len(now.components) > 1 and not now.components[0].amplitudes.size


@proposal(Weights(residuals=8.0), applies=_has_layers)
def restack(now: Situation) -> LocalSearch:
    """Components whose order matters, as that of layers does, are turned over, or one leaves and a new one comes in.

    In a false minimum two neighbours often share one true layer. So the one that leaves may give a neighbour its size.
    """
    search = now.search
    rng = search.rng
    space = search.objective.space
    columns = np.array([one.shape for one in now.components])
    layers = now.parent.u[columns]
    if rng.random() < tuning.MINOR_SHARE:
        u = now.parent.u[None].copy()
        u[0, columns] = layers[::-1]
        return LocalSearch.among(space.clip(u))
    k = candidates_for(search, tuning.DERIVED_ITERATIONS)
    size = np.argmin(np.median(now.parent.relative_uncertainty[columns], axis=0))  # the best determined of its values
    u = np.repeat(now.parent.u[None], k, axis=0)
    for row, drawn in zip(u, like_parent(now, k), strict=True):
        first = rng.integers(len(layers) - 1)
        leaving, staying = first + np.argsort(layers[first : first + 2, size])
        rest = layers.copy()
        rest[staying, size] += layers[leaving, size] * (rng.random() > tuning.MINOR_SHARE)
        place = rng.integers(len(layers))
        row[columns] = np.insert(np.delete(rest, leaving, axis=0), place, drawn[columns[place]], axis=0)
    return LocalSearch.among(space.clip(u))


def _has_terms(now: Situation) -> bool:
    return bool(now.families)


@proposal(Weights(residuals=1.0, sum_of_components=15.0), applies=_has_terms)
def pursuit(now: Situation) -> LocalSearch:
    """One or two terms of a family are placed again, where each gains most. As many go, before or after."""
    rng = now.search.rng
    family = now.families[draws.pick(rng, [len(family) for family in now.families])]
    added = min(1 + draws.coin(rng), len(family))
    dropped = rng.permutation(len(family))[: added * (draws.coin(rng) or len(family) == 1)]
    shapes = like_parent(now, _dictionary_size(now.search, family, added))[:, family[0].shape]
    shapes = np.vstack([shapes, rng.permutation(_shapes_of_others(now, family))[: len(shapes)]])
    return _pursued(
        now.parent.u, [Stage(family, tuple(dropped.tolist()), added, shapes, np.empty(0, int), _is_thorough(now))]
    )


@proposal(Weights(residuals=0.3, sum_of_components=3.0), applies=_has_terms, is_fresh=True, is_greedy=True)
def build(now: Situation) -> LocalSearch:
    """A fresh start, in which all the terms are placed one at a time.

    What a family shares is found with its first term. A lone term is placed again once the later ones are there.
    """
    search = now.search
    families = now.families
    places = np.arange(len(families))  # The first to be placed takes the strongest feature, so each has its turn.
    order = [
        families[i]
        for i in (np.roll(places, -now.begun) if now.begun < places.size else search.rng.permutation(places))
    ]
    absent = np.concatenate([one.amplitudes for family in order for one in family])
    stages = []
    for family in order:
        first = family[0]
        if (shared := shared_by(family, now.components)).size:
            stages.append(_anew(now, [replace(first, shape=np.append(first.shape, shared))], absent))
        absent = np.setdiff1d(absent, [one.amplitudes for one in family])
        stages.append(_anew(now, family, absent, kept=int(shared.size > 0)))
    stages += [_anew(now, family, absent) for family in order[:-1] if len(family) == 1]
    return _pursued(draws.uniform(search.objective, search.rng, 1)[0], stages)


def _anew(now: Situation, family: list[Component], absent: Array, kept: int = 0) -> Stage:
    """All of its terms are placed, but for so many of the first."""
    dropped = tuple(range(kept, len(family)))
    u = draws.uniform(now.search.objective, now.search.rng, _dictionary_size(now.search, family, len(dropped)))
    spare = int(tuning.PURSUIT_SPARE * len(dropped))
    return Stage(family, dropped, len(dropped) + spare, u[:, family[0].shape], absent, _is_thorough(now), spare)


def _is_thorough(now: Situation) -> bool:
    """A guide may always overlook the same term, so later tries sometimes look further."""
    return now.begun > 1 and now.search.rng.random() < tuning.MINOR_SHARE


def _shapes_of_others(now: Situation, family: list[Component]) -> Array:
    """Those that the family has in all the members, but for any that it has in the parent."""
    found = np.concatenate([now.minima[:, one.shape] for one in family])
    own = now.parent.u[[one.shape for one in family]]
    is_close = np.isclose(found[:, None], own, rtol=tuning.SAME_COMPONENT, atol=0)
    return np.asarray(found[~np.any(np.all(is_close, axis=2), axis=1)])


def _dictionary_size(search: SearchContext, family: list[Component], added: int) -> int:
    k = candidates_for(search, grown(search, tuning.DICTIONARY) * added**0.5)
    return max(min(k, tuning.MOST_VALUES // (search.data_size * family[0].amplitudes.size)), 1)


def _pursued(u: Array, stages: list[Stage]) -> LocalSearch:
    return LocalSearch.by(Pursuit(u[None].copy(), np.full(1, np.inf), tuple(stages)))


def _weak_component(now: Situation) -> Component:
    """The weaker, the likelier. Without amplitudes, a weak one is one whose parameters are all uncertain."""
    rng = now.search.rng
    uncertainty = now.parent.relative_uncertainty
    shuffled = [now.components[i] for i in rng.permutation(len(now.components))]  # This breaks ties.
    ranked = sorted(shuffled, key=lambda one: -uncertainty[one.amplitudes if one.amplitudes.size else one.shape].min())
    return ranked[draws.pick(rng, tuning.RANK_DECAY ** np.arange(len(ranked)))]
