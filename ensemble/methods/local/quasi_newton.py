"""Projected quasi-Newton methods, for many chains in one array. BFGS with backtracking is the default for a plain cost.

Each iteration searches along d = −H·g, where g is the gradient and H estimates the inverse Hessian. After a step s has
changed the gradient by y, H is updated so that H·y = s:

    bfgs       H + ((1 + yᵀHy/sᵀy)·ssᵀ − s(Hy)ᵀ − (Hy)sᵀ)/sᵀy
    dfp        H + ssᵀ/sᵀy − (Hy)(Hy)ᵀ/yᵀHy
    steepest   (sᵀy/yᵀy)·I, which keeps only a guess at the length of the step

Coordinates are scaled by their span. Those on a bound that the gradient presses against are held. So are linear ones,
which are solved for at every trial; the gradient in the others is then that of the reduced cost.

A chain that stops where the gradient is not small may be on a kink. The second difference of a smooth cost falls a
hundredfold when its step is cut to a tenth, and that across a kink only tenfold. Such a chain has stalled.

Reference: `scipy.optimize.BFGS`, which gives the update as equation 6.17 of Nocedal and Wright.
"""

from typing import Any

import numpy as np

from ensemble.engine.descents import ABANDONED, CONVERGED, EXHAUSTED, FAILED, RUNNING, STALLED, Descents
from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.numerics import differences, draws, line_search, noise
from ensemble.numerics.linear_algebra import times
from ensemble.numerics.variable_projection import projected_costs, zeroed
from ensemble.records import TINY, Array, record

_CURVED = 1e-10  # the least cosine of s and y: an update keeps H positive definite only if sᵀy is clearly positive
_LONGEST_LINE = 1e12  # times the direction, on a side with no bound
# The rest are tuned. Lengths are in spans.
FIRST_STEP = 0.05
_ITERATIONS = 200
_ITERATIONS_PER_PARAMETER = 20
_LONG_STEP = 0.3  # a direction is cut to this length,
_STEP_GROWTH = 4  # or to so many times the last step
_LEAST_SIZE = 0.01  # for difference steps, since a plain cost does not tell its sensitivity as a Jacobian does,
_MOST_SIZE = 1e3  # but at most so many times the value
_NOISE_SIZE = 0.1  # the least, in measuring noise
# A cost may converge to zero, so its scale also holds a share of all that it has fallen, up to a multiple of itself.
_SHARE_OF_FALL = 1e-4
_MOST_TIMES_COST = 1e2
_LEAST_SCALE = 1e-6
_COST_NOISE = 1e-5  # of that scale
_NOISE_OF_CONSTANT = 1e-4  # A cost far above its fall holds a constant, of which only this share counts in that scale.
_STEEP = 1e-2  # of the cost's fall over a span: a gradient below that is no kink's
_KINK_STEP = 1e-4  # of the parameters' sizes
_KINK_RATIO = 30  # between the 10 of a kink and the 100 of a smooth cost
_ROUNDING = 1e-13  # of the cost
_BEND = 0.01  # of the rise over the short step: less may be the error of the gradient
_LOWER = 0.01  # of the cost's noise: a neighbour that is so much lower shows a stall too
_HOPELESS = 20  # pairs of iterations at the present pace, to get below `abandon_above`
_SETTLING = 3  # iterations before that pace is believed
_IDLE = 1e-8  # a descent that has gained less than this share of its cost has not moved


def bfgs(H: Array, s: Array, y: Array) -> Array:
    sy = np.vecdot(s, y)[:, None, None]
    Hy = times(H, y)
    cross = s[:, :, None] * Hy[:, None, :]
    grown = (1 + np.vecdot(y, Hy)[:, None, None] / sy) * s[:, :, None] * s[:, None, :]
    return H + (grown - cross - cross.swapaxes(1, 2)) / sy


def dfp(H: Array, s: Array, y: Array) -> Array:
    Hy = times(H, y)
    gained = s[:, :, None] * s[:, None, :] / np.vecdot(s, y)[:, None, None]
    return H + gained - Hy[:, :, None] * Hy[:, None, :] / np.vecdot(y, Hy)[:, None, None]


def steepest(H: Array, s: Array, y: Array) -> Array:
    return (np.vecdot(s, y) / np.vecdot(y, y))[:, None, None] * np.eye(s.shape[1])


UPDATES = {"bfgs": bfgs, "dfp": dfp, "steepest": steepest}


def gradient(context: StepContext, u: Array, cost: Array, chain: Array, size: Array, accurate: bool) -> Steps[Array]:
    """∂S/∂u, (k, n), from the model's own derivatives if it has them. What cannot be found is taken for zero."""
    objective = context.objective
    if objective.has_gradient and objective.loss is None:
        g = yield Ask(u, chain, "gradient")
    elif objective.least_squares:
        r, _ = yield Ask(u, chain)
        J = yield from differences.jacobian(context, u, r, chain, size, accurate)
        r, J = objective.likelihood.scoring(r, J)
        if objective.loss is not None:
            r = r * objective.loss.weights(r, context.data_size, TINY)
        g = 2 * times(J, r)
    else:
        g = (yield from differences.jacobian(context, u, cost[:, None], chain, size, accurate))[:, :, 0]
    return np.where(np.isfinite(g), g, 0.0)


