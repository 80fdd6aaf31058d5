"""The covariance matrix adaptation evolution strategy, CMA-ES.

It is the default search's proposal for a plain cost whose ruggedness hides a trend: a large population averages the
ripples away. Each generation draws steps yᵢ ~ N(0, C), evaluates m + σ·yᵢ, ranks them, and with weights wᵢ by rank sets

    m    ← m + σ·⟨y⟩                                     where ⟨y⟩ = Σ wᵢ·yᵢ over the better half
    p_σ  ← (1 − c_σ)·p_σ + √(c_σ(2 − c_σ)μ)·C^(−1/2)⟨y⟩
    p_c  ← (1 − c_c)·p_c + √(c_c(2 − c_c)μ)·⟨y⟩
    C    ← (1 − c₁ − c_μ·Σwᵢ)·C + c₁·p_c·p_cᵀ + c_μ·Σ wᵢ·yᵢ·yᵢᵀ      where the worse half has negative weights
    σ    ← σ·exp(c_σ/d_σ·(‖p_σ‖/E‖N(0, I)‖ − 1))

Coordinates are scaled by their span. A sample outside the box is run at the nearest point inside, and loses rank.

The numbers in `Rates` and in the updates are those of Hansen's tutorial (arXiv:1604.00772), and are not ours to tune.
Reference: his own short implementation, `cma/purecma.py` in github.com/CMA-ES/pycma.
"""

from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.finders import Finder
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.space import Space
from ensemble.records import Array, record

_LEAST_VARIANCE = 1e-20  # Rounding can make an eigenvalue of C negative.
_MOST_SIGMA = 1e6  # spans; on a slope with no bound, σ would grow until it overflowed
_MOST_ELONGATION = 1e7  # of the distribution: the reference's limit of 1e14 on the condition of C


def usual_population(n: int) -> float:
    return float(4 + 3 * np.log(n))


class Rates(NamedTuple):
    weights: Array  # of the better half; their sum is 1
    negative_weights: Array  # of the worse half
    mu: float  # the effective number of parents
    c_c: float
    c_sigma: float
    c_1: float
    c_mu: float
    d_sigma: float


def rates_for(n: int, population: int) -> Rates:
    parents = population // 2
    raw = np.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
    weights = raw[:parents] / raw[:parents].sum()
    mu = 1 / (weights @ weights)
    c_c = (4 + mu / n) / (n + 4 + 2 * mu / n)
    c_sigma = (mu + 2) / (n + mu + 5)
    c_1 = 2 / ((n + 1.3) ** 2 + mu)
    c_mu = min(1 - c_1, 2 * (0.25 + mu - 2 + 1 / mu) / ((n + 2) ** 2 + mu))
    d_sigma = 1 + 2 * max(0, np.sqrt((mu - 1) / (n + 1)) - 1) + c_sigma
    negative = raw[parents:] / -raw[parents:].sum()
    no_decay = 1 + c_1 / c_mu
    by_their_number = 1 + 2 / (negative @ negative) / (mu + 2)
    positive_definite = (1 - c_1 - c_mu) / (n * c_mu)
    negative *= min(no_decay, by_their_number, positive_definite)
    return Rates(weights, negative, mu, c_c, c_sigma, c_1, c_mu, d_sigma)


