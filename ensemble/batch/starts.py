"""Choosing starts from a library of known shapes.

A set is most like the shape that explains it best once the linear parameters are solved for, so its size and its
background do not matter. If the sets share their x, let Q be an orthonormal basis of a shape's linear terms, and f what
is left of its curve beside those. Then that sum of squares is

    ‖y − f‖² − ‖Qᵀy‖²

and one product of matrices gives it for every set and every shape. A term that all shapes share drops out. An amplitude
that would leave its bounds is clipped, and pays for that.
"""

import numpy as np

from ensemble.batch.descent import StackDescent, parts
from ensemble.batch.stack import Weighed
from ensemble.numerics.linear_algebra import nonzero
from ensemble.problem.space import Space
from ensemble.records import Array

_INDEPENDENT = 1e-7  # of a term's length: what must be left of it beside the others
_SAME = 1e-6  # of a term's largest value, within which two shapes have the same one
# The rest are tuned.
_MOST_TRIED = 96  # shapes, for sets that each have their own x
_JITTER = 0.1  # of a parameter's spread
_STRAYS = 0.25  # of new shapes' values, which are drawn from beyond those that are known
_STRAY_DECADES = 0.7


def best_shapes(
    descent: StackDescent, shapes: Array, sets: Weighed, cells: Array | None = None, count: int = 1
) -> Array:
    """(sets, count, n). With a number in `cells` for each shape, no two of a set's are from the same cell."""
    if not sets.shares_x:
        shapes = shapes[:_MOST_TRIED]
    cells = np.zeros(len(shapes), int) if cells is None else cells[: len(shapes)]
    members = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
    scoring = _Shared(descent, shapes, sets) if sets.shares_x else _Own(descent, shapes)
    chosen = []
    for part in parts(len(sets), len(shapes)):
        costs = scoring.costs(sets.subset(part))
        leaders = np.column_stack(
            [one[(costs if len(members) == 1 else costs[:, one]).argmin(axis=1)] for one in members]
        )
        order = np.take_along_axis(costs, leaders, axis=1).argsort(axis=1, kind="stable")
        chosen.append(np.take_along_axis(leaders, order[:, :count], axis=1))
    return np.asarray(shapes[np.vstack(chosen)])


class _Own:
    def __init__(self, descent: StackDescent, shapes: Array) -> None:
        self._descent = descent
        self._shapes = shapes

    def costs(self, sets: Weighed) -> Array:
        rows = np.arange(len(sets)).repeat(len(self._shapes))
        _, costs = self._descent.projected(np.tile(self._shapes, (len(sets), 1)), sets, rows)
        return costs.reshape(len(sets), -1)


