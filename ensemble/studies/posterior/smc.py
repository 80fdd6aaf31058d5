"""Sequential Monte Carlo with adaptive tempering.

Particles begin as draws from a density p₀, which is the prior or a mixture, and follow p₀^(1 − β)·p^β to the posterior
p. Each stage raises β until the weights (p/p₀)^Δβ are worth half the particles, resamples them, and moves them by some
Metropolis–Hastings steps. A step of all the particles is one batch of model runs. The steps take turns:

- a fresh draw from a mixture, which holds the search's minima too, so that a narrow one is not missed;
- a short move within that mixture (`mixture.py`);
- a move of a few coordinates by the difference of two other particles (differential evolution).

The particles are two islands, which are resampled apart. Each fits a half of the mixture q, and takes its differences
from the other.

At β = 1 they go on as Markov chains, in epochs of doubling length. The last epoch gives the draws. It has converged if
each chain has crossed the posterior several times, and if neither the islands nor its two halves in time disagree.

The product of the stages' mean weights is a poor evidence where the path has a sudden change. So ∫p comes from bridge
sampling between the chains' states and the fresh draws: it is the Z at which

    mean over the draws of w/(w + Z) = mean over the states of Z/(w + Z),          w = p/q

References: Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers" (2006); Meng and Wong, "Simulating ratios of
normalizing constants via a simple identity" (1996).
"""

from dataclasses import field

import numpy as np

from ensemble.records import Array, record
from ensemble.studies.posterior.component import MixtureComponent
from ensemble.studies.posterior.convergence import crossings, disagreement, flattening, with_unseen
from ensemble.studies.posterior.mixture import Mixture, Weighted, normalised, resampled
from ensemble.studies.posterior.target import Sample, Target

_FRESH, _SHORT, _DIFFERENCE = range(3)
_KEPT = 16  # states of each chain in an epoch
_MOST_STAGES = 200  # With each, the volume may shrink by half or more.
_WIDEST_BRIDGE = 1e4  # in log Z
_LUCK = 4.5  # standard errors, which none of some hundred differences reaches by chance
# The rest are tuned.
_TURNS = _FRESH, _SHORT, _DIFFERENCE, _SHORT
_LEAST_PARTICLES = 256, 16  # and for each parameter
_CROSSINGS = 4  # the independent draws that each chain must be worth
_HOPELESS = 64, 1.15  # An epoch of so many steps, whose chains are worth fewer draws, is the last.
LONGEST_EPOCH = 256  # steps, unless many draws are wanted
_STAGE = 4  # steps
_RENEWED = 0.3  # of the particles. A stage goes on, for up to `_KEPT` steps, until so many have taken a fresh draw.
_MODES_SHARE = 0.1  # of the mixture
_ACCEPTANCE = 0.3  # of the short moves
_STEP_DECADES = 0.5  # by which their steps scatter, since no one length suits every place
_DIFFERENCE_DECADES = 1.5
_TRIES = 64  # times the particles: the most first draws, of which the prior may allow few


