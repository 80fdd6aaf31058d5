"""Nelder–Mead, for many chains in one array. Trial points are clipped to the box.

A simplex can collapse short of a minimum, so one that has converged is built anew until that gains nothing.
"""

import numpy as np

from ensemble.methods import differences, separation
from ensemble.methods.local import CONVERGED, EXHAUSTED, FAILED, RUNNING, Descents
from ensemble.methods.protocol import Context, Steps
from ensemble.records import Array, record


@record
class Shape:
    edge: float  # of the first simplex, in the unit cube
    reflection: float
    contraction: float
    expansion: float
    tolerance: float  # the size at which it has converged
    iterations: int


@record
class SimplexChains(Descents):
    shape: Shape
    linear: tuple[int, ...]
    vertices: Array  # (k, d + 1, n), best first
    costs: Array
    unbuilt: Array
    before: Array  # the cost when it was last built

    @classmethod
    def at(cls, u: Array, linear: Array, shape: Shape) -> "SimplexChains":
        k, count = len(u), int((~linear).sum()) + 1
        return cls(
            **cls.fresh(u),
            shape=shape,
            linear=tuple(np.flatnonzero(linear).tolist()),
            vertices=np.zeros((k, count, u.shape[1])),
            costs=np.zeros((k, count)),
            unbuilt=np.ones(k, bool),
            before=np.full(k, np.inf),
        )

    def need(self, context: Context) -> int:
        return len(self.live) * (len(self.linear) + 2) * (self.costs.shape[1] if self.unbuilt.any() else 2)

    def step(self, context: Context) -> Steps[None]:
        live = self.live
        if self.unbuilt[live].any():
            live = live[self.unbuilt[live]]
            yield from self._build(context, live)
        else:
            yield from self._move(context, live)
        order = live[:, None], np.argsort(self.costs[live], axis=1, kind="stable")
        self.vertices[live], self.costs[live] = self.vertices[order], self.costs[order]
        self.u[live], self.cost[live] = self.vertices[live, 0], self.costs[live, 0]
        self.iterations[live] += 1
        self._judge(context, live)

    def _evaluate(self, context: Context, u: Array, chain: Array) -> Steps[tuple[Array, Array]]:
        linear = np.array(self.linear, int)
        u = separation.zeroed(context, context.space.clip(u), linear)
        return (yield from separation.solved(context, u, chain, linear, self.cost[chain]))

    def _set(self, context: Context, chain: Array, points: Array, first: int) -> Steps[None]:
        k, count, n = points.shape
        u, costs = yield from self._evaluate(context, points.reshape(-1, n), np.repeat(chain, count))
        self.vertices[chain, first:], self.costs[chain, first:] = u.reshape(k, count, n), costs.reshape(k, count)

    def _build(self, context: Context, chain: Array) -> Steps[None]:
        u, space = self.u[chain], context.space
        edge = self.shape.edge * np.where(np.isinf(self.before[chain]), 1.0, 0.01)[:, None]
        moved = differences.inward(space, u, edge * space.span(u))
        corners = differences.shifted(u, moved, np.delete(np.arange(space.n), self.linear))
        yield from self._set(context, chain, np.concatenate([u[:, None], corners], axis=1), 0)
        self.unbuilt[chain], self.before[chain] = False, self.costs[chain, 0]
        self.floor[chain] = np.fmax(
            self.floor[chain], np.nan_to_num(1e-9 * np.ptp(self.costs[chain], axis=1), posinf=0)
        )

    def _move(self, context: Context, live: Array) -> Steps[None]:
        shape, costs, worst = self.shape, self.costs[live], self.vertices[live, -1]
        centre = self.vertices[live, :-1].mean(axis=1)
        u, cost = yield from self._evaluate(context, centre + shape.reflection * (centre - worst), live)
        expand, contract = cost < costs[:, 0], cost >= costs[:, -2]
        i = np.flatnonzero(expand | contract)
        if i.size:
            factor = np.where(expand[i], shape.expansion, shape.contraction)[:, None]
            toward = np.where((cost < costs[:, -1])[i, None], u[i], worst[i])
            second, second_cost = yield from self._evaluate(context, centre[i] + factor * (toward - centre[i]), live[i])
            better = second_cost < np.minimum(cost, costs[:, -1])[i]
            u[i[better]], cost[i[better]], contract[i[better]] = second[better], second_cost[better], False
        self.vertices[live[~contract], -1], self.costs[live[~contract], -1] = u[~contract], cost[~contract]
        if (failed := live[contract]).size:
            yield from self._set(context, failed, (self.vertices[failed, :1] + self.vertices[failed, 1:]) / 2, 1)

    def _judge(self, context: Context, live: Array) -> None:
        u, cost = self.u[live], self.cost[live]
        extent = np.ptp(self.vertices[live], axis=1) / context.space.span(u)
        extent[:, self.linear] = 0.0
        small = (extent.max(axis=1) <= self.shape.tolerance) | (self.costs[live, -1] - cost <= 1e-15 * np.abs(cost))
        settled = small & (
            (self.before[live] - cost <= 1e-9 * np.abs(cost) + 1e-3 * self.floor[live]) | (self.costs.shape[1] == 1)
        )
        tired = self.iterations[live] >= self.shape.iterations
        self.status[live] = np.select([np.isinf(cost), settled, tired], [FAILED, CONVERGED, EXHAUSTED], RUNNING)
        self.unbuilt[live] = small & (self.status[live] == RUNNING)
