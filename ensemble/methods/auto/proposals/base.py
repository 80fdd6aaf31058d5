"""What a proposal is, and what all of them share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ensemble.engine.strategy import SearchContext
from ensemble.methods.auto import kinds, tuning
from ensemble.methods.auto.components import Component, families
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.methods.auto.population import Member
from ensemble.numerics import draws
from ensemble.records import Array


class Weights(NamedTuple):
    """A proposal's initial share of the evaluations, by the kind of problem. They are tuned. Zero rules it out."""

    residuals: float = 0.0
    sum_of_components: float = 0.0
    plain_cost: float = 0.0
    over_decades: float = 0.0  # residuals, where most of the parameters have `log` bounds that are many decades apart


@dataclass
class Situation:
    """What a proposal may go by. The last two are set once it has been chosen."""

    search: SearchContext
    components: list[Component]
    members: list[Member]  # best first
    suspect: bool = False  # The best may owe its place to parameters of the wrong size.
    guides: int = 0  # the votes on whether the terms are peaks or waves
    begun: int = 0  # how many local searches the proposal has begun before
    member: Member | None = None

    @property
    def parent(self) -> Member:
        assert self.member is not None
        return self.member

    @cached_property
    def families(self) -> list[list[Component]]:
        """Those that are worth a pursuit. A lone term is not, unless it has a guide, as no network's observable has."""
        may_be_lone = self.guides >= 0 and not kinds.is_over_decades(self.search)
        return [family for family in families(self.components) if len(family) > 1 or may_be_lone]

    @property
    def minima(self) -> Array:
        return np.array([member.u for member in self.members])


Make = Callable[[Situation], LocalSearch]


@dataclass(frozen=True)
class Proposal:
    name: str
    make: Make
    weights: Weights
    applies: Callable[[Situation], bool] = lambda now: True
    is_fresh: bool = False  # It has no parent, and so gives independent evidence.
    is_independent: bool = False  # Though it has one, it takes no more from it than a user's bounds would give.
    is_greedy: bool = False  # Though it has none, its tries are much alike, so they agree too readily.
    is_thorough: bool = False  # Its descent is never pruned.
    is_alike_in_sets: bool = False  # It gives every data set one start, since a good draw for each is unlikely.
    is_windowed: bool = False
    is_lone: bool = False  # Its searches are long, and each should know of the last.
    searches_sizes: bool = False
    favours_best: bool = False  # as its parent


PROPOSALS: dict[str, Proposal] = {}


def proposal(weights: Weights, **traits: Any) -> Callable[[Make], Proposal]:
    """Makes a function a proposal of that name."""

    def register(make: Make) -> Proposal:
        PROPOSALS[make.__name__] = Proposal(make.__name__, make, weights, **traits)
        return PROPOSALS[make.__name__]

    return register


def candidates_for(search: SearchContext, iterations: float) -> int:
    """About how many can be screened with the evaluations of so many iterations, each a Jacobian and a trial."""
    return max(int(iterations * search.rng.uniform(*tuning.SCATTER) * (search.objective.breadth + 2)), 1)


def grown(search: SearchContext, effort: tuning.Effort) -> float:
    return effort.first * min(1 + search.spent / (effort.each * (search.objective.breadth + 1)), effort.most)


def mixed_draws(search: SearchContext, k: int) -> Array:
    """k draws: all by order of magnitude, or else all uniform."""
    draw = draws.by_magnitude if search.rng.random() < tuning.MINOR_SHARE else draws.uniform
    return draw(search.objective, search.rng, k)


def with_columns(u: Array, values: Array, columns: Array) -> Array:
    """A copy of `u` for each row of `values`, with some columns taken from that row."""
    points = np.repeat(u[None], len(values), axis=0)
    points[:, columns] = values[:, columns]
    return points


def has_open_sizes(now: Situation) -> bool:
    return kinds.is_open(now.search)


def is_suspect(now: Situation) -> bool:
    return now.suspect
