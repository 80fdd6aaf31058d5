"""The default search over very many data sets, whose work grows in proportion to their number.

The shared parameters are searched for on a sample of the sets, in a subsampled start (`run/subsampled_start.py`). Each
of its good minima then starts a search of all the sets, which takes turns at two things:

- A **round** of restarts. With the shared parameters held, each set is a fit of its own, with false minima of its own.
  One model run tries a new start in all of them. Each descends from its best candidate, and keeps what gains.
- A descent in all the parameters (`local/by_blocks.py`), once a round has changed few of the sets.

It ends when no set has gained for twice as many rounds as it took to make the last gain.
"""

from dataclasses import field

import numpy as np

from ensemble.diagnostics import findings, residuals
from ensemble.engine.descents import CONVERGED
from ensemble.engine.leg import Leg
from ensemble.engine.protocol import Chains, StepContext, Steps
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.methods.local.by_blocks import BlockDescent
from ensemble.numerics import block_squares, differences, draws
from ensemble.numerics.block_squares import Evaluated, better_by_set, blocks_in
from ensemble.numerics.linear_algebra import nonzero
from ensemble.records import Array, record

_CANDIDATES = 24, 6, 1  # in each round, by turns: the best of many may always lie in the same wide, false basin
_ITERATIONS = 12  # of each set's descent from its candidate, which is enough to tell its basin
_GAIN = 0.1  # of the noise's variance; a smaller gain is the same minimum
_MORE_USUAL = 0.1  # of the spread of the sets' values; far above the error of a descent's end
_FEW_SETS = 0.02  # the share of them that a round may change, for a descent to follow
_LEAST_QUIET_ROUNDS = 6  # two of each size
_MOST_ROUNDS = 300
_BEND = 1e-9  # of the change over a long step, below which a parameter is linear


