"""Sampling a posterior by Metropolis–Hastings steps, with parallel tempering.

Chains sit on ladders of temperature. Each samples exp(−E), where E is its `Density`'s energy at its temperature, and
neighbours swap states (`numerics/tempering.py`). The coldest chain of each ladder gives the draws. Ladders share
nothing, so that R̂ can compare them.

Each chain learns a mean and a covariance while it warms up, and then holds them. Its steps take turns:

- a random walk shaped by that covariance;
- a fresh draw from a Student t around that mean, which on a nearly Gaussian posterior is nearly independent;
- now and then, a jump by the difference between two known minima.

The mean and the covariance are of the offset from the nearest minimum, so that they fit one basin, and not the gap
between several.
"""

from dataclasses import field

import numpy as np

from ensemble.engine.protocol import Chains, StepContext, Steps
from ensemble.numerics.linear_algebra import times
from ensemble.numerics.tempering import swap
from ensemble.records import Array, record
from ensemble.studies.posterior.target import Density, costs_at, log_volume

# The textbook optimum for a random walk on a Gaussian: steps of 2.4σ/√n, of which 44% are accepted if n = 1.
WALK_SCALE = 2.4
_AXIS_ACCEPTANCE = 0.44
_WALK_ACCEPTANCE = 0.28  # between that and the 23% of many dimensions
# The rest are tuned.
_TAILS = 5  # the degrees of freedom of the t proposal
_JUMP_EVERY = 5  # steps
_WINDOWS = np.array([0.2, 0.35, 0.6, 0.9])  # the shares of the warm-up at which the covariance is learnt afresh
_FIRST_AXIS_GAIN = 2  # of the logarithm of an axis's scale; it falls in a line,
_LEAST_AXIS_GAIN = 0.3  # to this
_WALK_GAIN = 0.1
_MOST_KEPT = 1000  # states of the warm-up, about, to keep the record small
_MOVES_TO_TRUST = 10.0  # for each parameter: a window with so many counts as much as the old covariance
_RUN_OFF = 1e12  # a growth in variance that shows a hot chain to have run off along an open side