@record("local.quasi-newton")
class QuasiNewton(Descents):
    tolerance: float  # of the reduction in two iterations, relative to the cost's scale
    most_iterations: int
    accurate: bool  # central differences
    first_step: Array  # the length of a step down the bare gradient
    H: Array
    informed: Array  # H has been updated
    g: Array
    s: Array  # the last step
    span: Array
    first_cost: Array
    last_reduction: Array
    abandon_above: float = np.inf  # give up on a chain that is too slow ever to get below this
    direction: str = "bfgs"
    exact: bool = False  # search each line to its minimum
    linear: tuple[int, ...] = ()
    begun: bool = False

    @classmethod
    def at(
        cls,
        u: Array,
        tolerance: float,
        first_step: float = FIRST_STEP,
        accurate: bool = False,
        iterations: int | None = None,
        **fields: Any,
    ) -> "QuasiNewton":
        k, n = u.shape
        return cls(
            **cls.first_fields(u),
            tolerance=tolerance,
            most_iterations=iterations or _ITERATIONS + _ITERATIONS_PER_PARAMETER * n,
            accurate=accurate,
            first_step=np.full(k, first_step),
            H=np.zeros((k, n, n)),
            informed=np.zeros(k, bool),
            g=np.zeros((k, n)),
            s=np.zeros((k, n)),
            span=np.ones((k, n)),
            first_cost=np.zeros(k),
            last_reduction=np.full(k, np.inf),
            **fields,
        )

    def evaluations_needed(self, context: StepContext) -> int:
        if self.begun and not context.objective.has_gradient:
            return len(self.live) * (1 + context.space.n * (1 + self.accurate))
        return len(self.live)

    def step(self, context: StepContext) -> Steps[None]:
        yield from self._iterate(context) if self.begun else self._begin(context)

    def _begin(self, context: StepContext) -> Steps[None]:
        linear = np.array(self.linear, int)
        start = zeroed(context, self.u, linear)
        self.u, self.cost = yield from projected_costs(context, start, np.arange(len(start)), linear, np.inf)
        self.first_cost = self.cost.copy()
        self.span = context.space.span(self.u)
        self.status[np.isinf(self.cost)] = FAILED
        self.begun = True

    def _iterate(self, context: StepContext) -> Steps[None]:
        space = context.space
        live = self.live
        u = self.u[live]
        cost = self.cost[live]
        span = self.span[live]
        least_size = np.minimum(_LEAST_SIZE * span, np.where(u == 0, 1.0, _MOST_SIZE * np.abs(u)))
        size = differences.sizes(space, u, least_size)
        g = span * (yield from gradient(context, u, cost, live, size, self.accurate))
        held = space.holds_back(u, g)
        free = ~held
        free[:, self.linear] = False

        self._update_hessian(live, g * free, free)
        direction = self._direction(live, g * free, free)
        moved, new_cost = yield from self._search(context, live, direction * span, np.vecdot(direction, g))
        self.u[live] = moved
        self.cost[live] = new_cost
        self.g[live] = g
        self.s[live] = (moved - u) / span * free
        self.iterations[live] += 1

        reduction = cost - new_cost
        status, settled = self._judge(context, live, reduction)
        if (yield from self._noise_was_to_blame(context, live, (reduction == 0) & settled, size)):
            status[:] = RUNNING
            self.last_reduction[live] = np.inf
            self.informed[live] = False
        steep = np.linalg.norm(g * free, axis=1) > _STEEP * (self.first_cost[live] - new_cost)
        i = np.flatnonzero((status == CONVERGED) & (steep | (held.sum(axis=1) > 1)))
        if i.size and not (context.objective.least_squares or self.accurate) and context.remaining >= 4 * i.size:
            status[i[(yield from self._on_kink(context, live[i], size[i], (g / span)[i]))]] = STALLED
        self.status[live] = status

    def _on_kink(self, context: StepContext, chain: Array, size: Array, g: Array) -> Steps[Array]:
        """In a corner there is no other side, and the gradient `g` gives what a smooth cost would do."""
        space = context.space
        u = self.u[chain]
        cost = self.cost[chain]
        step = _KINK_STEP * size * 12**0.5 * (draws.by_point(u, space.n) - 0.5)
        step = np.where((u <= space.low) | (u >= space.high), np.abs(step), step)  # so that all go inward together
        step[u >= space.high] *= -1
        points = space.clip(u[:, None] + np.array([1, -1, 0.1, -0.1])[:, None] * step[:, None])
        rises = (yield from differences.evaluate(context, points, chain))[:, :, 0] - cost[:, None]
        bends = rises - np.vecdot(points - u[:, None], g[:, None])
        long, short = np.abs(bends.reshape(-1, 2, 2).sum(axis=2).T)
        kinked = (_KINK_RATIO * short > long) & (short > _ROUNDING * np.abs(cost) + _BEND * np.abs(rises[:, 2]))
        return np.asarray(kinked | (rises.min(axis=1) < -_LOWER * self.cost_noise[chain]))

    def _update_hessian(self, live: Array, g: Array, free: Array) -> None:
        """The first H is a multiple of I. Where the cost curves downward there is no update, and H is doubled."""
        s = self.s[live]
        y = (g - self.g[live]) * free
        sy = np.vecdot(s, y)
        informed = self.informed[live][:, None, None]
        curved = sy > _CURVED * np.linalg.norm(s, axis=1) * np.linalg.norm(y, axis=1)
        scale = np.where(curved, sy / np.vecdot(y, y), self.first_step[live] / np.linalg.norm(g, axis=1))
        first = np.nan_to_num(scale, posinf=0)[:, None, None] * np.eye(g.shape[1])
        H = np.where(informed, self.H[live], first)
        self.H[live] = np.where(curved[:, None, None], UPDATES[self.direction](H, s, y), np.where(informed, 2, 1) * H)
        self.informed[live] |= curved

    def _direction(self, live: Array, g: Array, free: Array) -> Array:
        direction = -times(self.H[live], g) * free
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        longest = np.maximum(_LONG_STEP, _STEP_GROWTH * np.linalg.norm(self.s[live], axis=1, keepdims=True))
        direction *= np.minimum(1, longest / length)
        return np.nan_to_num(direction)

    def _search(self, context: StepContext, live: Array, direction: Array, slope: Array) -> Steps[tuple[Array, Array]]:
        """The lowest point met along each line, and its cost."""
        space = context.space
        linear = np.array(self.linear, int)
        start = self.u[live]
        u = start.copy()
        cost = self.cost[live]

        def along(lines: Array, t: Array) -> Steps[Array]:
            trial = space.clip(start[lines] + t[:, None] * direction[lines])
            trial, new = yield from projected_costs(context, trial, live[lines], linear, cost[lines])
            better = new < cost[lines]
            u[lines[better]] = trial[better]
            cost[lines[better]] = new[better]
            return new

        # Past the first bound the line slides along the box, so it ends where the last coordinate meets its own.
        bound = np.where(direction < 0, space.low, space.high)
        room = np.where(direction == 0, 0.0, (bound - start) / direction)
        search = line_search.golden_section if self.exact else line_search.backtrack
        yield from search(along, cost.copy(), slope, np.minimum(room.max(axis=1), _LONGEST_LINE))
        return u, cost

    def _judge(self, context: StepContext, live: Array, reduction: Array) -> tuple[Array, Array]:
        """Each chain's status, and whether it has stopped gaining."""
        cost = self.cost[live]
        earlier = self.last_reduction[live]
        fallen = self.first_cost[live] - cost
        scale = np.abs(cost) + np.minimum(_SHARE_OF_FALL * fallen, _MOST_TIMES_COST * np.abs(cost) + _LEAST_SCALE)
        # A failed search may be the fault of H, so the bare gradient gets one chance.
        restart = (reduction == 0) & self.informed[live] & (earlier > self.tolerance * scale)
        settled = ((reduction == 0) & ~restart) | (reduction + earlier <= self.tolerance * scale)
        hopeless = (cost - self.abandon_above > _HOPELESS * (reduction + earlier)) & (
            self.iterations[live] >= _SETTLING
        )
        exhausted = self.iterations[live] >= self.most_iterations
        status = np.select([settled, hopeless, exhausted], [CONVERGED, ABANDONED, EXHAUSTED], RUNNING)
        # Without bounds, a start of the wrong size takes steps too short to gain anything, which proves no minimum.
        idle = (fallen <= _IDLE * np.abs(cost)) & ~context.space.bounded.all()
        status[settled & idle] = ABANDONED

        travelled = np.linalg.norm(self.s[live], axis=1)
        self.first_step[live] = np.where(travelled > 0, 2 * travelled, self.first_step[live])
        self.informed[live[restart]] = False
        self.last_reduction[live] = reduction
        self.cost_noise[live] = _COST_NOISE * np.minimum(scale, fallen + _NOISE_OF_CONSTANT * scale + _LEAST_SCALE)
        return status, settled

    def _noise_was_to_blame(self, context: StepContext, live: Array, stalled: Array, size: Array) -> Steps[bool]:
        """Measures the noise of a plain cost at the lowest stalled chain. True if difference steps have grown."""
        objective = context.objective
        cost = self.cost[live]
        rows = np.flatnonzero(stalled & (cost < context.properties.remeasure_below))
        by_differences = not (objective.least_squares or objective.has_gradient)
        if not (by_differences and rows.size and context.remaining >= noise.MOST_EVALUATIONS):
            return False
        i = rows[np.argmin(cost[rows])]
        wide = np.maximum(size[i], _NOISE_SIZE * self.span[live[i]])
        return (yield from noise.measure_noise(context, self.u[live[i]], cost[i, None], cost[i], live[i], wide))
