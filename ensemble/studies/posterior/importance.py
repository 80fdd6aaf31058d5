"""Adaptive importance sampling.

Each stage s draws Nₛ points from a mixture qₛ, by Sobol's sequence, and the next mixture is fitted to all the points so
far. Every point keeps a weight, as if it had come from all the stages together:

    w = p(u) / Σₛ Nₛ·qₛ(u)          ∫p ≈ Σw          effective size = (Σw)²/Σw²

A mixture is too dense at the very points that it was fitted to, which would bias the integral low. So the points are
in two halves, and each half's mixture is fitted to the other's. A point outside the prior counts in Nₛ, with no weight
and no model run.

The mixtures are fitted in part to a hotter posterior, so that they reach beyond the weight that is known. It has
converged once the weights are worth enough draws of every parameter, and of that hotter posterior, and their tail is
light by its Pareto k. The integral's error is that of independent draws, which Sobol's do better than.

Reference: Cornuet, Marin, Mira and Robert, "Adaptive multiple importance sampling", Scand. J. Statist. 39 (2012).
"""

from dataclasses import field

import numpy as np

from ensemble.records import Array, record
from ensemble.studies.posterior.convergence import (
    HEAVY_TAIL,
    flattening,
    pareto_k,
    with_unseen,
    worth,
    worth_for_quantiles,
)
from ensemble.studies.posterior.mixture import Mixture, Weighted, log_sum, normalised, resampled
from ensemble.studies.posterior.target import Sample, Target

_PILOT = 512  # draws, which tell what share the prior allows
_MOST_NUMBERS = 2**22  # in the draws of one half's stage, those that are not allowed included
# The rest are tuned.
_LEAST_STAGE = 256, 32  # points; and points for each parameter
_GROWTH = 0.3  # A stage has at most this share of the points before it, so that most come from a fitted mixture,
_GOOD = 0.5  # unless the weights are already worth this share of their number.
_SPARE = 1.05  # A stage aims so far beyond what is lacking, so as to be the last.
_LEAST_WORTH = 20, 4  # draws, and draws for each parameter. Weights are flattened to that, for a fit.
_HEAT = 2.0  # The hot posterior has the temperature 1 + this/√n, at which it overlaps alike in any n.
_HOT_SHARE = 0.3  # of the points that a mixture is fitted to
_HOT_WORTH = 0.25  # of the draws that are wanted
_LIGHT = 4.0  # draws. If no weight is worth so many of those, they are bounded, whatever their Pareto k.
_MOST_RUNS = 20  # for each effective draw that is wanted. Sequential Monte Carlo takes more than that.
_TRIAL = 0.25, 0.05  # With this share of those runs spent, it must have this share of the draws.


