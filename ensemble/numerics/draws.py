"""Random points in a box that may be open, or far wider than the answer.

Between two bounds a draw is uniform in the search coordinate. Where a side is open there is no uniform distribution, so
a value is drawn by order of magnitude: 10^(s·z) for a standard normal z. If the data have an axis, that value is often
put in the axis's units, since a parameter is commonly a position on it, a width, or a rate.

With several axes, a **place** is a position on each of them at once. Chance would seldom give one, so some draws do.

The constants are tuned on unbounded fits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.numerics import differences
from ensemble.problem.objective import Objective
from ensemble.problem.space import Space
from ensemble.records import TINY, Array

_NEAR_ZERO = 0.1  # of the box: one that comes this near to zero may hold an answer many decades smaller than itself
_LEVEL_DECADES = 1, 7  # below the size of the box
_MANY_DECADES = 5
_MIDDLE_SHARE = 0.4  # of the box
_OPEN_SHRINKING = 0.3, 1.0, 4.0  # for open coordinates, one of these multiplies the decades that a draw shrinks by
# The standard deviation s of an open draw, in decades: usually the first, but at times wide enough for any unit.
_USUAL_DECADES = 1.0
_WIDE_DECADES = 5.0
_USUAL_SHARE = 0.75
_POSITIVE_SHARE = 0.7
_NEAR_START_SHARE = 0.5  # of the draws, for a parameter that has a start
_WIDTH_DECADES = -1, 0.3  # a width is a tenth to twice the distance between two of the data
# How often a draw is: a pure number, a position, a width, a rate, a number over a position, or one times a position.
_UNIT_SHARES = 0.3, 0.2, 0.15, 0.15, 0.1, 0.1
_DATA_SHARE = 0.15  # Where the units are odd, so many are also multiplied by the size of the data,
_DATA_POWERS = 1, 1, -1  # to one of these powers.
_MOST_PLACE_AXES = 4  # space and time; more columns are the predictors of a regression
_PLACE_SHARE = 0.2  # of the draws, where there are several axes,
_ODD_PLACE_SHARE = 0.7  # and in odd units, where other draws seldom have any effect
_PLACE_STRIDES = 1, 1, 1, 2, -1  # People list (x0, y0) most often, and at times (x0, σx, y0, σy) or (y0, x0).
_WIDTH_BESIDE_PLACE_SHARE = 0.7  # of the other values in such a draw
_ROOMY = 10  # times the range of an axis
_ROOMY_POSITION_SHARE = 0.4  # of the draws by magnitude, in a box that is so wide
_INNER_POSITIONS = 0.2, 0.8  # shares of an axis
_LIKE_DECADES = 0.5  # the standard deviation of a size around a known one
_LIKE_SIGN_SHARE = 0.75
_LIKE_POSITION_SHARE = 0.5  # A value on an axis may be a position, or merely a width.
_UNEVEN = 0.2  # of the span, at most


def uniform(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """k points, (k, n), that are uniform in the box. It serves for an open box too."""
    return from_cube(objective, rng, rng.random((k, objective.space.n)))


def from_cube(objective: Objective, rng: np.random.Generator, cube: Array) -> Array:
    """Maps the unit cube onto the box. Coordinates with an open side are drawn by order of magnitude instead."""
    space = objective.space
    u = space.low + cube * np.where(space.bounded, space.width, 0.0)
    if not space.is_closed:
        u = np.where(space.bounded, u, _open_draws(objective, rng, len(cube)))
    return space.clip(u)


def starts(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """As `uniform`, but within any ranges that the user has given for the starts."""
    return starts_from_cube(objective, rng, rng.random((k, objective.space.n)))


def starts_from_cube(objective: Objective, rng: np.random.Generator, cube: Array) -> Array:
    low, high = objective.space.start_range
    return objective.space.clip(np.where(np.isnan(low), from_cube(objective, rng, cube), low + cube * (high - low)))


def by_magnitude(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """Uniform draws shrunk by some decades toward zero, for boxes that are wide because the answer is unknown.

    An axis that lies far from zero is a speck in such a box, so some values are put on it.
    """
    space = objective.space
    u = uniform(objective, rng, k)
    zero = space.clip(np.zeros(space.n))
    # A box is often too wide in all its parameters at once, so a part of the shrinking is common to the whole point.
    common = rng.exponential(1.0, (k, 1)) * rng.random(u.shape)
    decades = common + rng.exponential(1.0, u.shape)
    decades *= np.where(space.bounded, 1.0, rng.choice(_OPEN_SHRINKING, (k, 1)))
    u = np.where(_near_zero(space), zero + (u - zero) * 10.0**-decades, u)
    for axis in objective.scales.axes:
        if (roomy := _far_wider_than(space, axis)).any():
            position, _ = _positions_and_widths(axis, u.shape, rng)
            u = np.where(roomy & (rng.random(u.shape) < _ROOMY_POSITION_SHARE), position, u)
    return space.clip(u)


def on_one_level(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """Uniform draws, each shrunk toward zero as a whole. Of rates that compete, a far smaller one has no effect."""
    space = objective.space
    u = uniform(objective, rng, k)
    zero = space.clip(np.zeros(space.n))
    shrunk = zero + (u - zero) * 10.0 ** -rng.uniform(*_LEVEL_DECADES, (k, 1))
    return space.clip(np.where(_near_zero(space) & space.bounded, shrunk, u))


def middling(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """Uniform draws from the middle of the box.

    Bounds are often set to hold any answer. Near them, a parameter has no effect or swamps the others.
    """
    space = objective.space
    return from_cube(objective, rng, 0.5 + _MIDDLE_SHARE * (rng.random((k, space.n)) - 0.5))


def over_decades(space: Space) -> Array:
    """Flags the `log` parameters whose bounds are many decades apart."""
    return np.asarray(space.log & space.bounded & (space.width >= _MANY_DECADES))


def has_places(objective: Objective) -> bool:
    """Whether there are several axes, and parameters enough for a position on each."""
    return 1 < len(objective.scales.axes) <= min(objective.space.n, _MOST_PLACE_AXES)


def _near_zero(space: Space) -> Array:
    return np.asarray(~space.log & (np.abs(space.clip(np.zeros(space.n))) < _NEAR_ZERO * space.width))


def _far_wider_than(space: Space, axis: Array) -> Array:
    """Flags the coordinates whose box holds all of a far axis, and so much more that a draw would seldom land on it."""
    holds = space.bounded & ~space.log & (space.low <= axis.min()) & (space.high >= axis.max())
    return np.asarray(holds & (space.width > _ROOMY * np.ptp(axis)) & ((axis.min(), axis.max()) in space.scales.far))


def in_each_unit(objective: Objective, rng: np.random.Generator) -> Array:
    """For each axis, two points whose open coordinates are all positions on it, or all slow rates.

    Most terms have some effect at one of them. A box that is far wider than the axis counts as open. If the whole box
    is closed, or no axis is known, there are none.
    """
    space = objective.space
    points = []
    for axis in objective.scales.axes:
        closed = space.bounded & ~_far_wider_than(space, axis)
        if closed.all():
            continue
        positions = axis.min() + np.ptp(axis) * rng.uniform(*_INNER_POSITIONS, space.n)
        for values in positions, rng.uniform(*_INNER_POSITIONS, space.n) / np.abs(axis).max():
            u = np.where(space.log, np.log10(np.abs(values) + TINY), values)
            points.append(np.where(closed | (u != space.clip(u)), objective.first, u))
    return np.array(points).reshape(-1, space.n)


def like(objective: Objective, rng: np.random.Generator, u: Array, k: int) -> Array:
    """k points whose values have about the size of those in `u`, (k, n). One that lies on an axis may move along it."""
    space = objective.space
    shape = k, space.n
    decades = _LIKE_DECADES * rng.standard_normal(shape)
    sign = np.where(rng.random(shape) < _LIKE_SIGN_SHARE, 1, -1)
    points = np.where(space.log, u + decades, sign * u * 10.0**decades)
    for axis in objective.scales.axes:
        on_axis = (u >= axis.min()) & (u <= axis.max()) & ~space.log
        moving = np.isfinite(objective.scales.range_around(u)) | (rng.random(shape) < _LIKE_POSITION_SHARE)
        points = np.where(on_axis & moving, rng.uniform(axis.min(), axis.max(), shape), points)
    return space.reflect(points)


def uneven(space: Space, rng: np.random.Generator, u: Array) -> Array:
    """A point near `u` in which no two values are equal, and none is round."""
    shares = _UNEVEN * (rng.permutation(space.n) + rng.uniform(0.5, 1, space.n)) / space.n
    return differences.inward(space, u, shares * np.minimum(space.span(u), np.where(space.log, 1.0, np.inf)))


def by_point(u: Array, count: int) -> Array:
    """So many uniform numbers for each point, which follow from its bits alone, and not from any others in its array.

    Reference: the SplitMix64 generator of Steele, Lea and Flood (OOPSLA 2014), whose constants these are.
    """
    odd = np.uint64(0x9E3779B97F4A7C15) * np.arange(1, 2 * max(count, u.shape[1]), 2, np.uint64)
    z = (np.ascontiguousarray(u).view(np.uint64) * odd[: u.shape[1]]).sum(axis=1, keepdims=True) + odd[:count]
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((z >> np.uint64(11)) / 2.0**53)


def coin(rng: np.random.Generator, shape: Any = None) -> Any:
    """True or false, with even chances."""
    return rng.random(shape) < 0.5


def pick(rng: np.random.Generator, weights: Array | list[float]) -> int:
    """An index, drawn in proportion to the weights."""
    sums = np.cumsum(weights)
    return int(np.searchsorted(sums, rng.random() * sums[-1]))


def _open_draws(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """Sizes near 1, in the units of the data, or near the user's start."""
    space = objective.space
    shape = k, space.n
    decades = np.where(rng.random(shape) < _USUAL_SHARE, _USUAL_DECADES, _WIDE_DECADES)
    size = 10.0 ** (decades * rng.standard_normal(shape))
    value = size * np.where(rng.random(shape) < _POSITIVE_SHARE, 1, -1)
    scales = objective.scales
    if scales.axes:
        value = _any_of([_in_units_of(axis, value, rng) for axis in scales.axes], rng)
    if scales.odd:
        value = np.where(rng.random(shape) < _DATA_SHARE, value * scales.data ** rng.choice(_DATA_POWERS, shape), value)
    if has_places(objective):
        is_placed = rng.random((k, 1)) < (_ODD_PLACE_SHARE if scales.odd else _PLACE_SHARE)
        value = np.where(is_placed, _with_a_place(scales.axes, value, rng), value)
    u = np.where(space.log, np.log10(np.abs(value)), value)

    from_start = np.isfinite(space.start) & (rng.random(shape) < _NEAR_START_SHARE)
    near_start = space.start + np.where(space.log, 1.0, np.abs(space.start)) * np.log10(size) / 2
    u = np.where(from_start & (near_start != 0), near_start, u)  # A start of zero says nothing of the size.
    u[np.isnan(u)] = 1.0

    # A draw on the wrong side of a lone bound becomes a distance from it.
    mirrored = np.where(u > space.high, space.high - np.abs(u), u)
    return np.where(u < space.low, space.low + np.abs(u), mirrored)


