"""What the data do determine, where they do not determine single parameters.

The null space of the Jacobian falls into groups of parameters. Within a group, what is at right angles to it is
determined: locally, a combination Σwᵢ·pᵢ. One point cannot tell that sum from the product Πpᵢ^(wᵢ·pᵢ), which has the
same tangent. So the model is run a fair way along a straight line in the null space, and along a straight line in the
logarithms, to see which leaves it unchanged.
"""

from collections.abc import Callable

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.numerics.evaluation import one_chain
from ensemble.records import Array, Table, join
from ensemble.uncertainty.covariance import Curvature

_MOST_PROBED = 10  # groups; no message lists more
# The rest are tuned, on models whose redundancy is known.
_PROBES = 0.2 * np.array([1, -1, 0.1, -0.1])  # shares of the parameters; the first that stays in the box is used
_UNCHANGED = 0.01  # of what a member would change alone, for each unit of the probe: the wrong path is second order
_LINKED = 1e-5  # an entry of the null space's projector that joins two parameters in a group
_PLAUSIBLE_POWERS = 0.1, 10  # With more extreme ones, almost any pair passes for a product.
_SAME = 1e-5  # the share to which two powers, or two points, are equal
_LEAST_WEIGHT = 1e-4  # below which a member is not in a combination
_WHOLE = 2e-3  # a weight this near a whole number is taken for it


def determined_combinations(context: StepContext, u: Array, r: Array, curvature: Curvature) -> Steps[Table]:
    """A row for each determined "sum" or "product", each "other" group, and each parameter with "no effect".

    `weights` holds the coefficients or the powers, or else marks the members. `variance` is not rescaled.
    Beside those columns are the `axes` of the errors in the directions that are seen, and the `null_space`: as rows, in
    search coordinates.
    """
    space = context.space
    p = space.natural(u)
    slope = space.slope(p)
    projector = curvature.null_space.T @ curvature.null_space
    tables = []
    for number, members in enumerate(_groups(projector, curvature.undetermined)):
        x = p[space.free[members]]
        sensitivity = curvature.norms[members] / slope[members]  # ‖∂r/∂p‖
        strengths, axes = np.linalg.eigh(projector[np.ix_(members, members)])  # A projector's are 0 or 1.
        unseen = axes[:, strengths > 0.5].T
        seen = axes[:, strengths <= 0.5].T

        kind = "other" if len(seen) else "no effect"
        if len(seen) and len(unseen) and number < _MOST_PROBED and context.remaining >= 2:
            direction = np.cos(np.arange(len(unseen))) @ unseen / sensitivity  # a mixture with no pattern
            paths = _paths(x, direction, sensitivity, may_be_product=_is_plausible_product(seen, x, sensitivity))
            kind = yield from _unchanging_path(context, p, r, members, sensitivity, paths)

        weights = np.ones((1, members.size))
        value = variance = np.full(1, np.nan)
        if kind in ("sum", "product"):
            weights, value, gradient = _combination(kind, seen, x, sensitivity)
            variance = np.sum((curvature.root[:, members] @ (gradient * slope[members]).T) ** 2, axis=0)
        of_all = np.zeros((len(weights), p.size))
        of_all[:, space.free[members]] = weights
        labels = {"kind": np.array([kind] * len(weights), object), "group": np.full(len(weights), number)}
        tables.append(labels | {"weights": of_all, "value": value, "variance": variance})
    null_space = curvature.null_space * curvature.undetermined / curvature.norms
    return join(tables) | {"axes": curvature.root, "null_space": null_space}


def _groups(projector: Array, undetermined: Array) -> list[Array]:
    from scipy.sparse.csgraph import connected_components

    members = np.flatnonzero(undetermined)
    count, labels = connected_components(np.abs(projector[np.ix_(members, members)]) > _LINKED)
    return [members[labels == label] for label in range(count)]


def _combination(kind: str, seen: Array, x: Array, sensitivity: Array) -> tuple[Array, Array, Array]:
    """The weights, the values, and the values' gradients."""
    if kind == "sum":
        weights = _sparsest(seen, sensitivity)
        return weights, weights @ x, weights
    powers = _sparsest(seen, sensitivity * x)
    value = np.prod(x**powers, axis=1)
    return powers, value, powers * value[:, None] / x


def _is_plausible_product(seen: Array, x: Array, sensitivity: Array) -> bool:
    powers = np.abs(_sparsest(seen, sensitivity * x))
    least, most = _PLAUSIBLE_POWERS
    return bool(x.all() and np.all((powers == 0) | ((powers > least) & (powers < most))))


Path = Callable[[float], Array]


def _paths(x: Array, direction: Array, sensitivity: Array, may_be_product: bool) -> dict[str, Path]:
    """By kind, the path from `x` along which such a combination stays the same. At t = 1, it has gone x's own size."""

    def straight(t: float) -> Array:
        return np.asarray(x + t * direction * np.abs(x * sensitivity).max() / np.abs(direction * sensitivity).max())

    if not may_be_product:
        return {"sum": straight}
    rates = direction / x

    def geometric(t: float) -> Array:
        return np.asarray(x * np.exp(t * rates / np.abs(rates).max()))

    if np.ptp(rates) < _SAME * np.abs(rates).max():  # A ray from the origin is straight both ways: it is a ratio.
        return {"product": geometric}
    return {"sum": straight, "product": geometric}


def _unchanging_path(
    context: StepContext, p: Array, r: Array, members: Array, sensitivity: Array, paths: dict[str, Path]
) -> Steps[str]:
    """The kind of the first path that leaves the residuals as they are, or "other"."""
    space = context.space
    columns = space.free[members]
    for kind, path in paths.items():
        for t in _PROBES:
            moved = p.copy()
            moved[columns] = path(t)
            u = space.coordinates(moved)
            if not np.allclose(space.natural(u)[columns], moved[columns], rtol=_SAME, atol=0):
                continue  # It has left the box.
            output = yield Ask(u[None], one_chain(1), raw=True)  # Its rounding must not make it the best point.
            (there,) = context.objective.values(u[None], output).r
            alone = np.abs((moved[columns] - p[columns]) * sensitivity).max()
            _, change = context.objective.likelihood.information(r[None], (there[: r.size] - r)[None, None])
            if np.linalg.norm(change) < _UNCHANGED * abs(t) * alone:
                return kind
            break
    return "other"


def _sparsest(rows: Array, scale: Array) -> Array:
    """The same span, in other units, with as few parameters in each row as may be. Each row begins with 1."""
    from scipy.linalg import qr

    _, order = qr(rows, mode="r", pivoting=True)
    pivots = np.sort(order[: len(rows)])
    rows = np.linalg.solve(rows[:, pivots], rows)
    rows = np.where(np.abs(rows) > _LEAST_WEIGHT, rows * scale, 0.0)
    rows /= rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1), None]
    whole = np.round(rows)
    return np.where((whole != 0) & (np.abs(rows - whole) < _WHOLE), whole, rows)
