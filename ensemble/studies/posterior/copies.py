"""Copies of a fit: like terms that change places, and mirror images such as (−a, φ + π) for a·sin(x + φ).

These maps g form a group G, which leaves the likelihood L as it is. Of all the copies of a point that lie in the box,
the one that is nearest to the best fit counts as labelled. Only labelled points F are sampled, so the draws of two
peaks do not mix. The evidence is then

    Z = ∫_F L·Σ_g prior(gu) du = ∫_F L·prior du × the posterior mean of Σ_g prior(gu)/prior(u)

The last factor is the number of copies. It is K! for K terms that are declared alike, and less where bounds or priors
tell them apart. For the terms it is estimated from a random order for each draw, so no family is too large.

A mirror image is another answer, and not just another labelling. So each draw is at last moved to one of its images.

Reference: Stephens, "Dealing with label switching in mixture models", J. R. Statist. Soc. B 62 (2000).
"""

import math

import numpy as np

from ensemble.records import Array, record
from ensemble.studies.posterior.prior import PriorDensity

_OUTSIDE = 1e9  # a distance that no point in the box reaches
_COUNTED = 2**14  # copies, which give their number to 1% if half lie in the box


@record("sample.mirrors")
class Mirrors:
    """A group of maps u → sign·u + shift of some columns. Each has a row, and the first changes nothing."""

    columns: Array
    sign: Array
    shift: Array


@record("sample.copies")
class Copies:
    centre: Array  # the best fit
    errors: Array  # its own, which distances are measured in
    box: Array  # the lows and the highs
    families: list[Array]  # the columns of like terms, with a row for each term
    mirrors: list[Mirrors]

    def labelled(self, u: Array) -> Array:
        u = self._mirrored(u)
        for terms in self.families:
            u[:, terms] = np.take_along_axis(u[:, terms], self._best_order(u, terms)[:, :, None], axis=1)
            u = self._mirrored(u)
        return u

    def unfolded(self, u: Array, prior: PriorDensity, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each point as one of its mirror images, by their priors; and how many images it has, likewise."""
        u = u.copy()
        count = np.ones(len(u))
        for group in self.mirrors:
            images = np.repeat(u[None], len(group.sign), axis=0)
            images[:, :, group.columns] = u[:, group.columns] * group.sign[:, None] + group.shift[:, None]
            logs = np.array([prior.log_density(one) for one in images])
            count *= np.exp(logs - logs[0]).sum(axis=0)
            u = images[(logs + rng.gumbel(size=logs.shape)).argmax(axis=0), np.arange(len(u))]
        return u, count

    def log_orders(self, u: Array, prior: PriorDensity, rng: np.random.Generator) -> tuple[float, float]:
        """Of the number of orders that the like terms can take, from draws of the posterior; with its error."""
        if not self.families:
            return 0.0, 0.0
        u = u[rng.integers(len(u), size=_COUNTED)]
        copy = u.copy()
        for terms in self.families:
            order = rng.random((_COUNTED, len(terms), 1)).argsort(axis=1)
            copy[:, terms] = np.take_along_axis(copy[:, terms], order, axis=1)
        ratio = np.exp(prior.log_density(copy) - prior.log_density(u))
        log_count = sum(math.lgamma(len(terms) + 1) for terms in self.families) + np.log(ratio.mean())
        return float(log_count), float(ratio.std() / ratio.mean() / _COUNTED**0.5)

    def _distance(self, values: Array, columns: Array) -> Array:
        """Summed over the last axis. It grows slowly, so that one value far afield does not outweigh the rest."""
        low, high = self.box[:, columns]
        apart = np.log1p(((values - self.centre[columns]) / self.errors[columns]) ** 2)
        return np.asarray(np.where((low <= values) & (values <= high), apart, _OUTSIDE).sum(axis=-1))

    def _mirrored(self, u: Array) -> Array:
        u = u.copy()
        for group in self.mirrors:
            images = u[:, None, group.columns] * group.sign + group.shift
            u[:, group.columns] = images[np.arange(len(u)), self._distance(images, group.columns).argmin(axis=1)]
        return u

    def _best_order(self, u: Array, terms: Array) -> Array:
        """For each point, the term that belongs in each place."""
        from scipy.optimize import linear_sum_assignment

        places = np.arange(len(terms))
        distance = np.empty((len(u), len(terms), len(terms)))  # by place, and then by term
        for turn in places:
            moved = u.copy()
            moved[:, terms] = u[:, np.roll(terms, turn, axis=0)]
            distance[:, places, np.roll(places, turn)] = self._distance(self._mirrored(moved)[:, terms], terms)
        order = np.tile(places, (len(u), 1))
        for i in np.flatnonzero((distance.argmin(axis=2) != places).any(axis=1)):
            _, order[i] = linear_sum_assignment(distance[i])
        return order