def particles_for(wanted: int, n: int) -> int:
    return max(wanted // _CROSSINGS, _LEAST_PARTICLES[0], _LEAST_PARTICLES[1] * n)


@record("sample.island")
class Island:
    mixture: Mixture
    u: Array
    cost: Array
    renewed: float = 0.0  # the fresh draws that each particle has taken, in this stage or epoch
    step: float = 0.5  # of a short move
    states: list[Array] = field(default_factory=list)  # some of this stage's or epoch's, with the cost last
    fresh: list[Array] = field(default_factory=list)  # log w of its fresh draws

    def fit_to(self) -> Weighted:
        u = np.vstack([state[:, :-1] for state in self.states])
        return Weighted(u, np.full(len(u), 1 / len(u)))


@record("sample.smc")
class Smc:
    modes: Mixture
    origin: Mixture | None  # p₀, unless that is the prior
    particles: int
    longest: int  # epoch
    islands: list[Island] = field(default_factory=list)
    beta: float = 0.0
    stages: int = 0
    clock: int = 0  # steps, within the stage or the epoch
    length: int = _STAGE  # of that
    proposed: list[Array] = field(default_factory=list)  # by each island
    is_allowed: Array | None = None
    last: list[Array] = field(default_factory=list)  # the last epoch of each island: (chains, states, u and cost)
    log_integral: float = np.nan
    error: float = np.nan
    converged: bool = False
    done: bool = False

    name = "smc"

    @property
    def has_settled(self) -> bool:
        """Whether its mixture has been fitted to the posterior itself."""
        return self.length >= _KEPT

    @property
    def proposal(self) -> Mixture:
        one, other = self.islands
        return one.mixture.blended(other.mixture, 1 / 2).blended(self.modes, _MODES_SHARE)

    def propose(self, target: Target, rng: np.random.Generator) -> Array:
        if self.islands:
            self.proposed = [self._move(one, other, rng) for one, other in (self.islands, self.islands[::-1])]
        else:
            self.proposed = [self._first_draws(target, rng) for _ in range(2)]
        u = np.vstack(self.proposed)
        self.is_allowed = target.allows(u)
        return np.asarray(u[self.is_allowed])

    def take(self, target: Target, cost: Array, rng: np.random.Generator) -> None:
        assert self.is_allowed is not None
        whole = np.full(self.is_allowed.size, np.inf)
        whole[self.is_allowed] = cost
        moves = list(zip(self.proposed, np.split(whole, 2), strict=True))
        if not self.islands:
            self._begin(target, moves, rng)
            return
        for island, move in zip(self.islands, moves, strict=True):
            self._accept(target, island, *move, rng)
        self.clock += 1
        is_stuck = self.beta < 1 and self.clock < _KEPT and min(one.renewed for one in self.islands) < _RENEWED
        if self.clock < self.length or is_stuck or self.clock % _STAGE:
            return
        if self.length >= _KEPT:
            self._judge(target)
        if not self.done:
            self._go_on(target, rng)

    def sample(self, target: Target, count: int, rng: np.random.Generator) -> Sample | None:
        if not self.last:
            return None
        states = np.concatenate(self.last).reshape(-1, self.last[0].shape[2])
        states = states[resampled(np.ones(len(states)), count, rng)]
        return Sample(states[:, :-1], states[:, -1], self.log_integral, self.error)

    def _first_draws(self, target: Target, rng: np.random.Generator) -> Array:
        count = self.particles // 2
        u = np.empty((0, self.modes.n))
        for _ in range(_TRIES):
            drawn = (
                target.labelled(target.prior.draw(rng, count)) if self.origin is None else self.origin.draw(rng, count)
            )
            u = np.vstack([u, drawn[target.allows(drawn)]])
            if len(u) >= count:
                break
        return np.vstack([u, self.modes.draw(rng, count)])[:count]

    def _begin(self, target: Target, moves: list[tuple[Array, Array]], rng: np.random.Generator) -> None:
        """If the model fails at every particle, they begin again at the best fit."""
        for (u, cost), (other, _) in moves, moves[::-1]:
            if np.isinf(cost).all():
                u = np.tile(self.modes.components[0].mean, (len(u), 1))
                cost = np.full(len(u), target.density.least)
            whole = Mixture(np.ones(1), [MixtureComponent.gaussian(other.mean(axis=0), np.diag(other.std(axis=0)))])
            self.islands.append(Island(self.origin or whole, u, cost))
        self._cool(target, rng)

    @property
    def _turn(self) -> int:
        return _TURNS[self.clock % len(_TURNS)]

    def _move(self, island: Island, other: Island, rng: np.random.Generator) -> Array:
        k, n = island.u.shape
        if self._turn == _FRESH:
            return self.proposal.draw(rng, k)
        if self._turn == _SHORT:
            step = np.minimum(island.step * 10 ** rng.uniform(-_STEP_DECADES, _STEP_DECADES, k), 1)
            return self.proposal.moved(island.u, step, rng)
        first, second = other.u[rng.integers(k, size=(2, k))]
        is_moved = rng.random((k, n)).argsort(axis=1) < n ** rng.random((k, 1)).round(1) - 0.5
        length = np.minimum(10 ** rng.uniform(-_DIFFERENCE_DECADES, _STEP_DECADES, (k, 1)), 1)
        return np.asarray(island.u + is_moved * length * (first - second))

    def _log_origin(self, target: Target, u: Array) -> Array:
        return target.prior.log_density(u) if self.origin is None else self.origin.log_density(u)

    def _accept(self, target: Target, island: Island, u: Array, cost: Array, rng: np.random.Generator) -> None:
        both = np.vstack([u, island.u])
        log_density = target.log_density(both, np.append(cost, island.cost))
        if self.beta < 1:
            log_density = self.beta * log_density + (1 - self.beta) * self._log_origin(target, both)
        if self._turn != _DIFFERENCE:
            log_density -= self.proposal.log_density(both)
        new, old = np.split(np.where(np.isnan(log_density), -np.inf, log_density), 2)
        moved = old - new < rng.standard_exponential(len(u))
        island.u = np.where(moved[:, None], u, island.u)
        island.cost = np.where(moved, cost, island.cost)
        if self._turn == _FRESH:
            island.fresh.append(new)
            island.renewed += moved.mean()
        if self._turn == _SHORT:
            island.step = min(island.step * float(np.exp(moved.mean() - _ACCEPTANCE)), 1.0)
        if (self.clock + 1) % max(self.length // _KEPT, 1) == 0:
            island.states.append(np.column_stack([island.u, island.cost]))

    def _go_on(self, target: Target, rng: np.random.Generator) -> None:
        points = [island.fit_to() for island in self.islands]
        for island, own, others in zip(self.islands, points, points[::-1], strict=True):
            island.mixture = island.mixture.improved(own, others, rng)
            island.states = []
            island.fresh = []
            island.renewed = 0.0
        self.clock = 0
        if self.beta < 1:
            self._cool(target, rng)
        else:
            self.length *= 2

    def _cool(self, target: Target, rng: np.random.Generator) -> None:
        ratios = [target.log_density(one.u, one.cost) - self._log_origin(target, one.u) for one in self.islands]
        ratios = [(1 - self.beta) * np.where(np.isnan(ratio), -np.inf, ratio) for ratio in ratios]
        self.stages += 1
        share = min(flattening(ratio, np.isfinite(ratio).sum() / 2) for ratio in ratios)
        share = share if self.stages < _MOST_STAGES else 1.0
        self.beta = 1.0 if share == 1 else self.beta + share * (1 - self.beta)
        for island, ratio in zip(self.islands, ratios, strict=True):
            rows = resampled(normalised(share * ratio), len(ratio), rng)
            island.u = island.u[rows]
            island.cost = island.cost[rows]

    def _judge(self, target: Target) -> None:
        self.last = [np.stack(island.states, axis=1) for island in self.islands]
        chains = np.concatenate(self.last)
        logs, errors = np.transpose([self._bridge(target, *one) for one in zip(self.islands, self.last, strict=True)])
        drift = np.nan_to_num(logs.mean() - self.log_integral)  # since the last epoch
        self.log_integral = float(logs.mean())
        accepted = min(island.renewed / len(island.fresh) for island in self.islands)
        self.error = with_unseen(float(np.linalg.norm([*errors / 2, np.ptp(logs) / 2, drift])), accepted)
        least = crossings(chains)
        agree = disagreement(chains) < _LUCK and np.ptp(logs) < _LUCK * np.linalg.norm(errors)
        self.converged = bool(least >= _CROSSINGS and agree)
        is_hopeless = self.length >= _HOPELESS[0] and least < _HOPELESS[1]
        self.done = self.converged or is_hopeless or self.length >= self.longest

    def _bridge(self, target: Target, island: Island, chains: Array) -> tuple[float, float]:
        """log ∫p, and its standard error."""
        from scipy.optimize import brentq
        from scipy.special import expit

        u = chains.reshape(-1, chains.shape[2])
        at_states = target.log_density(u[:, :-1], u[:, -1]) - self.proposal.log_density(u[:, :-1])
        at_draws = np.concatenate(island.fresh)

        def terms(log_z: float) -> tuple[Array, Array]:
            return expit(at_draws - log_z), expit(log_z - at_states).reshape(len(chains), -1).mean(axis=1)

        def excess(log_z: float) -> float:
            of_draws, of_chains = terms(log_z)
            return float(of_draws.mean() - of_chains.mean())

        middle = float(np.median(at_states))
        if not excess(middle - _WIDEST_BRIDGE) > 0 > excess(middle + _WIDEST_BRIDGE):
            return np.nan, np.nan
        log_z = brentq(excess, middle - _WIDEST_BRIDGE, middle + _WIDEST_BRIDGE)
        return log_z, float(np.sqrt(sum(one.var() / one.mean() ** 2 / one.size for one in terms(log_z))))
