"""Projected gradient methods, for many chains in one array. BFGS with backtracking is the default for a plain cost.

Coordinates are scaled by their span. Those on a bound that the gradient presses against are held. So are linear ones,
which are solved for at every trial; the gradient in the others is then that of the reduced cost.
"""

from typing import Any

import numpy as np

from ensemble.methods import differences, linesearch, separation
from ensemble.methods.boxed import times
from ensemble.methods.local import ABANDONED, CONVERGED, EXHAUSTED, FAILED, RUNNING, Descents
from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.records import Array, record


def bfgs(H: Array, s: Array, y: Array) -> Array:
    """The inverse Hessian after a step `s` changed the gradient by `y`."""
    sy, Hy = np.vecdot(s, y)[:, None, None], times(H, y)
    cross = s[:, :, None] * Hy[:, None, :]
    grown = (1 + np.vecdot(y, Hy)[:, None, None] / sy) * s[:, :, None] * s[:, None, :]
    return H + (grown - cross - cross.swapaxes(1, 2)) / sy


def dfp(H: Array, s: Array, y: Array) -> Array:
    """Davidon, Fletcher and Powell's update of the same."""
    Hy = times(H, y)
    gained = s[:, :, None] * s[:, None, :] / np.vecdot(s, y)[:, None, None]
    return H + gained - Hy[:, :, None] * Hy[:, None, :] / np.vecdot(y, Hy)[:, None, None]


def steepest(H: Array, s: Array, y: Array) -> Array:
    """No memory, but for a guess at the length of the step."""
    return (np.vecdot(s, y) / np.vecdot(y, y))[:, None, None] * np.eye(s.shape[1])


UPDATES = {"bfgs": bfgs, "dfp": dfp, "steepest": steepest}


def gradient(context: Context, u: Array, cost: Array, chain: Array, size: Array, accurate: bool) -> Steps[Array]:
    """∂S/∂u, (k, n), from the model's own derivatives if it has them."""
    objective = context.objective
    if objective.functions["gradient"] is not None and objective.loss is None:
        g = yield Ask(u, chain, "gradient")
    elif objective.least_squares:
        r, _ = yield Ask(u, chain)
        J = yield from differences.jacobian(context, u, r, chain, size, accurate)
        data = context.data
        g = 2 * times(J, r if objective.loss is None else r * objective.loss.weights(r, data, 1e-300))
    else:
        g = (yield from differences.jacobian(context, u, cost[:, None], chain, size, accurate))[:, :, 0]
    return np.where(np.isfinite(g), g, 0.0)