@record("auto.cma-es")
class CmaEs(Finder):
    """`u` and `cost` are the best point so far."""

    population: int
    span: Array
    mean: Array
    sigma: float
    C: Array
    path: Array  # p_c
    conjugate_path: Array  # p_σ
    generation: int = 0
    recent: tuple[float, ...] = ()  # the median costs of the last generations
    over: bool = False
    rival: float = np.inf  # the lowest cost that the search has found, if any

    @classmethod
    def around(cls, u: Array, span: Array, sigma: float, population: int) -> "CmaEs":
        n = len(u)
        return cls(
            u=u[None].copy(),
            cost=np.full(1, np.inf),
            population=population,
            span=span,
            mean=u.copy(),
            sigma=sigma,
            C=np.eye(n),
            path=np.zeros(n),
            conjugate_path=np.zeros(n),
        )

    @property
    def done(self) -> bool:
        return self.over

    def evaluations_needed(self, context: StepContext) -> int:
        return self.population

    def most_evaluations(self, space: Space, linear: Array) -> int:
        return tuning.LEG_STEPS * self.population

    def step(self, context: StepContext) -> Steps[None]:
        variances, axes = np.linalg.eigh(self.C)
        lengths = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        z = context.rng.standard_normal((self.population, len(self.mean)))
        y = (z * lengths) @ axes.T
        wanted = self.mean + self.sigma * self.span * y
        u = context.space.clip(wanted)
        _, cost = yield Ask(u, one_chain(len(u)))
        if cost.min() < self.cost[0]:
            self.u = u[cost.argmin(), None]
            self.cost = cost[cost.argmin(), None]
        order = self._best_first(cost, wanted - u)
        self._adapt(y[order], z[order] @ axes.T)
        self._judge(cost, lengths)

    def _best_first(self, cost: Array, outside: Array) -> Array:
        rank = np.argsort(np.argsort(cost, kind="stable"))
        distance = np.sum((outside / (self.sigma * self.span * np.sqrt(np.diag(self.C)))) ** 2, axis=1)
        return np.argsort(rank + tuning.OUTSIDE_PENALTY * len(cost) * distance, kind="stable")

    def _adapt(self, y: Array, white: Array) -> None:
        """`y` holds the steps, best first, and `white` the same steps multiplied by C^(−1/2)."""
        n = len(self.mean)
        weights, negative, mu, c_c, c_sigma, c_1, c_mu, d_sigma = rates_for(n, self.population)
        parents = len(weights)
        self.generation += 1

        shift = weights @ y[:parents]
        self.mean = self.mean + self.sigma * self.span * shift

        self.conjugate_path *= 1 - c_sigma
        self.conjugate_path += np.sqrt(c_sigma * (2 - c_sigma) * mu) * (weights @ white[:parents])
        expected = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        length = np.linalg.norm(self.conjugate_path) / expected

        # While σ is growing fast, p_c is held back, or C would grow with it.
        steady = length / np.sqrt(1 - (1 - c_sigma) ** (2 * self.generation)) < 1.4 + 2 / (n + 1)
        self.path = (1 - c_c) * self.path + steady * np.sqrt(c_c * (2 - c_c) * mu) * shift

        # A long bad step must not take more variance away than there is.
        signed = np.concatenate([weights, negative * n / np.vecdot(white[parents:], white[parents:])])
        kept = 1 - c_1 * (1 - (not steady) * c_c * (2 - c_c)) - c_mu * (1 + negative.sum())
        self.C = kept * self.C + c_1 * np.outer(self.path, self.path) + c_mu * (y.T * signed) @ y

        self.sigma = float(min(self.sigma * np.exp(min(c_sigma / d_sigma * (length - 1), 1)), _MOST_SIGMA))

    def _judge(self, cost: Array, lengths: Array) -> None:
        """It ends once it has settled in a basin, where a descent is quicker, or has stopped gaining.

        If it may yet beat its rival, it goes on, since descents may be stuck there on fine ripples or on a ridge.
        """
        patience = 10 + 30 * len(self.mean) // self.population  # generations
        self.recent = (*self.recent[1 - 2 * patience :], float(np.median(cost)))
        stagnant = len(self.recent) == 2 * patience and not min(self.recent[patience:]) < min(self.recent[:patience])
        size = self.sigma * lengths.max()
        reach = tuning.CMA_ES_REACH * (np.median(cost) - cost.min())
        may_win = np.isfinite(self.rival) and cost.min() - self.rival < reach
        settled = size < (tuning.CMA_ES_FINEST if may_win else tuning.CMA_ES_SETTLED)
        degenerate = lengths.max() > _MOST_ELONGATION * lengths.min()
        self.over = bool(settled or degenerate or stagnant)