@record("sample.half")
class Half:
    mixtures: list[Mixture]  # of each stage, and then of the next
    counts: list[int]  # Nₛ
    u: Array
    cost: Array
    log_proposal: Array  # log Σₛ Nₛ·qₛ(u)

    def propose(self, target: Target, count: int, rng: np.random.Generator) -> Array:
        """About so many points."""
        from scipy.stats import qmc

        mixture = self.mixtures[-1]
        n = self.u.shape[1]
        share = target.allows(mixture.draw(rng, _PILOT)).mean()
        drawn = int(min(count / max(share, 1 / _PILOT), max(_MOST_NUMBERS // n, count)))
        u = rng.permutation(mixture.at(qmc.Sobol(n + 2, seed=rng).random_base2((drawn - 1).bit_length())[:drawn]))
        self.counts.append(drawn)
        return np.asarray(u[target.allows(u)])

    def take(self, u: Array, cost: Array) -> None:
        stages = np.log(self.counts)[:, None] + [mixture.log_density(u) for mixture in self.mixtures]
        earlier = np.logaddexp(self.log_proposal, np.log(self.counts[-1]) + self.mixtures[-1].log_density(self.u))
        self.log_proposal = np.append(earlier, log_sum(stages, axis=0))
        self.u = np.vstack([self.u, u])
        self.cost = np.append(self.cost, cost)

    def log_weights(self, target: Target, is_hot: bool = False) -> Array:
        temperature = 1 + is_hot * _HEAT / self.u.shape[1] ** 0.5
        return np.asarray(target.log_density(self.u, self.cost, temperature) - self.log_proposal)

    def to_fit(self, target: Target) -> Weighted:
        least = _LEAST_WORTH[0] + _LEAST_WORTH[1] * self.u.shape[1]
        both = (self.log_weights(target, is_hot) for is_hot in (False, True))
        cold, hot = (normalised(flattening(log_weights, least) * log_weights) for log_weights in both)
        return Weighted(self.u, (1 - _HOT_SHARE) * cold + _HOT_SHARE * hot)


@record("sample.importance")
class Importance:
    wanted: int  # effective draws
    halves: list[Half]
    proposed: list[Array] = field(default_factory=list)  # by each half
    worth: float = 0.0
    pareto_k: float = np.nan
    most_worth: float = 0.0  # so far, since one great weight can lower it for a while
    is_light: bool = False

    name = "importance"

    @classmethod
    def from_mixture(cls, mixture: Mixture, wanted: int) -> "Importance":
        return cls(wanted, [Half([mixture], [], np.empty((0, mixture.n)), np.empty(0), np.empty(0)) for _ in range(2)])

    @property
    def runs(self) -> int:
        return sum(half.cost.size for half in self.halves)

    @property
    def converged(self) -> bool:
        return self.worth >= self.wanted and self.is_light

    @property
    def done(self) -> bool:
        most = _MOST_RUNS * self.wanted
        spent = max(self.runs, len(self.halves[0].counts) * _LEAST_STAGE[0])  # even if the prior allows no point
        return self.converged or spent >= (most if self.most_worth >= _TRIAL[1] * self.wanted else _TRIAL[0] * most)

    def propose(self, target: Target, rng: np.random.Generator) -> Array:
        least = max(_LEAST_STAGE[0], _LEAST_STAGE[1] * target.objective.space.n)
        count = _GROWTH * self.runs
        if 0 < self.worth < self.wanted:
            lacking = self.runs * (_SPARE * self.wanted / self.worth - 1)
            count = lacking if self.worth > _GOOD * self.runs > lacking / 4 else min(lacking, count)
        self.proposed = [half.propose(target, int(max(count, least)) // 2, rng) for half in self.halves]
        return np.vstack(self.proposed)

    def take(self, target: Target, cost: Array, rng: np.random.Generator) -> None:
        for half, u, own in zip(self.halves, self.proposed, np.split(cost, [len(self.proposed[0])]), strict=True):
            half.take(u, own)
        self.proposed = []
        log_weights = self._log_weights(target)
        of_hot = worth(self._log_weights(target, is_hot=True)) / _HOT_WORTH
        self.worth = min(worth(log_weights), of_hot, worth_for_quantiles(self._u, normalised(log_weights)))
        self.most_worth = max(self.most_worth, self.worth)
        self.pareto_k = pareto_k(log_weights)
        self.is_light = self.pareto_k < HEAVY_TAIL or normalised(log_weights).max(initial=0) < _LIGHT / self.wanted
        mixtures = [half.mixtures[-1] for half in self.halves]
        if not self.converged and all(np.isfinite(half.cost).any() for half in self.halves):
            first, second = (half.to_fit(target) for half in self.halves)
            mixtures = [mixtures[0].improved(second, first, rng), mixtures[1].improved(first, second, rng)]
        for half, mixture in zip(self.halves, mixtures, strict=True):
            half.mixtures.append(mixture)

    def sample(self, target: Target, count: int, rng: np.random.Generator) -> Sample | None:
        if not self.worth:
            return None
        log_weights = self._log_weights(target)
        order = rng.permutation(log_weights.size)
        rows = order[resampled(normalised(log_weights[order]), count, rng)]
        cost = np.concatenate([half.cost for half in self.halves])
        drawn = sum(sum(half.counts) for half in self.halves)
        error = np.sqrt(max(1 / worth(log_weights) - 1 / drawn, 0))
        log_integral = float(log_sum(log_weights)) - np.log(len(self.halves))
        return Sample(self._u[rows], cost[rows], log_integral, with_unseen(float(error), self.worth / self.runs))

    @property
    def _u(self) -> Array:
        return np.vstack([half.u for half in self.halves])

    def _log_weights(self, target: Target, is_hot: bool = False) -> Array:
        return np.concatenate([half.log_weights(target, is_hot) for half in self.halves])
