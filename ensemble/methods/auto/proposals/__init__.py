"""The proposals of the default search. Each makes the candidate starts of one local search.

    base.py          what a proposal is
    fresh.py         begin afresh, and so give independent evidence
    derived.py       change a parent's parameters
    by_component.py  change one of a parent's components

To add one, write its function in one of those files, under `@proposal`.
"""

from collections.abc import Sequence

from ensemble.engine.strategy import SearchContext
from ensemble.methods.auto import kinds, tuning
from ensemble.methods.auto.components import Component, looks_like_a_sum
from ensemble.methods.auto.proposals import by_component, derived, fresh
from ensemble.methods.auto.proposals.base import PROPOSALS, Proposal, Situation

__all__ = ["PROPOSALS", "Proposal", "Situation", "by_component", "derived", "fresh", "opening", "weights"]


def opening(search: SearchContext, families: Sequence[list[Component]] = ()) -> list[Proposal]:
    """The first proposals of every search: the user's starts, and then those that most often find the best."""
    likeliest = _likeliest(search)
    is_rugged = any(one.is_rugged for family in families for one in family)
    has_several = any(len(family) >= tuning.SEVERAL_TERMS for family in families)
    if (is_rugged or has_several) and looks_like_a_sum(search.objective.space, search.properties.linear):
        likeliest = [by_component.build] * tuning.LEAST_LOOK_AHEAD
    elif is_rugged:
        likeliest.insert(1, by_component.build)
    return [fresh.start] * len(search.starts) + likeliest


def _likeliest(search: SearchContext) -> list[Proposal]:
    objective = search.objective
    if not objective.least_squares:
        return [fresh.middle, fresh.middle] if kinds.is_over_decades(search) else [fresh.uniform, fresh.cma_es]
    if kinds.is_over_decades(search):
        return [fresh.middle, fresh.uniform]
    if not kinds.is_open(search):
        return [fresh.magnitude, fresh.middle if kinds.has_many_bounded(search) else fresh.uniform]
    # In odd units, draws seldom have the right sizes.
    return [fresh.magnitude, fresh.uniform, *[fresh.sizes, fresh.sizes] * objective.scales.odd]


def weights(now: Situation) -> dict[str, float]:
    """The proposals that can be made, by name, and their initial shares."""
    if not now.search.objective.least_squares:
        kind = "plain_cost"
    elif kinds.is_over_decades(now.search) and not now.families:
        kind = "over_decades"
    else:
        kind = "sum_of_components" if len(now.components) > 1 and now.components[0].amplitudes.size else "residuals"
    return {
        name: weight
        for name, one in PROPOSALS.items()
        if (weight := getattr(one.weights, kind)) and (one.is_fresh or now.members) and one.applies(now)
    }
