"""One component of a mixture: a Gaussian that can bend, so as to follow a curved valley.

Some coordinates may first be put on a scale v = asinh(u/knee), which straightens a valley along which a product is
constant. The point is then whitened, z = A⁻¹(v − μ), in some order. Each zᵢ is then compared with a quadratic bᵢ of
those before it:

    εᵢ = (zᵢ − bᵢ(z₁, …, zᵢ₋₁))/sᵢ

That map is triangular, so it has an inverse, and its Jacobian is a product. The component is a density of ε.

With the terms in the order 1, z₁, z₁², z₂, z₂z₁, z₂², z₃, …, the QR factor of their weighted values holds every
regression at once, in an orthogonal basis. A coefficient that might be chance is dropped. With none left, the component
is a plain Gaussian.

Reference: Parno and Marzouk, "Transport map accelerated Markov chain Monte Carlo", SIAM/ASA J. Uncertain. Quantif. 6
(2018).
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.records import Array, record

_MOST_BENDING = 12  # coordinates, the first, whose products are terms. Their number grows as the square.
_SIGNIFICANT = 3.5  # standard errors of a coefficient; tuned
_KNEE = 0.1  # of the least value: above it, the scale is logarithmic to 1%
_FARTHEST = 1e30  # in z, so that no product overflows


@functools.cache
def _terms(n: int) -> tuple[Array, Array, Array]:
    """The two factors of each, as places in (1, z₁, z₂, …); and which terms are the zᵢ themselves."""
    pairs = [(i, j) for i in range(n + 1) for j in range(i + 1 if i <= min(_MOST_BENDING, n - 1) else 1)]
    first, second = np.array(pairs).T
    return first, second, np.flatnonzero(second == 0)[1:]


@record("sample.component")
class MixtureComponent:
    mean: Array  # μ
    knees: Array  # zero for a coordinate that is left as it is
    order: Array
    root: Array  # A: lower triangular, for the coordinates in that order
    scales: Array  # s
    bend: Array | None = None  # (terms, n): the coefficients of each b

    @classmethod
    def gaussian(cls, mean: Array, root: Array, order: Array | None = None) -> "MixtureComponent":
        """root·rootᵀ is the covariance."""
        order = np.arange(mean.size) if order is None else order
        return cls(mean, np.zeros(mean.size), order, _lower_root(root[order]), np.ones(mean.size))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.root.diagonal() * self.scales).sum())

    def recast(self, order: Array, u: Array) -> "MixtureComponent":
        """A plain one like it, to refit. It is on a log scale where the points `u`, if there are any, have one sign."""
        knees = np.zeros(self.mean.size)
        if len(u):
            knees = _KNEE * np.maximum(np.maximum(u.min(axis=0), -u.max(axis=0)), 0)
        centre = _from_scale(self.mean[None], self.knees)
        root = self.root[np.argsort(self.order)] * (_slopes(centre, self.knees) / _slopes(centre, knees)).T
        return replace(MixtureComponent.gaussian(_on_scale(centre, knees)[0], root, order), knees=knees)

    def log_stretch(self, u: Array) -> Array | float:
        """The logarithm of the Jacobian ∂u/∂ε."""
        return self.log_volume + (np.log(_slopes(u, self.knees)).sum(axis=1) if self.knees.any() else 0.0)

    def standardised(self, u: Array) -> Array:
        """ε"""
        z = self.whitened(u)
        return np.asarray((z if self.bend is None else z - _values(z) @ self.bend) / self.scales)

    def at(self, epsilon: Array) -> Array:
        """The inverse of `standardised`."""
        z = epsilon * self.scales
        if self.bend is not None:
            first, second, own = _terms(z.shape[1])
            known = np.column_stack([np.ones(len(z)), z])
            for i, place in enumerate(own):
                known[:, i + 1] += (known[:, first[:place]] * known[:, second[:place]]) @ self.bend[:place, i]
            z = known[:, 1:]
        return _from_scale(self.mean + (z @ self.root.T)[:, np.argsort(self.order)], self.knees)

    def refitted(self, u: Array, counts: Array) -> "MixtureComponent":
        """To points that each count for so many independent ones. Its own spread counts for n + 2."""
        from scipy.linalg import solve_triangular

        n = u.shape[1]
        total = counts.sum() + n + 2
        plain = replace(self, mean=counts @ _on_scale(u, self.knees) / counts.sum())
        z = plain.whitened(u) * np.sqrt(counts)[:, None]
        growth = _lower_root(np.hstack([z.T, np.sqrt(n + 2) * np.eye(n)])) / np.sqrt(total)
        plain.root = self.root @ growth

        first, _, own = _terms(n)
        values = _values(plain.whitened(u)) * np.sqrt(counts)[:, None]
        ridge = np.ones(first.size)
        ridge[own] = (n + 2) * (self.scales / growth.diagonal()) ** 2
        factor = _lower_root(np.hstack([values.T, np.diag(np.sqrt(ridge))])).T
        rest = factor[own, own] ** 2 / np.maximum(total - own, total / own)  # the variance that all the terms leave
        is_kept = (factor[:, own] ** 2 > _SIGNIFICANT**2 * rest) & (np.arange(first.size)[:, None] < own)
        if not (np.delete(is_kept, own, axis=0)[1:].any() and np.isfinite(factor).all() and factor.diagonal().all()):
            return replace(plain, scales=np.ones(n), bend=None)
        scales = np.sqrt(np.sum((factor[:, own] * ~is_kept) ** 2, axis=0) / total)
        return replace(plain, scales=scales, bend=solve_triangular(factor, factor[:, own] * is_kept))

    def whitened(self, u: Array) -> Array:
        """z"""
        from scipy.linalg.blas import dtrsm

        z = dtrsm(1.0, self.root, (_on_scale(u, self.knees) - self.mean)[:, self.order].T, lower=True).T
        return np.asarray(np.clip(z, -_FARTHEST, _FARTHEST))


def _lower_root(root: Array) -> Array:
    """The Cholesky factor of root·rootᵀ, which is never formed, since that would lose half the digits."""
    upper: Any = np.linalg.qr(root.T, mode="r")
    return np.asarray(upper.T * np.copysign(1, upper.diagonal()))


def _values(z: Array) -> Array:
    """Of the terms."""
    first, second, _ = _terms(z.shape[1])
    known = np.vstack([np.ones(len(z)), z.T])
    return np.asarray((known[first] * known[second]).T)


def _on_scale(u: Array, knees: Array) -> Array:
    return np.where(knees > 0, np.arcsinh(u / knees), u) if knees.any() else u


def _from_scale(v: Array, knees: Array) -> Array:
    return np.where(knees > 0, knees * np.sinh(v), v) if knees.any() else v


def _slopes(u: Array, knees: Array) -> Array:
    """∂u/∂v"""
    return np.where(knees > 0, np.hypot(u, knees), 1.0)
