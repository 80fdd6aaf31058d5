"""Random points in a box that may be open, or far wider than the answer."""

import numpy as np

from ensemble.problem.objective import Objective
from ensemble.records import Array


def from_cube(objective: Objective, rng: np.random.Generator, cube: Array) -> Array:
    """Maps the unit cube onto the box. Coordinates with an open side are drawn by order of magnitude instead."""
    space = objective.space
    u = space.low + cube * np.where(space.bounded, space.width, 0.0)
    if not space.bounded.all():
        u = np.where(space.bounded, u, _open(objective, rng, len(cube)))
    return space.clip(u)


def uniform(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    return from_cube(objective, rng, rng.random((k, objective.space.n)))


def by_magnitude(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """Uniform draws shrunk by some decades toward zero, for boxes that are wide because the answer is unknown."""
    space, u = objective.space, uniform(objective, rng, k)
    origin = space.clip(np.zeros(space.n))
    shrinkable = ~space.log & (np.abs(origin) < 0.1 * space.width)
    decades = rng.exponential(1.0, (k, 1)) * rng.random(u.shape) + rng.exponential(1.0, u.shape)
    decades *= np.where(space.bounded, 1.0, rng.choice([0.3, 1.0, 4.0], (k, 1)))
    return space.clip(np.where(shrinkable, origin + (u - origin) * 10.0**-decades, u))


def _open(objective: Objective, rng: np.random.Generator, k: int) -> Array:
    """Sizes near 1, near the start, or in the units of the data: a position on an axis, a width, or a rate."""
    space, shape = objective.space, (k, objective.space.n)
    spread = np.where(rng.random(shape) < 0.75, 1.0, 5.0)
    size = 10.0 ** (spread * rng.standard_normal(shape))
    value = size * np.where(rng.random(shape) < 0.7, 1, -1)
    axes = [column for column in objective.problem._origin.columns.values() if np.ptp(column) > 0]
    if axes:
        axis = axes[rng.integers(len(axes))]
        place = axis[rng.integers(axis.size, size=shape)] + np.ptp(axis) / axis.size * rng.uniform(-1, 1, shape)
        gap = np.abs(place - axis[rng.integers(axis.size, size=shape)]) * 10.0 ** rng.uniform(-1, 0.3, shape)
        sign = np.sign(value)
        choices = [value, place, sign * gap, sign / gap, value / np.abs(place), value * np.abs(place)]
        value = np.choose(rng.choice(6, shape, p=[0.3, 0.2, 0.15, 0.15, 0.1, 0.1]), choices)
    given = np.isfinite(space.start) & (rng.random(shape) < 0.5)
    near = space.start + np.where(space.log, 1.0, np.abs(space.start)) * np.log10(size) / 2
    u = np.where(given & (near != 0), near, np.where(space.log, np.log10(np.abs(value)), value))
    u = np.nan_to_num(u, nan=1.0)
    # A draw on the wrong side of a lone bound becomes a distance from it.
    below, above = space.low + np.abs(u), space.high - np.abs(u)
    return np.where(u < space.low, below, np.where(u > space.high, above, u))


def first_point(objective: Objective) -> Array:
    """The user's start; where none is given, the prior's mean, the middle of the box, or 1."""
    space = objective.space
    one = np.where(space.log, 0.0, 1.0)
    inside = np.where(one <= space.low, space.low + 1 + 0.1 * np.abs(space.low), one)
    inside = np.where(one >= space.high, space.high - 1 - 0.1 * np.abs(space.high), inside)
    u = np.where(space.bounded, space.low / 2 + space.high / 2, inside)
    u = np.where(np.isfinite(objective.prior_mean), objective.prior_mean, u)
    return space.clip(np.where(np.isfinite(space.start), space.start, u))
