"""A mixture with heavy tails, to propose points from.

Each component (`component.py`) maps a point to standardised coordinates z, in which it is several Student t's: a core
that is nearly Gaussian; a wide skirt, which bounds the weights where the core falls short; and for each coordinate an
arm, which is long in that alone, and so reaches along a valley without leaving it. The mixture is fitted to weighted
points by expectation–maximisation, as if its components were Gaussians.

`moved` is the preconditioned Crank–Nicolson step z′ = √(1 − s²)·z + s·ξ/√λ, within a t that is chosen by its share of
the density at the point, and with that t's precision λ drawn given z. It leaves the mixture as it is, so a move is
accepted by the ratio of importance weights.

References: Cappé, Douc, Guillin, Marin and Robert, "Adaptive importance sampling in general mixture classes" (2008);
Karamanis and Seljak, "Persistent sampling" (arXiv:2407.20722), for the step.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble.records import Array, record
from ensemble.studies.posterior.component import MixtureComponent

_EDGE = 2.0**-40  # of the unit cube, whose faces stand for infinity
# The rest are tuned.
_SHARES = 0.8, 0.08, 0.12  # of the core, the skirt, and the arms together,
_WIDTHS = 1.0, 1.5, 4.0  # and their scales
_SKIRT_FREEDOM = 3.0
_CORE_FREEDOM = 10.0, 2.0  # so many degrees, and so many for each parameter
_ITERATIONS = 4  # of a fit; the next one goes on from it
_MOST_COMPONENTS = 24  # It is split no further.
_MOST_POINTS = 3000  # that it is fitted to
_CUT = 0.5  # standard deviations, over which the halves of a component overlap at first
_SLIGHT = 1e-4  # a share of a point, which a component can do without


class Weighted(NamedTuple):
    u: Array
    weights: Array  # Their sum is 1.


class _Layers(NamedTuple):
    """The t's of one component."""

    shares: Array
    widths: Array  # (layers, n)
    freedom: Array
    log_heights: Array  # at the centre, with the shares


@functools.cache
def _layers(n: int) -> _Layers:
    core, skirt, arm = _WIDTHS
    shares = np.array([*_SHARES[:2], *[_SHARES[2] / n] * n])
    widths = np.vstack([np.full(n, core), np.full(n, skirt), np.where(np.eye(n), arm, core)])
    freedom = np.full(n + 2, _CORE_FREEDOM[0] + _CORE_FREEDOM[1] * n)
    freedom[1] = _SKIRT_FREEDOM
    gammas = np.array([math.lgamma((one + n) / 2) - math.lgamma(one / 2) for one in freedom])
    log_heights = np.log(shares) + gammas - n / 2 * np.log(np.pi * freedom) - np.log(widths).sum(axis=1)
    return _Layers(shares, widths, freedom, log_heights)