@record("sample.parallel-tempering")
class ParallelTempering(Chains):
    """Rows are the rungs of the first ladder, from the coldest, then those of the next."""

    density: Density
    temperature: Array
    rungs: int
    minima: Array
    scale: Array  # of each coordinate, in telling which minimum is nearest
    warm_up: int  # steps
    thin: int
    mean: Array
    root: Array  # root·rootᵀ is the covariance
    radius: Array
    swaps: Array  # made by each row with the next, since the warm-up
    window: list[Array] = field(default_factory=list)  # the states since the covariance was learnt
    draws: list[Array] = field(default_factory=list)  # of the coldest chains, with the cost as a last column
    clock: int = -1  # steps taken; −1 before the starts are evaluated
    until: int = 0  # the step at which this leg ends

    @property
    def done(self) -> bool:
        return self.clock >= self.until

    @property
    def wide(self) -> bool:
        return len(self.u) > 1

    def evaluations_needed(self, context: StepContext) -> int:
        return len(self.u)

    def step(self, context: StepContext) -> Steps[None]:
        if self.clock < 0:
            yield from self._begin(context)
        elif self.clock < _WINDOWS[0] * self.warm_up:
            yield from self._walk_one_axis(context)
        elif len(self.minima) > 1 and self.clock % _JUMP_EVERY == 0:
            yield from self._jump(context)
        elif self.clock % 2:
            yield from self._draw_afresh(context)
        else:
            yield from self._walk(context)
        self.clock += 1
        self._swap(context.rng)
        if self.clock <= self.warm_up:
            self._learn()
        elif (self.clock - self.warm_up) % self.thin == 0:
            self.draws.append(np.column_stack([self.u[:: self.rungs], self.cost[:: self.rungs]]))

    def _begin(self, context: StepContext) -> Steps[None]:
        """A chain whose start is of no use goes to its minimum, and takes the first move that works."""
        cost = yield from self._costs(context, self.u)
        self.u = np.where(np.isinf(cost[:, None]), self._nearest_minimum(self.u), self.u)
        self.cost = cost

    def _walk_one_axis(self, context: StepContext) -> Steps[None]:
        """At first each axis alone finds its scale, be it decades off."""
        k, n = self.u.shape
        axis = self.root[:, :, self.clock % n]
        moved = yield from self._try(context, self.u + WALK_SCALE * axis * context.rng.standard_normal((k, 1)))
        gain = max(_FIRST_AXIS_GAIN * (1 - self.clock / (_WINDOWS[0] * self.warm_up)), _LEAST_AXIS_GAIN)
        axis *= np.exp((moved - _AXIS_ACCEPTANCE) * gain)[:, None]

    def _walk(self, context: StepContext) -> Steps[None]:
        z = self.radius[:, None] * context.rng.standard_normal(self.u.shape)
        moved = yield from self._try(context, self.u + times(self.root, z))
        if self.clock < self.warm_up:
            self.radius *= np.exp(_WALK_GAIN * (moved - _WALK_ACCEPTANCE))

    def _jump(self, context: StepContext) -> Steps[None]:
        """Any two distinct minima are as likely in either order, so the move is symmetric."""
        count = len(self.minima)
        i, shift = context.rng.integers([[0], [1]], count, (2, len(self.u)))
        yield from self._try(context, self.u + self.minima[(i + shift) % count] - self.minima[i])

    def _draw_afresh(self, context: StepContext) -> Steps[None]:
        """A draw that lands nearer another minimum is refused, since the way back would be from that one's t."""
        k, n = self.u.shape
        home = self._nearest_minimum(self.u)
        new = context.rng.standard_normal((k, n)) / np.sqrt(context.rng.chisquare(_TAILS, (k, 1)) / _TAILS)
        old = np.linalg.solve(self.root, (self.u - home - self.mean)[:, :, None])[:, :, 0]
        log_hastings = (_TAILS + n) / 2 * np.log((_TAILS + np.vecdot(new, new)) / (_TAILS + np.vecdot(old, old)))
        u = home + self.mean + times(self.root, new)
        same_home = (self._nearest_minimum(u) == home).all(axis=1)
        yield from self._try(context, u, np.where(same_home, log_hastings, -np.inf))

    def _nearest_minimum(self, u: Array) -> Array:
        if len(self.minima) == 1:
            return self.minima
        apart = (u[:, None] - self.minima) / self.scale
        return np.asarray(self.minima[np.vecdot(apart, apart).argmin(axis=1)])

    def _costs(self, context: StepContext, u: Array) -> Steps[Array]:
        """A point outside the box is refused without a run. An integer on a bound has the half step beyond it too."""
        cost = np.full(len(u), np.inf)
        space = context.space
        nearest = space.clip(u)
        rounding = np.abs(u - nearest) * space.slope(space.natural(nearest)) < 0.5 if space.integer.any() else False
        inside = np.flatnonzero(((nearest == u) | (space.integer & rounding)).all(axis=1))
        if inside.size:
            cost[inside] = yield from costs_at(context, u[inside], inside)
        return cost

    def _try(self, context: StepContext, u: Array, log_hastings: Array | float = 0.0) -> Steps[Array]:
        """The Metropolis–Hastings rule. Returns which chains have moved."""
        cost = yield from self._costs(context, u)
        new, old = self.density.energy(np.array([cost, self.cost]), self.temperature)
        log_hastings = log_hastings + log_volume(context.objective, u - self.u)
        moved = new - old < log_hastings + context.rng.standard_exponential(len(u))
        self.u[moved] = u[moved]
        self.cost[moved] = cost[moved]
        return np.asarray(moved)

    def _swap(self, rng: np.random.Generator) -> None:
        """Even and odd pairs in turn."""
        rung = np.arange(len(self.u)) % self.rungs
        cold = np.flatnonzero((rung % 2 == self.clock % 2) & (rung < self.rungs - 1))
        _, made = swap(self, cold, self, cold + 1, rng, self.density.energy)
        if self.clock > self.warm_up:
            self.swaps[cold[made]] += 1

    def _learn(self) -> None:
        """The window's covariance is found in the old one's terms, and drawn toward it after few moves."""
        n = self.u.shape[1]
        ends = (_WINDOWS * self.warm_up).astype(int)
        if ends[0] < self.clock <= ends[-1] and self.clock % (1 + self.warm_up // _MOST_KEPT) == 0:
            self.window.append(self.u - self._nearest_minimum(self.u))
        if self.clock not in ends[1:] or len(self.window) < 2:
            return
        states = np.stack(self.window, axis=2)
        self.window = []
        moves = np.diff(states, axis=2).any(axis=1).sum(axis=1)
        trust = (moves / (moves + _MOVES_TO_TRUST * n))[:, None, None]
        mean = states.mean(axis=2)
        z = np.linalg.solve(self.root, states - mean[:, :, None])
        blend = trust * (z @ z.swapaxes(1, 2)) / z.shape[2] + (1 - trust) * np.eye(n)
        sound = np.abs(blend).max(axis=(1, 2)) < _RUN_OFF
        self.root[sound] = self.root[sound] @ np.linalg.cholesky(blend[sound])
        self.mean[sound] = mean[sound]
