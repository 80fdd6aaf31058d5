"""One step of a chain in the default search: screen some candidate starts, and descend from the best.

Screening solves for the linear parameters at every candidate. The first two candidates show which basis columns the
move changes, and only those are evaluated for the rest: one run a candidate, when one peak of many is moved.

A descent may fit a leading part of the residuals first, and widen it. Over a short stretch, an oscillating model has
far fewer false minima.
"""

from dataclasses import field
from typing import Any

import numpy as np

from ensemble.methods import separation
from ensemble.methods.descents import usual_descents
from ensemble.methods.evolution import Evolution
from ensemble.methods.local import Descents
from ensemble.methods.marquardt import MarquardtChains, Tolerances
from ensemble.methods.protocol import Ask, Chains, Context, Steps
from ensemble.methods.wrappers import Constrained, Within
from ensemble.problem.objective import Objective
from ensemble.records import Array, record

# Bolder than a lone descent along what the data determine, and warier of flinging a weak parameter across the box.
_DAMPING: dict[str, Any] = {"damping": 3e-4, "caution": 30.0}


@record
class Attempt(Chains):
    candidates: Array  # none are left once the attempt has been given up
    stages: tuple[int, ...] = ()  # the numbers of leading residuals still to fit, before all of them
    stage_bars: tuple[float, ...] = ()  # a stage that ends above its bar ends the attempt
    stage_costs: dict[int, float] = field(default_factory=dict)
    home: int | None = None  # if the candidates lie in order on a line, the one that is the parent
    scout: Evolution | None = None  # finds the start, in place of screening
    columns: Array | None = None  # the only coordinates to descend in
    bar: float = np.inf  # the descent is abandoned if it cannot get below this
    lead: float = np.inf  # and is finished only roughly if it will stay above this
    descent: Descents | None = None

    @classmethod
    def among(cls, candidates: Array, **options: Any) -> "Attempt":
        return cls(candidates[:1].copy(), np.full(1, np.inf), candidates, **options)

    @property
    def done(self) -> bool:
        return not len(self.candidates) or (self.descent is not None and self.descent.done)

    def need(self, context: Context) -> int:
        return (
            chains.need(context) if (chains := self.descent or self.scout) else 2 + 2 * int(context.facts.linear.sum())
        )

    def step(self, context: Context) -> Steps[None]:
        if self.scout is not None:
            yield from self.scout.step(context)
            self.u = self.candidates = self.scout.u
            self.scout = None if self.scout.done else self.scout
            return
        if self.descent is None:
            if len(self.candidates) > 1:
                self.candidates = yield from self._screen(context)
                if self.done:
                    return
            self.descent = self._descent(context, self.candidates)
        yield from self.descent.step(context)
        self.u = self.descent.u.copy()
        if not self.stages:
            self.cost = self.descent.cost.copy()
        elif self.descent.done:
            self._widen(context, float(self.descent.cost[0]))

    def _widen(self, context: Context, cost: float) -> None:
        self.stage_costs[self.stages[0]] = cost
        if cost < self.stage_bars[0]:
            self.stages, self.stage_bars = self.stages[1:], self.stage_bars[1:]
            self.descent = self._descent(context, self.u)

    def _descent(self, context: Context, u: Array) -> Descents:
        objective, space, j = context.objective, context.space, self.columns
        if j is None:
            return Constrained.if_need_be(objective, self._unconstrained(objective, u, context.facts.linear))
        inner = self._unconstrained(objective, u[:, j].copy(), context.facts.linear[j])
        return Within.around(u, inner, j, space.low[j], space.high[j])

    def _unconstrained(self, objective: Objective, u: Array, linear: Array) -> Descents:
        if self.stages and objective.least_squares:
            return MarquardtChains.at(u, linear, Tolerances(cost=0.03, iterations=5, **_DAMPING), rows=self.stages[0])
        return usual_descents(objective, u, linear, Tolerances(cost=1e-6, **_DAMPING), self.bar, self.lead, reach=0.01)

    def _screen(self, context: Context) -> Steps[Array]:
        u, linear, rows = self.candidates, np.flatnonzero(context.facts.linear), self.stages[0] if self.stages else None
        u = u[: max(context.remaining // (2 + 2 * linear.size), 1)]
        if linear.size:
            u = separation.zeroed(context, u, linear)
            r, basis = yield from _bases(context, u, linear)
            _, r, _, _ = separation.project(context, u, r, basis, linear, rows)
            cost = np.vecdot(r[:, :rows], r[:, :rows])
        else:
            r, cost = yield Ask(u, np.zeros(len(u), int))
            cost = cost if rows is None else np.vecdot(r[:, :rows], r[:, :rows])
        cost = np.where(np.isnan(cost), np.inf, cost)
        if self.home is not None and self.home < len(cost):
            cost = _other_valley(cost, self.home)
        return self.candidates[np.argmin(cost), None][: int(np.isfinite(cost.min()))]


def _other_valley(cost: Array, home: int) -> Array:
    """Of costs along a line, those at the foot of a valley other than the parent's; the rest become infinite."""
    walled = np.concatenate([[np.inf], cost, [np.inf]])
    foot = (cost <= walled[:-2]) & (cost <= walled[2:])
    foot[home] = False
    return np.where(foot, cost, np.inf)


def _bases(context: Context, u: Array, linear: Array) -> Steps[tuple[Array, Array]]:
    """The residuals and the basis at each candidate. What agrees at the first two is taken to agree at all."""
    chain = np.zeros(len(u), int)
    if len(u) <= 2 or context.objective.functions["jacobian"] is not None:
        return (yield from separation.basis_at(context, u, None, chain, linear))
    first, known = yield from separation.basis_at(context, u[:2], None, chain[:2], linear)
    r, basis = np.repeat(first[:1], len(u), axis=0), np.repeat(known[:1], len(u), axis=0)
    r[:2], basis[:2] = first, known
    if not (np.isfinite(first).all() and np.array_equal(*first)):
        r[2:], _ = yield Ask(u[2:], chain[2:])
    size = np.abs(known[0]).max(axis=1)
    changing = np.flatnonzero(~(np.abs(known[1] - known[0]).max(axis=1) < 1e-9 * size))
    if changing.size:
        _, basis[2:, changing] = yield from separation.basis_at(context, u[2:], r[2:], chain[2:], linear[changing])
    return r, basis