def log_sum(logarithms: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """log Σ exp, several times quicker than SciPy's."""
    top = np.nan_to_num(np.max(logarithms, axis=axis, keepdims=True, initial=-np.inf), neginf=0.0)
    return np.asarray(np.log(np.exp(logarithms - top).sum(axis=axis)) + np.squeeze(top, axis))


def normalised(log_weights: Array) -> Array:
    return np.asarray(np.exp(log_weights - log_sum(log_weights)))


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows in proportion to their weights, by systematic resampling. They keep their order."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])


@record("sample.mixture")
class Mixture:
    weights: Array
    components: list[MixtureComponent]

    @property
    def n(self) -> int:
        return self.components[0].mean.size

    @property
    def log_volumes(self) -> Array:
        return np.array([component.log_volume for component in self.components])

    def log_density(self, u: Array) -> Array:
        return log_sum(np.array([log_sum(part, axis=0) for part in self._log_parts(u)]), axis=0)

    def squared_distances(self, u: Array) -> Array:
        """(components, points): ‖z‖²"""
        return np.array([np.vecdot(z, z) for z in (component.standardised(u) for component in self.components)])

    def at(self, cube: Array) -> Array:
        """The points that rows of n + 2 numbers from 0 to 1 stand for. If those are evenly spread, so are these."""
        from scipy.special import chdtri, ndtri

        cube = np.clip(cube, _EDGE, 1 - _EDGE)
        shares, widths, freedom, _ = _layers(self.n)
        total = np.cumsum(np.outer(self.weights, shares))
        k, layer = np.divmod(np.searchsorted(total, cube[:, 0] * total[-1]), len(shares))
        precision = chdtri(freedom[layer], cube[:, 1]) / freedom[layer]
        return self._by_component(
            MixtureComponent.at, k, ndtri(cube[:, 2:]) * widths[layer] / np.sqrt(precision)[:, None]
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.at(rng.random((count, self.n + 2)))

    def moved(self, u: Array, step: Array, rng: np.random.Generator) -> Array:
        """Each point has a `step` s of its own, from 0 to 1."""
        shares, widths, freedom, _ = _layers(self.n)
        parts = np.vstack(list(self._log_parts(u)))
        k, layer = np.divmod((parts + rng.gumbel(size=parts.shape)).argmax(axis=0), len(shares))
        z = self._by_component(MixtureComponent.standardised, k, u)
        squares = np.sum((z / widths[layer]) ** 2, axis=1)
        precision = rng.gamma((freedom[layer] + self.n) / 2, 2 / (freedom[layer] + squares))
        fresh = rng.standard_normal(u.shape) * widths[layer] / np.sqrt(precision)[:, None]
        return self._by_component(MixtureComponent.at, k, np.sqrt(1 - step**2)[:, None] * z + step[:, None] * fresh)

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(np.append((1 - share) * self.weights, share * other.weights), self.components + other.components)

    def improved(self, fitted: Weighted, held_out: Weighted, rng: np.random.Generator) -> "Mixture":
        """It is refitted: as it is, recast in two ways, and split. Whichever gives other points most density wins."""
        count = min(1 / np.sum(fitted.weights**2), _MOST_POINTS)
        fitted = _thinned(fitted, rng)
        held_out = _thinned(held_out, rng)
        order = self.components[0].order
        order = rng.choice([order, order[::-1], rng.permutation(self.n)])
        members = self._members(fitted)
        rivals = [self, refitted := _fitted(self.components, members, fitted, count)]
        for is_logged in False, True:
            own = [fitted.u[is_logged & (row > fitted.weights / 2)] for row in members]
            recast = [one.recast(order, u) for one, u in zip(self.components, own, strict=True)]
            rivals.append(_fitted(recast, members, fitted, count))
        if len(refitted.weights) < _MOST_COMPONENTS:
            rivals.append(_fitted(*refitted._split(fitted), fitted, count))  # noqa: SLF001
        scores = [held_out.weights @ one.log_density(held_out.u) for one in rivals]
        return rivals[int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))]

    def _by_component(self, action: Callable[[MixtureComponent, Array], Array], k: Array, rows: Array) -> Array:
        done = np.empty(rows.shape)
        for one in np.unique(k):
            done[k == one] = action(self.components[one], rows[k == one])
        return done

    def _log_parts(self, u: Array) -> Iterator[Array]:
        """For each component, (layers, points)."""
        _, widths, freedom, log_heights = _layers(self.n)
        for component, height in zip(self.components, self._log_heights(u), strict=True):
            squares = widths**-2 @ (component.standardised(u) ** 2).T / freedom[:, None]
            yield height + log_heights[:, None] - (freedom[:, None] + self.n) / 2 * np.log1p(squares)

    def _log_heights(self, u: Array) -> Array:
        stretches = [np.broadcast_to(component.log_stretch(u), len(u)) for component in self.components]
        return np.asarray(np.log(self.weights)[:, None] - stretches)

    def _members(self, points: Weighted) -> Array:
        """(components, points): the weight that each has of each."""
        parts = self._log_heights(points.u) - self.squared_distances(points.u) / 2
        return np.asarray(np.exp(parts - log_sum(parts, axis=0)) * points.weights)

    def _split(self, points: Weighted) -> tuple[list[MixtureComponent], Array]:
        """The heavier half of the components are cut in two, across the direction in which they lean most.

        It gives the components, and their members.
        """
        members = list(self._members(points))
        components = list(self.components)
        for k in np.argsort(-self.weights, kind="stable")[: (len(members) + 1) // 2]:
            z = components[k].standardised(points.u)
            skew = np.stack([(z * (members[k] * one)[:, None]).T @ z for one in z.T]).reshape(self.n, -1)
            share = (1 + np.tanh(z @ np.linalg.eigh(skew @ skew.T)[1][:, -1] / _CUT)) / 2
            components.append(components[k])
            members.append(members[k] * share)
            members[k] = members[k] * (1 - share)
        return components, np.array(members)


def _fitted(components: list[MixtureComponent], members: Array, points: Weighted, count: float) -> Mixture:
    """The points are worth `count` independent ones. A component that has less than one of them is dropped."""
    for _ in range(_ITERATIONS):
        weights = members.sum(axis=1)
        kept = np.flatnonzero(weights >= min(1 / count, weights.max()))
        are_own = members > _SLIGHT * points.weights
        components = [components[k].refitted(points.u[are_own[k]], count * members[k, are_own[k]]) for k in kept]
        mixture = Mixture(weights[kept] / weights[kept].sum(), components)
        members = mixture._members(points)  # noqa: SLF001
    return mixture


def _thinned(points: Weighted, rng: np.random.Generator) -> Weighted:
    rows, counts = np.unique(resampled(points.weights, _MOST_POINTS, rng), return_counts=True)
    return Weighted(points.u[rows], counts / _MOST_POINTS)