class _Shared:
    """Every set is given the same weights: their mean."""

    def __init__(self, descent: StackDescent, shapes: Array, sets: Weighed) -> None:
        space = descent.curves.space
        linear = np.flatnonzero(descent.traits.linear)
        weights = descent.misfit.first_weights(sets)
        weights = np.ones(sets.y.shape[1]) if weights is None else np.atleast_2d(weights).mean(axis=0)
        self._weights = weights / weights.max()
        self._is_robust = descent.misfit.loss is not None
        first = np.zeros(len(shapes), int)
        both = np.concatenate(
            [
                descent.curves.linearised(shapes[part], sets.subset(first[part]), descent.traits)
                for part in parts(len(shapes), sets.y.shape[1])
            ]
        )
        terms = both[:, linear] * self._weights
        rest = both[:, -1] * self._weights - (shapes[:, None, linear] @ terms)[:, 0]
        works = np.isfinite(rest.sum(axis=1) + np.sum(terms**2, axis=(1, 2)))
        terms[~works] = rest[~works] = 0.0
        rest *= np.abs(rest).max(axis=1, keepdims=True) > _SAME * np.abs(both[:, -1]).max(axis=1, keepdims=True)

        is_shared = (
            (np.ptp(terms[works], axis=0).max(axis=1) <= _SAME * np.abs(terms).max(axis=(0, 2)))
            if works.any()
            else np.zeros(linear.size, bool)
        )
        order = np.argsort(~is_shared, kind="stable")
        lengths = nonzero(np.linalg.norm(terms[:, order], axis=2))
        Q, R = np.linalg.qr((terms[:, order] / lengths[:, :, None]).swapaxes(1, 2))
        is_independent = np.abs(R.diagonal(0, 1, 2)) > _INDEPENDENT
        Q *= is_independent[:, None]
        along = (rest[:, None] @ Q)[:, 0]
        rest -= np.vecdot(Q, along[:, None])
        own = slice(int(is_shared.sum()), None)
        self._basis = np.ascontiguousarray(Q[:, :, own].transpose(2, 1, 0))  # (terms, m, shapes)
        self._rest = np.ascontiguousarray(rest.T) if rest.any() else None
        self._offset = np.where(works, np.vecdot(rest, rest), np.inf)

        columns = linear[order][own]
        self._bounds = None
        if (space.has_low | space.has_high)[columns].any():
            root = np.where(is_independent[:, own, None], R[:, own, own], np.eye(columns.size)) * lengths[:, None, own]
            inverse = np.linalg.inv(root)
            self._bounds = inverse.transpose(1, 2, 0).copy(), along[:, own].T.copy(), 1 / np.vecdot(inverse, inverse).T
            self._walls = space.low[columns], space.high[columns]

    def costs(self, sets: Weighed) -> Array:
        """But for a constant in each row."""
        y = _without_spikes(sets.y) if self._is_robust else sets.y
        y = y * self._weights
        costs = np.tile(self._offset, (len(y), 1))
        if self._rest is not None:
            costs -= 2 * y @ self._rest
        along = y @ self._basis  # (terms, sets, shapes)
        if self._bounds is not None:
            inverse, of_rest, stiffness = self._bounds
            for j, (low, high) in enumerate(zip(*self._walls, strict=True)):
                amplitude = sum(inverse[j, i] * (along[i] - of_rest[i]) for i in range(j, len(along)))
                costs += (amplitude - np.clip(amplitude, low, high)) ** 2 * stiffness[j]
        for one in along:
            costs -= np.square(one, out=one)
        return np.asarray(np.fmin(costs, np.inf, out=costs))


def _without_spikes(y: Array) -> Array:
    """The median of each value and its two neighbours."""
    padded = np.pad(y, ((0, 0), (1, 1)), mode="reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    return np.asarray(np.clip(y, np.minimum(before, after), np.maximum(before, after)))


def spread_out(shapes: Array, is_bent: Array, count: int) -> tuple[Array, Array]:
    """The rows of up to so many, each the farthest from those before it; and for every shape, the nearest of those."""
    z = shapes[:, is_bent].argsort(axis=0, kind="stable").argsort(axis=0).astype(float)
    chosen = [0]
    distances = np.sum((z - z[0]) ** 2, axis=1)
    nearest = np.zeros(len(z), int)
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        to_new = np.sum((z - z[chosen[-1]]) ** 2, axis=1)
        nearest[to_new < distances] = len(chosen) - 1
        distances = np.minimum(distances, to_new)
    return np.array(chosen), nearest


def new_shapes(space: Space, known: Array, sets: Weighed, count: int, rng: np.random.Generator) -> Array:
    """Each value is near that of some known shape. Some are from the box, from the range of x, or of another size."""
    shape = count, space.n
    u = np.take_along_axis(known, rng.integers(len(known), size=shape), axis=0)
    low, high = np.quantile(known, [0.1, 0.9], axis=0)
    u += _JITTER * (high - low) * rng.standard_normal(shape)
    decades = _STRAY_DECADES * rng.standard_normal(shape)
    strays = np.where(space.log, u + decades, u * 10**decades)
    for x in sets.x.values():
        may_be_a_place = ~space.log & (x.min() <= low) & (high <= x.max())
        strays = np.where(may_be_a_place & (rng.random(shape) < 1 / 2), rng.uniform(x.min(), x.max(), shape), strays)
    in_box = space.low + rng.random(shape) * space.width
    strays = np.where(space.bounded & (rng.random(shape) < 1 / 2), in_box, strays)
    return space.reflect(np.where(rng.random(shape) < _STRAYS, strays, u))
