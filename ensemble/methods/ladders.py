"""Sampling a posterior by Metropolis steps, on ladders of temperature whose neighbours swap states.

The coldest chain of each ladder gives the draws. Ladders share nothing, so that R̂ can compare them. Each chain learns a
mean and a covariance while it warms up, and then holds them. Its steps take turns: a random walk shaped by that
covariance; a fresh draw from a Student t around that mean, which on a nearly Gaussian posterior is nearly independent;
and now and then a jump by the difference between two known minima. The mean and the covariance are of the offset from
the nearest of those, so that they fit one basin, not the gap between several.
"""

from dataclasses import field

import numpy as np

from ensemble.methods.boxed import times
from ensemble.methods.protocol import Chains, Context, Steps
from ensemble.methods.wrappers import feasible_costs
from ensemble.records import Array, record

_TAILS = 5  # the degrees of freedom of the t proposal
_WINDOWS = np.array([0.2, 0.35, 0.6, 0.9])  # the shares of the warm-up at which the covariance is learnt afresh


@record
class Density:
    """How a cost S becomes −log p: (S − S₀)/2·unit, or (m/2)·log(S/S₀) where the deviation of m residuals is unknown.

    The second is the first, integrated over the deviation with a flat prior on its logarithm. A temperature divides
    S − S₀ in both, which keeps a hot chain's density proper wherever the cold one's is.
    """

    least: float
    unit: float
    residuals: int  # zero if the deviation is known

    def energy(self, cost: Array, temperature: Array) -> Array:
        rise = (cost - self.least) / temperature
        return self.residuals / 2 * np.log1p(rise / self.least) if self.residuals else rise / (2 * self.unit)


@record
class Ladders(Chains):
    """Rows are the rungs of the first ladder, from the coldest, then those of the next."""

    density: Density
    temperature: Array
    rungs: int
    minima: Array
    scale: Array  # of each coordinate, in telling which minimum is nearest
    warm: int  # steps
    thin: int
    mean: Array
    root: Array  # root·rootᵀ is the covariance
    radius: Array
    swaps: Array  # made by each row with the next, since the warm-up
    window: list[Array] = field(default_factory=list)  # the states since the covariance was learnt
    draws: list[Array] = field(default_factory=list)  # of the coldest chains, with the cost as a last column
    clock: int = -1
    until: int = 0

    @property
    def done(self) -> bool:
        return self.clock >= self.until

    @property
    def wide(self) -> bool:
        return len(self.u) > 1

    def need(self, context: Context) -> int:
        return len(self.u)

    def step(self, context: Context) -> Steps[None]:
        k, n = self.u.shape
        if self.clock < 0:
            cost = yield from self._costs(context, self.u)
            self.u, self.cost = np.where(np.isinf(cost[:, None]), self._home(self.u), self.u), cost
        elif self.clock < _WINDOWS[0] * self.warm:  # Each axis alone finds its scale, be it decades off.
            axis = self.root[:, :, self.clock % n]
            moved = yield from self._try(context, self.u + 2.4 * axis * context.rng.standard_normal((k, 1)))
            axis *= np.exp((moved - 0.44) * max(2 * (1 - self.clock / (_WINDOWS[0] * self.warm)), 0.3))[:, None]
        elif len(self.minima) > 1 and self.clock % 5 == 0:
            i, shift = context.rng.integers([[0], [1]], len(self.minima), (2, k))
            yield from self._try(context, self.u + self.minima[(i + shift) % len(self.minima)] - self.minima[i])
        elif self.clock % 2:
            yield from self._draw_afresh(context)
        else:
            z = self.radius[:, None] * context.rng.standard_normal((k, n))
            moved = yield from self._try(context, self.u + times(self.root, z))
            self.radius *= np.exp(0.1 * (moved - 0.28) * (self.clock < self.warm))
        self.clock += 1
        self._swap(context.rng)
        if self.clock <= self.warm:
            self._learn()
        elif (self.clock - self.warm) % self.thin == 0:
            self.draws.append(np.column_stack([self.u[:: self.rungs], self.cost[:: self.rungs]]))

    def _home(self, u: Array) -> Array:
        if len(self.minima) == 1:
            return self.minima
        apart = (u[:, None] - self.minima) / self.scale
        return np.asarray(self.minima[np.vecdot(apart, apart).argmin(axis=1)])

    def _costs(self, context: Context, u: Array) -> Steps[Array]:
        """A point outside the box is refused without a run."""
        cost, inside = np.full(len(u), np.inf), np.flatnonzero((context.space.clip(u) == u).all(axis=1))
        if inside.size:
            cost[inside] = yield from feasible_costs(context, u[inside], inside)
        return cost

    def _try(self, context: Context, u: Array, hastings: Array | float = 0.0) -> Steps[Array]:
        cost = yield from self._costs(context, u)
        new, old = self.density.energy(np.array([cost, self.cost]), self.temperature)
        moved = new - old < hastings + context.rng.standard_exponential(len(u))
        self.u[moved], self.cost[moved] = u[moved], cost[moved]
        return np.asarray(moved)

    def _draw_afresh(self, context: Context) -> Steps[None]:
        (k, n), home = self.u.shape, self._home(self.u)
        new = context.rng.standard_normal((k, n)) / np.sqrt(context.rng.chisquare(_TAILS, (k, 1)) / _TAILS)
        old = np.linalg.solve(self.root, (self.u - home - self.mean)[:, :, None])[:, :, 0]
        hastings = (_TAILS + n) / 2 * np.log((_TAILS + np.vecdot(new, new)) / (_TAILS + np.vecdot(old, old)))
        u = home + self.mean + times(self.root, new)
        yield from self._try(context, u, np.where((self._home(u) == home).all(axis=1), hastings, -np.inf))

    def _swap(self, rng: np.random.Generator) -> None:
        rung = np.arange(len(self.u)) % self.rungs
        cold = np.flatnonzero((rung % 2 == self.clock % 2) & (rung < self.rungs - 1))
        pair = np.array([cold, cold + 1])
        cost, temperature = self.cost[pair], self.temperature[pair]
        change = (self.density.energy(cost[::-1], temperature) - self.density.energy(cost, temperature)).sum(axis=0)
        pair = pair[:, change < rng.standard_exponential(cold.size)]
        self.u[pair], self.cost[pair] = self.u[pair[::-1]], self.cost[pair[::-1]]
        self.swaps[pair[0]] += self.clock > self.warm

    def _learn(self) -> None:
        """The window's covariance is found in the old one's terms, and drawn toward it after few moves."""
        ends, n = (_WINDOWS * self.warm).astype(int), self.u.shape[1]
        if ends[0] < self.clock <= ends[-1] and self.clock % (1 + self.warm // 1000) == 0:
            self.window.append(self.u - self._home(self.u))
        if self.clock not in ends[1:] or len(self.window) < 2:
            return
        states, self.window = np.stack(self.window, axis=2), []
        moves = np.diff(states, axis=2).any(axis=1).sum(axis=1)
        trust, mean = (moves / (moves + 10.0 * n))[:, None, None], states.mean(axis=2)
        z = np.linalg.solve(self.root, states - mean[:, :, None])
        blend = trust * (z @ z.swapaxes(1, 2)) / z.shape[2] + (1 - trust) * np.eye(n)
        sound = np.abs(blend).max(axis=(1, 2)) < 1e12  # A hot chain may have run off along an open side.
        self.root[sound] = self.root[sound] @ np.linalg.cholesky(blend[sound])
        self.mean[sound] = mean[sound]
