"""The covariance matrix adaptation evolution strategy, CMA-ES, with the constants of Hansen's tutorial
(arXiv:1604.00772).

It is the default search's move for a plain cost whose ruggedness hides a trend: a large population averages the ripples
away. Coordinates are scaled by their span. A sample outside the box is run at the nearest point inside, and ranked
with a penalty.
"""

import numpy as np

from ensemble.methods.protocol import Ask, Chains, Context, Steps
from ensemble.records import Array, record


@record
class Evolution(Chains):
    """`u` and `cost` are the best point so far."""

    population: int
    span: Array
    mean: Array
    sigma: float
    C: Array
    path: Array  # of the mean
    conjugate_path: Array
    generation: int = 0
    recent: tuple[float, ...] = ()  # the median costs of the last generations
    over: bool = False

    @classmethod
    def around(cls, u: Array, span: Array, sigma: float, population: int) -> "Evolution":
        n = len(u)
        return cls(u[None].copy(), np.full(1, np.inf), population, span, u.copy(), sigma, np.eye(n), *np.zeros((2, n)))

    @property
    def done(self) -> bool:
        return self.over

    def need(self, context: Context) -> int:
        return self.population

    def step(self, context: Context) -> Steps[None]:
        variances, axes = np.linalg.eigh(self.C)
        deviations = np.sqrt(np.maximum(variances, 1e-20))
        z = context.rng.standard_normal((self.population, len(self.mean)))
        y = (z * deviations) @ axes.T
        wanted = self.mean + self.sigma * self.span * y
        u = context.space.clip(wanted)
        _, cost = yield Ask(u, np.zeros(len(u), int))
        if cost.min() < self.cost[0]:
            self.u, self.cost = u[cost.argmin(), None], cost[cost.argmin(), None]
        outside = np.sum(((wanted - u) / (self.sigma * self.span * np.sqrt(np.diag(self.C)))) ** 2, axis=1)
        order = np.argsort(np.argsort(np.argsort(cost, kind="stable")) + 0.3 * len(u) * outside, kind="stable")
        self._adapt(y[order], z[order] @ axes.T)
        self._judge(cost, deviations)

    def _adapt(self, y: Array, white: Array) -> None:
        """`y` holds the steps, best first, and `white` the same steps multiplied by C^(−1/2)."""
        n, parents = len(self.mean), self.population // 2
        raw = np.log((self.population + 1) / 2) - np.log(np.arange(1, self.population + 1))
        weights, losers = raw[:parents] / raw[:parents].sum(), raw[parents:] / -raw[parents:].sum()
        mass = 1 / (weights @ weights)
        c_path, c_sigma = (4 + mass / n) / (n + 4 + 2 * mass / n), (mass + 2) / (n + mass + 5)
        c_one = 2 / ((n + 1.3) ** 2 + mass)
        c_rank = min(1 - c_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
        damping = 1 + 2 * max(0, np.sqrt((mass - 1) / (n + 1)) - 1) + c_sigma
        losers *= min(1 + c_one / c_rank, 1 + 2 / (losers @ losers) / (mass + 2), (1 - c_one - c_rank) / (n * c_rank))

        shift, self.generation = weights @ y[:parents], self.generation + 1
        self.mean = self.mean + self.sigma * self.span * shift
        self.conjugate_path *= 1 - c_sigma
        self.conjugate_path += np.sqrt(c_sigma * (2 - c_sigma) * mass) * (weights @ white[:parents])
        length = np.linalg.norm(self.conjugate_path) / (np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))
        steady = length / np.sqrt(1 - (1 - c_sigma) ** (2 * self.generation)) < 1.4 + 2 / (n + 1)
        self.path = (1 - c_path) * self.path + steady * np.sqrt(c_path * (2 - c_path) * mass) * shift
        signed = np.concatenate([weights, losers * n / np.vecdot(white[parents:], white[parents:])])
        kept = 1 - c_one * (1 - (not steady) * c_path * (2 - c_path)) - c_rank * (1 + losers.sum())
        self.C = kept * self.C + c_one * np.outer(self.path, self.path) + c_rank * (y.T * signed) @ y
        self.sigma = float(min(self.sigma * np.exp(min(c_sigma / damping * (length - 1), 1)), 1e6))

    def _judge(self, cost: Array, deviations: Array) -> None:
        """It ends once it has settled in a basin, where a descent is quicker, or has stopped gaining."""
        window = 10 + 30 * len(self.mean) // self.population
        self.recent = (*self.recent[1 - 2 * window :], float(np.median(cost)))
        stagnant = len(self.recent) == 2 * window and not min(self.recent[window:]) < min(self.recent[:window])
        settled = self.sigma * deviations.max() < 1e-3 or deviations.max() > 1e7 * deviations.min()
        self.over = bool(settled or stagnant)
