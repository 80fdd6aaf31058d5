"""`Subspaces`: search one group of coupled parameters at a time, with the rest held at the best point.

The groups compete for the evaluations by their recent gains. After every gain, a descent in all the parameters lets the
others adjust, and takes up what several groups have found at once. Each leg is a local search, as in `auto`.

Two parameters are coupled as far as they change the same residuals: by the cosine between the absolute values of their
columns of the Jacobian. The most strongly coupled pairs are joined first, as long as a group stays within its size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.engine.catalogue import LEVEL
from ensemble.engine.leg import NO_CHAIN, Leg
from ensemble.engine.method import Method, Settings, register
from ensemble.engine.protocol import Ask, Chains, StepContext, Steps
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.errors import InputError, check_count
from ensemble.methods.annealing import MOST_CHAINS
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.numerics import differences, draws
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.linear_algebra import normal_equations
from ensemble.problem.objective import Objective
from ensemble.problem.priors import locate
from ensemble.records import TINY, Array, record

_ALL_GROUPS = -1
_PAIRS_PER_PARAMETER = 50  # the strongest, which alone are looked at, to keep the work linear
# The rest are tuned.
_JACOBIANS = 3  # One point could hide a link.
_LEAST_COUPLING = 1e-3
_LEAST_ITERATIONS = 15  # in a leg's budget
_MOST_ITERATIONS = 50
_CANDIDATES = 10  # at most, for each parameter of a group
_HOP_DECADES = -0.7, -0.2  # of the way to those, for a draw that is to be near: a fifth to two thirds
_UNTRIED_GAIN = 1.0  # so that every group is soon tried
_FIRST_GAIN = 0.1  # what is then left of that
_GAIN_DECAY = 0.7  # at each try
_LEAST_SHARE = 0.2  # of the mean gain, which every group is credited with
_STRETCH = 500  # evaluations for each parameter, and for one more, without a gain,
_MISS_PER_STRETCH = 0.01  # that multiply the miss probability by this


@dataclass(frozen=True, kw_only=True)
class Subspaces(Settings):
    """Competing subspaces, for more than about ten parameters that fall into loosely coupled groups.

    Args:
        groups: Lists of names. Parameters that are left out form further groups. By default, found from the Jacobian.
        size: The most parameters in a group that is not named.
        chains: How many searches may be under way at once.
    """

    groups: Sequence[Sequence[str]] | None = None
    size: int = 5
    chains: int = 4

    def __post_init__(self) -> None:
        self._set(size=check_count("size", self.size), chains=check_count("chains", self.chains, most=MOST_CHAINS))
        if self.groups is not None:
            if not isinstance(self.groups, list | tuple) or not all(map(_is_names, self.groups)):
                raise InputError("groups must be a list of lists of names, such as [['a', 'b'], ['c']].")
            self._set(groups=[list(group) for group in self.groups])


def _is_names(group: Any) -> bool:
    return isinstance(group, list | tuple) and bool(group) and all(isinstance(name, str) for name in group)


@register("subspaces", Subspaces)
class SubspacesMethod(Method[Subspaces]):
    def strategy(self, search: SearchContext) -> Strategy:
        size = self.settings.size
        groups = self._named_groups(search.objective)
        if groups or not search.objective.least_squares:  # A plain cost has no Jacobian to group by.
            rest = np.setdiff1d(np.arange(search.objective.space.n), np.concatenate([[], *groups]))
            groups += [rest[i : i + size] for i in range(0, rest.size, size)]
        return SubspacesStrategy(self.settings.chains, size, groups)

    @property
    def limited_by_chains(self) -> bool:
        return True

    def check(self, objective: Objective) -> None:
        self._named_groups(objective)

    def _named_groups(self, objective: Objective) -> list[Array]:
        named = self.settings.groups or ()
        return [locate("groups", dict.fromkeys(names, 1.0), objective.parameters)[0] for names in named]


@record("subspaces.grouping")
class Grouping(Chains):
    """Finds the groups from the Jacobian."""

    size: int
    groups: list[Array] | None = None

    @property
    def done(self) -> bool:
        return self.groups is not None

    def evaluations_needed(self, context: StepContext) -> int:
        return _JACOBIANS * (context.space.n + 1)

    def step(self, context: StepContext) -> Steps[None]:
        n = context.space.n
        chain = one_chain(_JACOBIANS)
        u = np.vstack([self.u, draws.uniform(context.objective, context.rng, _JACOBIANS - 1)])
        r, _ = yield Ask(u, chain)
        J = yield from differences.jacobian(context, u, r, chain, differences.first_sizes(context.space, u))
        cosines, _, _ = normal_equations(np.abs(J), r)
        i, j = np.triu_indices(n, 1)
        coupling = np.abs(cosines).mean(axis=0)[i, j]
        label = np.arange(n)
        for pair in np.argsort(-coupling, kind="stable")[: _PAIRS_PER_PARAMETER * n]:
            joined = (label == label[i[pair]]) | (label == label[j[pair]])
            if coupling[pair] > _LEAST_COUPLING and joined.sum() <= self.size:
                label[joined] = label[joined].min()
        self.groups = [np.flatnonzero(label == value) for value in np.unique(label)]


Note = tuple[int, float]  # of a leg: its group, and the best cost when it was planned


@record("subspaces.strategy")
class SubspacesStrategy(Strategy):
    chains: int
    size: int
    groups: list[Array]  # empty until they have been found
    gains: dict[int, float] = field(default_factory=dict)  # by group: relative, and fading
    found: dict[int, Array] = field(default_factory=dict)  # by group: where it last gained
    waiting: list[tuple[LocalSearch, Note]] = field(default_factory=list)  # that outran their leg's budget
    whole_descent_due: bool = True
    found_at: int = 0  # the evaluations spent at the last gain
    lowest: float = np.inf

    def look_ahead(self, index: int) -> int:
        return self.chains if self.groups else 1

    def miss_probability(self, search: SearchContext) -> float:
        stretch = max(_STRETCH * (search.objective.space.n + 1), self.found_at)
        return float(_MISS_PER_STRETCH ** ((search.spent - self.found_at) / stretch))

    def plan(self, search: SearchContext) -> Plan | None:
        iteration = search.evaluations_per_iteration()
        budget = search.leg_budget(_MOST_ITERATIONS * iteration, _LEAST_ITERATIONS * iteration, self.chains)
        if not budget:
            return None
        if not self.groups:
            grouping = Grouping(search.best.u[None], np.full(1, search.best.cost), self.size)
            return Plan(grouping, np.full(1, NO_CHAIN), budget)
        if self.waiting:
            local_search, note = self.waiting.pop(0)
        elif self.whole_descent_due:
            local_search, note = self._whole_descent(search)
        else:
            local_search, note = self._group_search(search)
        chain = len(self.groups) if note[0] == _ALL_GROUPS else note[0]
        return Plan(local_search, np.array([chain]), budget, note=note)

    def _whole_descent(self, search: SearchContext) -> tuple[LocalSearch, Note]:
        """From the best point, or from all the groups' latest gains put together, if that is better."""
        u = np.repeat(search.best.u[None], 2 if self.found else 1, axis=0)
        for g, point in self.found.items():
            u[1, self.groups[g]] = point[self.groups[g]]
        self.whole_descent_due = False
        self.found = {}
        return LocalSearch.among(u), (_ALL_GROUPS, search.best.cost)

    def _group_search(self, search: SearchContext) -> tuple[LocalSearch, Note]:
        """Some of a group's parameters are drawn again, near or far, and the descent is in that group alone."""
        rng = search.rng
        gains = np.array([self.gains.get(g, _UNTRIED_GAIN) for g in range(len(self.groups))])
        g = draws.pick(rng, gains + _LEAST_SHARE * gains.mean() + TINY)
        columns = self.groups[g]
        u = np.repeat(search.best.u[None], int(rng.integers(1, _CANDIDATES * columns.size)), axis=0)
        redrawn = columns[rng.permutation(columns.size)[: rng.integers(columns.size) + 1]]
        drawn = draws.uniform(search.objective, rng, len(u))
        if draws.coin(rng):  # A better minimum is often the next one, which a draw over the whole box seldom meets.
            drawn = u + 10 ** rng.uniform(*_HOP_DECADES) * (drawn - u)
            redrawn = columns
        u[:, redrawn] = search.objective.space.clip(drawn)[:, redrawn]
        return LocalSearch.among(u, columns=columns, abandon_above=search.best.cost), (g, search.best.cost)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        chains = leg.chains
        if isinstance(chains, Grouping):
            self.groups = chains.groups or []
            return
        assert isinstance(chains, LocalSearch)
        if not chains.done:
            self.waiting.append((chains, leg.note))
            return
        g, before = leg.note
        cost = float(chains.cost[0])
        if chains.descent is None or np.isinf(cost):
            return
        margin = search.catalogue.margin(search.objective.space, chains.descent, self.lowest, LEVEL)
        if cost < self.lowest - margin:
            self.found_at = search.spent
            self.lowest = cost
        if g == _ALL_GROUPS:
            search.conclude(chains.course, chains.descent)
            return
        gain = (before - cost) / (abs(before) + abs(cost)) if cost < before - margin else 0.0
        self.gains[g] = _GAIN_DECAY * self.gains.get(g, _FIRST_GAIN) + gain
        if gain:
            self.found[g] = chains.u[0]
            self.whole_descent_due = True