def _any_of(arrays: Sequence[Array], rng: np.random.Generator) -> Array:
    """Each entry is from one of them."""
    if len(arrays) == 1:
        return arrays[0]
    return np.take_along_axis(np.array(arrays), rng.integers(len(arrays), size=(1, *arrays[0].shape)), axis=0)[0]


def _in_units_of(axis: Array, value: Array, rng: np.random.Generator) -> Array:
    shape = value.shape
    position, width = _positions_and_widths(axis, shape, rng)
    sign = np.sign(value)
    choices = [value, position, sign * width, sign / width, value / np.abs(position), value * np.abs(position)]
    return np.asarray(np.choose(np.cumsum(_UNIT_SHARES[:-1]).searchsorted(rng.random(shape)), choices))


def _with_a_place(axes: list[Array], value: Array, rng: np.random.Generator) -> Array:
    """In each row, neighbouring values become a position on each axis, and most of the rest become widths."""
    k, n = value.shape
    positions, widths = zip(*(_positions_and_widths(axis, value.shape, rng) for axis in axes), strict=True)
    width = _any_of(widths, rng)
    value = np.where(rng.random((k, n)) < _WIDTH_BESIDE_PLACE_SHARE, width, value)
    first = rng.integers(n, size=k)
    stride = rng.choice(_PLACE_STRIDES, k)
    for i, position in enumerate(positions):
        value[np.arange(k), (first + i * stride) % n] = position[:, 0]
    return value


def _positions_and_widths(axis: Array, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
    spacing = np.ptp(axis) / axis.size
    position = axis[rng.integers(axis.size, size=shape)] + spacing * rng.uniform(-1, 1, shape)
    distance = np.abs(position - axis[rng.integers(axis.size, size=shape)])
    return position, distance * 10.0 ** rng.uniform(*_WIDTH_DECADES, shape)
