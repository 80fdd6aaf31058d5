"""What the data do determine, where they do not determine single parameters.

The directions that the Jacobian cannot see fall into groups of parameters. Within a group, what is at right angles to
them is determined. One point cannot tell a + b from a·b, so the model is run a fair way along a straight line, and
along a straight line in the logarithms, to see which leaves it unchanged.
"""

from typing import NamedTuple

import numpy as np

from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.records import Array, Table, join

_REACH = 0.2  # of a probe, as a share of the parameters
_MOST_PROBED = 10  # groups


class Curvature(NamedTuple):
    """JᵀJ, in search coordinates."""

    root: Array  # rootᵀ·root is its generalised inverse
    blind: Array  # the directions that it cannot see, as orthonormal rows, with the columns of J scaled to unit length
    norms: Array  # the lengths of those columns
    undetermined: Array

    @property
    def covariance(self) -> Array:
        covariance = self.root.T @ self.root
        covariance[self.undetermined], covariance[:, self.undetermined] = np.nan, np.nan
        return covariance


def combinations(context: Context, u: Array, r: Array, curvature: Curvature) -> Steps[Table]:
    """A row for each determined "sum" or "product", each "other" group, and each parameter with "no effect".

    `weights` holds the coefficients or the powers, or else marks the members. `variance` is not rescaled.
    """
    space, rows = context.space, []
    p = space.natural(u)
    free, slope, projector = p[space.free], space.slope(p), curvature.blind.T @ curvature.blind
    for number, members in enumerate(_groups(projector, curvature.undetermined)):
        strengths, axes = np.linalg.eigh(projector[np.ix_(members, members)])
        unseen, seen = axes[:, strengths > 0.5].T, axes[:, strengths <= 0.5].T
        scale = curvature.norms[members] / slope[members]
        kind = "other" if len(seen) else "no effect"
        if len(seen) and len(unseen) and number < _MOST_PROBED and context.remaining >= 2:
            direction = np.cos(np.arange(len(unseen))) @ unseen / scale
            powers = np.abs(_reduced(seen, scale * free[members]))
            plausible = bool(free[members].all() and np.all((powers == 0) | ((powers > 0.1) & (powers < 10))))
            kind = yield from _shape(context, p, r, members, direction, scale, plausible)
        weights, value, variance = np.ones((1, members.size)), np.full(1, np.nan), np.full(1, np.nan)
        if kind in ("sum", "product"):
            x = free[members]
            weights = _reduced(seen, scale * (x if kind == "product" else 1))
            value = weights @ x if kind == "sum" else np.prod(x**weights, axis=1)
            gradient = weights if kind == "sum" else weights * value[:, None] / x
            variance = np.sum((curvature.root[:, members] @ (gradient * slope[members]).T) ** 2, axis=0)
        whole = np.zeros((len(weights), p.size))
        whole[:, space.free[members]] = weights
        labels = {"kind": np.array([kind] * len(whole), object), "group": np.full(len(whole), number)}
        rows.append(labels | {"weights": whole, "value": value, "variance": variance})
    return join(rows)


def _groups(projector: Array, undetermined: Array) -> list[Array]:
    from scipy.sparse.csgraph import connected_components

    members = np.flatnonzero(undetermined)
    count, labels = connected_components(np.abs(projector[np.ix_(members, members)]) > 1e-5)
    return [members[labels == label] for label in range(count)]


def _shape(
    context: Context, p: Array, r: Array, members: Array, direction: Array, scale: Array, product: bool
) -> Steps[str]:
    """`direction` is unseen, and `scale` is how fast each member alone changes the residuals, both in natural units.

    `product` says that the powers would be modest. With extreme ones, almost any pair passes for a product.
    """
    space, columns = context.space, context.space.free[members]
    x, powers = p[columns], direction / p[columns]
    paths = {"sum": lambda t: x + t * direction * np.abs(x * scale).max() / np.abs(direction * scale).max()}
    if product:
        paths["product"] = lambda t: x * np.exp(t * powers / np.abs(powers).max())
        if np.ptp(powers) < 1e-5 * np.abs(powers).max():  # A ray from the origin is straight both ways: a ratio.
            del paths["sum"]
    for kind, path in paths.items():
        for t in _REACH * np.array([1, -1, 0.1, -0.1]):
            moved = p.copy()
            moved[columns] = path(t)
            u = space.coordinates(moved)
            if np.allclose(space.natural(u)[columns], path(t), rtol=1e-5, atol=0):  # It is within the bounds.
                (there,), _ = yield Ask(u[None], np.zeros(1, int))
                if np.linalg.norm(there[: r.size] - r) < 0.01 * abs(t) * np.abs((path(t) - x) * scale).max():
                    return kind
                break
    return "other"


def _reduced(rows: Array, scale: Array) -> Array:
    """The same span, in other units, with as few parameters in each row as may be. Each row begins with 1."""
    from scipy.linalg import qr

    pivots = np.sort(qr(rows, mode="r", pivoting=True)[1][: len(rows)])
    rows = np.linalg.solve(rows[:, pivots], rows)
    rows = np.where(np.abs(rows) > 1e-4, rows * scale, 0.0)
    rows /= rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1), None]
    whole = np.round(rows)
    return np.where((whole != 0) & (np.abs(rows - whole) < 2e-3), whole, rows)