@record("auto.set-search")
class SetSearch(Chains):
    """It holds one chain. It is given up if its descents end above the cost of a `rival`."""

    rival: float = np.inf
    linear: Array | None = None  # flags the sets' own names that are solved for at each candidate
    descent: BlockDescent | None = None  # the last, unless a set has gained since
    descending: bool = False
    rounds: int = 0
    last_gain: int = 0  # the round in which a set last gained

    is_local_search = True

    @property
    def is_quiet(self) -> bool:
        if self.descent is None or self.linear is None or self.descending:
            return False
        patience = 0 if self.linear.all() else max(_LEAST_QUIET_ROUNDS, 2 * self.last_gain)
        return self.rounds - self.last_gain >= patience

    @property
    def done(self) -> bool:
        beaten = self.descent is not None and self.rounds > self.last_gain and self.cost[0] >= self.rival
        return self.is_quiet or (not self.descending and (beaten or self.rounds >= _MOST_ROUNDS))

    def step(self, context: StepContext) -> Steps[None]:
        if self.descending:
            assert self.descent is not None
            yield from self.descent.step(context)
            self.u = self.descent.u.copy()
            self.cost = self.descent.cost.copy()
            self.descending = not self.descent.done
            return
        at = yield from block_squares.evaluate(context, self.u[0])
        if self.linear is None:
            self.linear = yield from _linear_names(context, at)
        at, gained = yield from self._round(context, at, np.flatnonzero(self.linear))
        self.u = at.u[None]
        self.cost = np.nan_to_num(context.objective.cost_of(at.v[None]), nan=np.inf, posinf=np.inf)
        self.rounds += 1
        if gained.any():
            self.last_gain = self.rounds
            self.descent = None
        if self.descent is None and (gained.mean() <= _FEW_SETS or self.linear.all()):
            self.descent = BlockDescent.at(self.u)
            self.descending = True

    def _round(self, context: StepContext, at: Evaluated, linear: Array) -> Steps[tuple[Evaluated, Array]]:
        """The point after it, and flags on the sets that have found a better minimum."""
        blocks = blocks_in(context)
        names = np.arange(blocks.own.shape[1])
        if self.descent is None:
            at = yield from block_squares.settled(context, at, names, _ITERATIONS)
        stretches = _own_stretches(context)
        best = None
        for number in range(_CANDIDATES[self.rounds % len(_CANDIDATES)] if linear.size < names.size else 1):
            u = _candidate(context, at.u, number + self.rounds // 3, stretches)
            candidate = yield from block_squares.evaluate(context, u)
            if linear.size:
                candidate = yield from block_squares.settled(context, candidate, linear, iterations=1, damping=0.0)
            best = candidate if best is None else better_by_set(blocks, best, candidate)[0]
        assert best is not None
        best = yield from block_squares.settled(context, best, names, _ITERATIONS)
        negligible = (yield from block_squares.linearised(context, best, names[:1])).negligible
        margin = negligible * _GAIN / block_squares.SETTLED
        gained = best.by_set[:-1] + margin < at.by_set[:-1]
        margin = np.where(_is_more_usual(blocks.own_values(best.u), blocks.own_values(at.u)), -negligible, margin)
        return better_by_set(blocks, at, best, np.append(margin, 0.0))[0], gained


def _is_more_usual(new: Array, old: Array) -> Array:
    """Of two equal fits, such as phases a turn apart, a set keeps the one that is much more like the other sets'."""
    centre = np.median(old, axis=0)
    spread = nonzero(np.median(np.abs(old - centre), axis=0))
    new_distance, old_distance = (np.abs((values - centre) / spread).sum(axis=1) for values in (new, old))
    return np.asarray(new_distance < old_distance - _MORE_USUAL)


def _candidate(context: StepContext, u: Array, number: int, stretches: Array | None) -> Array:
    """New values of the sets' own coordinates. By turns: another set's, some in the range of all, and a blind draw.

    If each set has its own stretch of x, as each of many peaks does, then some values are places in that.
    """
    blocks = blocks_in(context)
    values = blocks.own_values(u)
    if number % 3 == 0:
        values = context.rng.permutation(values)
    elif number % 3 == 1:
        low, high = np.quantile(values, [0.05, 0.95], axis=0)
        values = low + (high - low) * context.rng.uniform(-0.25, 1.25, values.shape)
    else:
        values = blocks.own_values(draws.uniform(context.objective, context.rng, 1)[0])
    if stretches is not None:
        places = context.rng.uniform(stretches[0, :, None], stretches[1, :, None], values.shape)
        is_place = context.rng.random(values.shape[1]) < 1 / values.shape[1]
        values = np.where(is_place & ~blocks.own_values(context.space.log).astype(bool), places, values)
    return context.space.clip(blocks.with_own(u, values))


def _own_stretches(context: StepContext) -> Array | None:
    """(2, sets): the ends of each set's part of the first axis. None if they all have a part in common."""
    blocks = blocks_in(context)
    for axis in context.space.scales.axes[:1]:
        if axis.size == np.size(context.objective.likelihood.observed):
            ends = np.repeat([[np.inf], [-np.inf]], len(blocks.own), axis=1)
            np.minimum.at(ends[0], blocks.set_of_residual[: axis.size], axis)
            np.maximum.at(ends[1], blocks.set_of_residual[: axis.size], axis)
            return ends if ends[0].max() > ends[1].min() else None
    return None


def _linear_names(context: StepContext, at: Evaluated) -> Steps[Array]:
    """Flags the names in which the residuals are jointly straight. A wrong flag only wastes evaluations."""
    blocks = blocks_in(context)
    space = context.space
    shares = context.rng.uniform(0.2, 0.5, space.n)
    step = blocks.own_values(differences.inward(space, at.u, shares * space.span(at.u)) - at.u)
    linear = np.zeros(step.shape[1], bool)
    for name in range(linear.size):
        linear[name] = True
        half, whole = (blocks.with_own(at.u, blocks.own_values(at.u) + share * step * linear) for share in (0.5, 1))
        to_half = (yield from block_squares.evaluate(context, half)).v - at.v
        to_whole = (yield from block_squares.evaluate(context, whole)).v - at.v
        linear[name] = np.linalg.norm(to_whole - 2 * to_half) < _BEND * np.linalg.norm(to_whole)
    return linear


@record("auto.many-sets")
class ManySets(Strategy):
    """One search at a time, a leg for each step. Workers share the points that a step asks for."""

    waiting: list[SetSearch] = field(default_factory=list)
    begun: int = 0
    best: SetSearch | None = None  # of those that are done

    @classmethod
    def of(cls, starts: Array) -> "ManySets":
        return cls([SetSearch(u[None].copy(), np.full(1, np.inf)) for u in starts])

    def add_starts(self, starts: Array) -> None:
        self.waiting += self.of(starts).waiting

    @property
    def exhausted(self) -> bool:
        return not self.waiting

    def plan(self, search: SearchContext) -> Plan | None:
        if search.pending or self.exhausted:
            return None
        return Plan(self.waiting[0], np.array([self.begun]), search.unreserved, steps=1)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        chains = leg.chains
        assert isinstance(chains, SetSearch)
        self.waiting[0] = chains
        if not chains.done:
            return
        del self.waiting[0]
        self.begun += 1
        if chains.descent is not None:
            search.conclude(chains.course, chains.descent)
        if chains.cost[0] < chains.rival:
            self.best = chains
            for other in self.waiting:
                other.rival = float(chains.cost[0] - search.catalogue.scale(chains.cost[0]) * block_squares.SETTLED)

    def labelled(self, cost: float) -> Array | None:
        return None if self.waiting or self.best is None else self.best.u[0]

    def miss_probability(self, search: SearchContext) -> float:
        return 0.0 if self.exhausted else 1.0

    def doubt(self, search: SearchContext) -> findings.Finding | None:
        best = self.best
        if residuals.is_featureless(search.objective, search.best.r, search.best.predicted):
            return findings.FEATURELESS
        if best is None or best.descent is None or best.descent.status[0] != CONVERGED:
            return findings.UNSETTLED
        return None if search.subsample_is_conclusive and best.is_quiet else findings.SELDOM_FOUND
