"""The steps of one iteration of the smoother.

With the damping λ, the prior's covariance C, the residuals r, and δ = (u − u₀)/(1 + λ), a realisation's step is

    Δ = −δ − CGᵀw,    w = ((1 + λ)I + GCGᵀ)⁻¹·(r − Gδ)

With more parameters than realisations, G has errors, and δ passes them into the fit afresh at each iteration. So after
the first iterations, the steps only refine. All the steps so far amount to u − u₀ = −CGᵀW, and at the minimum r = W:

    Δ = −CGᵀw,    w = ((1 + λ)I + G̃CGᵀ)⁻¹·(r − W)

There G is the mean of the iterations' estimates. G̃ is G, corrected to explain what the last steps did to the data.

Where the runs are too few to find most of G, what is found lies along the draws, and GCGᵀ falls short of the variance
that they show. C is then inflated to make up for that, or the realisations would stop short of their data.

With more data than realisations, the data are replaced by their leading patterns in the ensemble.

An observation may be only a limit. Its w is then a multiplier, which can push a realisation back but never pull it
toward the limit. So w minimises wᵀ((1 + λ)I + GCGᵀ)w/2 − wᵀ(r − Gδ) with that sign, for each realisation by itself.
"""

from typing import NamedTuple

import numpy as np

from ensemble.methods.inversion.prior import GaussianPrior
from ensemble.methods.inversion.sensitivities import sensitivities
from ensemble.numerics.box_qp import solve_in_box
from ensemble.records import TINY, Array

_SECANT_RIDGE = 0.1  # tuned: each realisation has its own Jacobian, so no G explains all the steps
_CHANCE = 1.3  # A ratio of variances up to this may come of sampling alone.


class Earlier(NamedTuple):
    """What refining steps need of the earlier ones."""

    G: Array
    patterns: Array | None  # (data, patterns), in which G is given
    estimates: int  # of which G is the mean
    steps: Array
    changes: Array  # in the data's residuals, by those steps


class Update:
    """A and D are changes in the parameters and in the residuals, as rows, from which G is found.

    The `draws` are the prior's. If they are `given`, they are all that is known of its covariance. With `past`,
    the steps only refine. `r` has the realisations' residuals, and `sides` marks the limits among those.
    """

    def __init__(
        self,
        prior: GaussianPrior,
        A: Array,
        D: Array,
        r: Array,
        sides: Array | None,
        draws: Array,
        given: bool,
        past: Earlier | None,
    ) -> None:
        self.patterns = None
        self._sides = np.zeros(D.shape[1]) if sides is None else sides
        if D.shape[1] > len(r):
            self.patterns, self._sides = _patterns(D, r, self._sides)
        A /= prior.sigma  # in place, since it may be large. The draws may be a part of it.
        self.G = sensitivities(A, self._reduced(D))
        self.G /= prior.sigma
        A *= prior.sigma
        self._refines = past is not None
        corrected = self.G
        if past is not None:
            earlier = past.G if past.patterns is None else self._reduced(past.patterns.T).T @ past.G
            self.G = (self.G + past.estimates * earlier) / (1 + past.estimates)
            unexplained = self._reduced(past.changes) - past.steps @ self.G.T
            corrected = self.G + _explaining(past.steps / prior.sigma, unexplained) / prior.sigma
        self._CG = _from_draws(draws, self.G) if given else prior.times_covariance(self.G)
        shortfall = (draws @ self.G.T).var(axis=0).sum() / max(np.vdot(self.G, self._CG), TINY)
        if shortfall > _CHANCE and len(draws) < draws.shape[1]:
            self._CG *= shortfall
        self._S = corrected @ self._CG.T

    @property
    def resolved(self) -> int:
        """The directions in which the data say more than the prior."""
        return int(np.sum(np.abs(np.linalg.eigvals(self._S)) > 1))

    def steps(self, offsets: Array, r: Array, W: Array, damping: float) -> tuple[Array, Array]:
        """Δ and the new W, for realisations that have moved by `offsets` from their draws. Those are overwritten."""
        undone = 0.0 if self._refines else 1 / (1 + damping)
        wanted = self._reduced(r - W) if self._refines else self._reduced(r) - undone * offsets @ self.G.T
        H = (1 + damping) * np.eye(len(self._S)) + self._S
        w = self._one_sided(H, wanted, W) if self._sides.any() else np.linalg.solve(H, wanted.T).T
        added = w if self.patterns is None else w @ self.patterns.T
        offsets *= -undone
        offsets -= w @ self._CG
        return offsets, (1 - undone) * W + added

    def _one_sided(self, H: Array, wanted: Array, W: Array) -> Array:
        """A step that only refines may take back what the earlier ones have pushed."""
        pushed = np.maximum(self._sides * self._reduced(W), 0) * self._refines
        low = np.where(self._sides > 0, -pushed, -np.inf)
        high = np.where(self._sides < 0, pushed, np.inf)
        return np.vstack([solve_in_box(H[None], -wanted[[i]], low[[i]], high[[i]]) for i in range(len(wanted))])

    def _reduced(self, rows: Array) -> Array:
        return rows if self.patterns is None else rows @ self.patterns


def _patterns(D: Array, r: Array, sides: Array) -> tuple[Array, Array]:
    """As columns, and their sides: the leading ones of the measurements, and the limits that are nearest to binding."""
    size = len(r)
    measured = sides == 0
    leading = np.linalg.svd(D[:, measured], full_matrices=False)[2][:size].T
    nearness = (sides * r).max(axis=0) / (D.std(axis=0) + TINY)
    limits = np.flatnonzero(~measured)
    limits = limits[np.argsort(-nearness[limits], kind="stable")[:size]]
    patterns = np.zeros((sides.size, leading.shape[1] + limits.size))
    patterns[measured, : leading.shape[1]] = leading
    patterns[limits, leading.shape[1] + np.arange(limits.size)] = 1.0
    return patterns, np.append(np.zeros(leading.shape[1]), sides[limits])


def _explaining(steps: Array, changes: Array) -> Array:
    """The least slopes, as (data, parameters), that nearly give these changes for these steps."""
    lengths = np.linalg.norm(steps, axis=1, keepdims=True) + TINY
    directions = steps / lengths
    gram = directions @ directions.T + _SECANT_RIDGE * np.eye(len(steps))
    return np.asarray(np.linalg.solve(gram, changes / lengths).T @ directions)


def _from_draws(draws: Array, G: Array) -> Array:
    """GC, where the draws are all that is known of C. A correlation ρ is tapered by Nρ²/(Nρ² + 1), as noise."""
    A = draws - draws.mean(axis=0)
    D = A @ G.T
    covariance = D.T @ A / (len(A) - 1)
    signal = len(A) * covariance**2 / (np.outer(D.var(axis=0), A.var(axis=0)) + TINY)
    return np.asarray(covariance * signal / (1 + signal))