@record
class QuasiNewtonChains(Descents):
    tolerance: float  # of the fall in cost, relative to the cost and to all that it has fallen
    most_iterations: int
    accurate: bool
    reach: Array  # the length of a step down the bare gradient, in spans
    H: Array
    informed: Array  # H has been updated
    g: Array
    s: Array  # the last step
    span: Array
    first_cost: Array
    fall: Array
    bar: float = np.inf  # give up on a chain that is too slow ever to get below this
    direction: str = "bfgs"
    exact: bool = False  # search each line to its minimum
    linear: tuple[int, ...] = ()
    begun: bool = False

    @classmethod
    def at(
        cls,
        u: Array,
        tolerance: float = 1e-10,
        reach: float = 0.05,
        accurate: bool = False,
        iterations: int = 0,
        **options: Any,
    ) -> "QuasiNewtonChains":
        k, n = u.shape
        return cls(
            **cls.fresh(u),
            tolerance=tolerance,
            most_iterations=iterations or 200 + 20 * n,
            accurate=accurate,
            reach=np.full(k, reach),
            H=np.zeros((k, n, n)),
            informed=np.zeros(k, bool),
            g=np.zeros((k, n)),
            s=np.zeros((k, n)),
            span=np.ones((k, n)),
            first_cost=np.zeros(k),
            fall=np.full(k, np.inf),
            **options,
        )

    def need(self, context: Context) -> int:
        by_differences = self.begun and context.objective.functions["gradient"] is None
        return len(self.live) * (1 + by_differences * context.space.n * (1 + self.accurate))

    def step(self, context: Context) -> Steps[None]:
        if not self.begun:
            linear = np.array(self.linear, int)
            start = separation.zeroed(context, self.u, linear)
            self.u, self.cost = yield from separation.solved(context, start, np.arange(len(start)), linear, np.inf)
            self.first_cost, self.span, self.begun = self.cost.copy(), context.space.span(self.u), True
            self.status[np.isinf(self.cost)] = FAILED
            return
        space, live = context.space, self.live
        u, cost, span = self.u[live], self.cost[live], self.span[live]
        size = differences.sizes(space, u, np.minimum(0.01 * span, np.where(u == 0, 1.0, 1e3 * np.abs(u))))
        g = span * (yield from gradient(context, u, cost, live, size, self.accurate))
        free = ~(((u <= space.low) & (g > 0)) | ((u >= space.high) & (g < 0)))
        free[:, self.linear] = False
        self._learn(live, g * free, free)
        direction = -times(self.H[live], g * free) * free
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        direction *= np.minimum(1, np.maximum(0.3, 4 * np.linalg.norm(self.s[live], axis=1, keepdims=True)) / length)
        direction = np.nan_to_num(direction)
        moved, new = yield from self._search(context, live, direction * span, np.vecdot(direction, g))
        self.u[live], self.cost[live], self.g[live], self.s[live] = moved, new, g, (moved - u) / span * free
        self.iterations[live] += 1
        yield from self._judge(context, live, cost - new, size)

    def _learn(self, live: Array, g: Array, free: Array) -> None:
        s, y, eye = self.s[live], (g - self.g[live]) * free, np.eye(g.shape[1])
        sy, informed = np.vecdot(s, y), self.informed[live]
        curved = sy > 1e-10 * np.linalg.norm(s, axis=1) * np.linalg.norm(y, axis=1)
        bare = np.where(curved, sy / np.vecdot(y, y), self.reach[live] / np.linalg.norm(g, axis=1))
        H = np.where(informed[:, None, None], self.H[live], np.nan_to_num(bare, posinf=0)[:, None, None] * eye)
        self.H[live] = np.where(
            curved[:, None, None], UPDATES[self.direction](H, s, y), np.where(informed, 2, 1)[:, None, None] * H
        )
        self.informed[live] |= curved

    def _search(self, context: Context, live: Array, direction: Array, slope: Array) -> Steps[tuple[Array, Array]]:
        space, start, linear = context.space, self.u[live], np.array(self.linear, int)
        u, cost = start.copy(), self.cost[live]

        def along(rows: Array, t: Array) -> Steps[Array]:
            trial = space.clip(start[rows] + t[:, None] * direction[rows])
            trial, new = yield from separation.solved(context, trial, live[rows], linear, cost[rows])
            better = new < cost[rows]
            u[rows[better]], cost[rows[better]] = trial[better], new[better]
            return new

        # Past the first bound the line slides along the box, so it ends where the last coordinate meets its own.
        room = np.where(direction == 0, 0.0, (np.where(direction < 0, space.low, space.high) - start) / direction)
        search = linesearch.golden if self.exact else linesearch.backtrack
        yield from search(along, cost.copy(), slope, np.minimum(room.max(axis=1), 1e12))
        return u, cost

    def _judge(self, context: Context, live: Array, fall: Array, size: Array) -> Steps[None]:
        cost, earlier = self.cost[live], self.fall[live]
        scale = np.abs(cost) + np.minimum(1e-4 * (self.first_cost[live] - cost), 1e2 * np.abs(cost) + 1e-6)
        # A failed search may be the fault of H, so the bare gradient gets one chance.
        restart = (fall == 0) & self.informed[live] & (earlier > self.tolerance * scale)
        settled = ((fall == 0) & ~restart) | (fall + earlier <= self.tolerance * scale)
        slow = (cost - self.bar > 20 * (fall + earlier)) & (self.iterations[live] >= 3)
        tired = self.iterations[live] >= self.most_iterations
        status = np.select([settled, slow, tired], [CONVERGED, ABANDONED, EXHAUSTED], RUNNING)
        # Without bounds, a start of the wrong size takes steps too short to gain anything, which proves no minimum.
        idle = (self.first_cost[live] - cost <= 1e-8 * np.abs(cost)) & ~context.space.bounded.all()
        status[settled & idle] = ABANDONED
        travelled = np.linalg.norm(self.s[live], axis=1)
        self.reach[live] = np.where(travelled > 0, 2 * travelled, self.reach[live])
        self.informed[live[restart]] = False
        self.fall[live], self.floor[live] = fall, 1e-5 * scale
        stuck = np.flatnonzero((fall == 0) & settled & (cost < context.facts.regauge))
        plain = not context.objective.least_squares and context.objective.functions["gradient"] is None
        if plain and stuck.size and context.remaining >= 15:
            i = stuck[np.argmin(cost[stuck])]
            wide = np.maximum(size[i], 0.1 * self.span[live[i]])
            if (yield from differences.gauge_noise(context, self.u[live[i]], cost[i, None], cost[i], live[i], wide)):
                status[:], self.fall[live], self.informed[live] = RUNNING, np.inf, False
        self.status[live] = status
