"""Projected BFGS with backtracking, for many chains in one array: the local method for a plain cost.

Coordinates are scaled by their span. Those on a bound that the gradient presses against are held.
"""

import numpy as np

from ensemble.methods import differences
from ensemble.methods.boxed import times
from ensemble.methods.local import ABANDONED, CONVERGED, EXHAUSTED, FAILED, RUNNING, Descents
from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.records import Array, record

_MOST_TRIALS = 12


def bfgs(H: Array, s: Array, y: Array) -> Array:
    """The inverse Hessian after a step `s` changed the gradient by `y`."""
    sy, Hy = np.vecdot(s, y)[:, None, None], times(H, y)
    cross = s[:, :, None] * Hy[:, None, :]
    grown = (1 + np.vecdot(y, Hy)[:, None, None] / sy) * s[:, :, None] * s[:, None, :]
    return H + (grown - cross - cross.swapaxes(1, 2)) / sy


def gradient(context: Context, u: Array, cost: Array, chain: Array, size: Array, accurate: bool) -> Steps[Array]:
    """∂S/∂u, (k, n), from the model's own derivatives if it has them."""
    objective = context.objective
    if objective.functions["gradient"] is not None:
        g = yield Ask(u, chain, "gradient")
    elif objective.least_squares:
        r, _ = yield Ask(u, chain)
        g = 2 * times((yield from differences.jacobian(context, u, r, chain, size, accurate)), r)
    else:
        g = (yield from differences.jacobian(context, u, cost[:, None], chain, size, accurate))[:, :, 0]
    return np.where(np.isfinite(g), g, 0.0)


@record
class QuasiNewtonChains(Descents):
    tolerance: float  # of the fall in cost, relative to the cost and to all that it has fallen
    most_iterations: int
    accurate: bool
    bar: float
    reach: Array  # the length of a step down the bare gradient, in spans
    H: Array
    informed: Array  # H has been updated
    g: Array
    s: Array  # the last step
    span: Array
    first_cost: Array
    fall: Array
    begun: bool = False

    @classmethod
    def at(
        cls, u: Array, tolerance: float = 1e-10, bar: float = np.inf, reach: float = 0.05, accurate: bool = False
    ) -> "QuasiNewtonChains":
        k, n = u.shape
        return cls(
            **cls.fresh(u),
            tolerance=tolerance,
            most_iterations=200 + 20 * n,
            accurate=accurate,
            bar=bar,
            reach=np.full(k, reach),
            H=np.zeros((k, n, n)),
            informed=np.zeros(k, bool),
            g=np.zeros((k, n)),
            s=np.zeros((k, n)),
            span=np.ones((k, n)),
            first_cost=np.zeros(k),
            fall=np.full(k, np.inf),
        )

    def need(self, context: Context) -> int:
        by_differences = self.begun and context.objective.functions["gradient"] is None
        return len(self.live) * (1 + by_differences * context.space.n * (1 + self.accurate))

    def step(self, context: Context) -> Steps[None]:
        if not self.begun:
            _, self.cost = yield Ask(self.u, np.arange(len(self.u)))
            self.first_cost, self.span, self.begun = self.cost.copy(), context.space.span(self.u), True
            self.status[np.isinf(self.cost)] = FAILED
            return
        space, live = context.space, self.live
        u, cost, span = self.u[live], self.cost[live], self.span[live]
        size = differences.sizes(space, u, np.minimum(0.01 * span, np.where(u == 0, 1.0, 1e3 * np.abs(u))))
        g = span * (yield from gradient(context, u, cost, live, size, self.accurate))
        free = ~(((u <= space.low) & (g > 0)) | ((u >= space.high) & (g < 0)))
        self._learn(live, g * free, free)
        direction = -times(self.H[live], g * free) * free
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        direction *= np.minimum(1, np.maximum(0.3, 4 * np.linalg.norm(self.s[live], axis=1, keepdims=True)) / length)
        direction = np.nan_to_num(direction)
        moved, new = yield from self._search(context, live, direction * span, np.vecdot(direction, g))
        self.u[live], self.cost[live], self.g[live], self.s[live] = moved, new, g, (moved - u) / span
        self.iterations[live] += 1
        yield from self._judge(context, live, cost - new, size)

    def _learn(self, live: Array, g: Array, free: Array) -> None:
        s, y, eye = self.s[live], (g - self.g[live]) * free, np.eye(g.shape[1])
        sy, informed = np.vecdot(s, y), self.informed[live]
        curved = sy > 1e-10 * np.linalg.norm(s, axis=1) * np.linalg.norm(y, axis=1)
        bare = np.where(curved, sy / np.vecdot(y, y), self.reach[live] / np.linalg.norm(g, axis=1))
        H = np.where(informed[:, None, None], self.H[live], np.nan_to_num(bare, posinf=0)[:, None, None] * eye)
        self.H[live] = np.where(curved[:, None, None], bfgs(H, s, y), np.where(informed, 2, 1)[:, None, None] * H)
        self.informed[live] |= curved

    def _search(self, context: Context, live: Array, direction: Array, slope: Array) -> Steps[tuple[Array, Array]]:
        """Backtracks, by parabolas, to the first point of lower cost."""
        u, cost = self.u[live], self.cost[live]
        length, waiting = np.ones(len(live)), np.flatnonzero(slope < 0)
        for _ in range(_MOST_TRIALS):
            if not waiting.size:
                break
            t = length[waiting]
            trial = context.space.clip(u[waiting] + t[:, None] * direction[waiting])
            _, new = yield Ask(trial, live[waiting])
            rise, expected = new - cost[waiting], t * slope[waiting]
            better = rise < 0
            length[waiting] = t * np.clip(np.nan_to_num(-expected / (2 * (rise - expected))), 0.05, 0.5)
            u[waiting[better]], cost[waiting[better]] = trial[better], new[better]
            waiting = waiting[~better & (-expected > 1e-15 * np.abs(cost[waiting]))]
        return u, cost

    def _judge(self, context: Context, live: Array, fall: Array, size: Array) -> Steps[None]:
        cost, earlier = self.cost[live], self.fall[live]
        scale = np.abs(cost) + np.minimum(1e-4 * (self.first_cost[live] - cost), 1e6 * np.abs(cost) + 1e-6)
        # A failed search may be the fault of H, so the bare gradient gets one chance.
        restart = (fall == 0) & self.informed[live] & (earlier > self.tolerance * scale)
        settled = ((fall == 0) & ~restart) | (fall + earlier <= self.tolerance * scale)
        slow = (cost - self.bar > 20 * (fall + earlier)) & (self.iterations[live] >= 3)
        tired = self.iterations[live] >= self.most_iterations
        status = np.select([settled, slow, tired], [CONVERGED, ABANDONED, EXHAUSTED], RUNNING)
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
