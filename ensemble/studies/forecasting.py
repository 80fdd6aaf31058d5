"""The uncertainty of a quantity f(p), from that of the parameters.

Let the columns of A be the principal axes of their covariance, so that u = û + A·ξ for a standard normal ξ. If f is
linear, f = f̂ + g·ξ, its error is ‖g‖, and its interval is f̂ ± z·‖g‖. The slopes g are differenced over ξ = ±z along
each axis: that is the range that matters, and long steps pass over the rounding of a simulator.

That estimate rests on two things, and each is checked:

    f is linear            at those same points, and at a few that move along all the axes at once
    the cost is a parabola at ξ = ±z·g/‖g‖, where f reaches the ends of its interval

If only the first fails, f is run at draws of ξ. If the second does, `refitting.py` makes the draws.

The data cannot see some directions n at all. Then f is undetermined if it changes along one: if the terms of ∇f·n do
not cancel. Otherwise A holds only the directions that they do see.

A rival minimum that is ΔS above the best lies within the region ΔS ≤ T, for the threshold T of the interval, with
room to move by the share √(1 − ΔS/T) of the best one's half-width. The interval is stretched to take that in.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.engine.leg import stream
from ensemble.problem.space import Space
from ensemble.records import Array
from ensemble.uncertainty.spread import Spread

# An interval of 90% whose ends are off by a tenth of its half-width still covers from 86 to 93%.
_TOLERANCE = 0.1
_MIXED_PAIRS = 2  # of opposite points that move along all the axes
_MOST_CHECKED = 4  # directions in which the model is run
_SAME_DIRECTION = 0.95  # the cosine above which two forecasts need only one check
_ROUNDING = 1e-12  # of f, which is no departure from a line
_LEAST_VARIANCE = 1e-15  # an eigenvalue of the correlations; a smaller one is their rounding
_NULL_STEP = 0.005  # of the span; its central difference is good to 1e-4,
_UNCANCELLED = 0.003  # and so a remainder of this share of the terms is real.
_FAR_SHARES = -1.0, -0.3, 0.3, 1.0  # of the span


def principal_axes(covariance: Array) -> Array:
    """As rows, each as long as its standard deviation. A parameter with no error, or an unknown one, has no part."""
    errors = np.nan_to_num(np.sqrt(covariance.diagonal()))
    used = np.flatnonzero(errors)
    variances, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(errors[used], errors[used]))
    seen = variances > _LEAST_VARIANCE
    axes = np.zeros((seen.sum(), errors.size))
    axes[:, used] = (vectors[:, seen] * np.sqrt(variances[seen])).T * errors[used]
    return axes


@dataclass
class Gaussian:
    """The linear estimate of the parameters, in search coordinates."""

    space: Space
    centre: Array
    axes: Array  # as rows
    z: float  # how many errors the interval reaches on each side
    seed: int

    def __post_init__(self) -> None:
        count = len(self.axes)
        signs = stream(self.seed, 0).choice([-1.0, 1.0], (_MIXED_PAIRS * (count > 1), count))
        self._xi = np.vstack([self.z * np.eye(count), signs])

    def _at(self, xi: Array) -> Array:
        return np.asarray(self.centre + np.vstack([xi, -xi]) @ self.axes)

    @property
    def points(self) -> Array:
        """At which `slopes` needs f. They may lie outside the box."""
        return self._at(self._xi)

    def slopes(self, at_centre: Array, f: Array) -> tuple[Array, Array]:
        """g, with a column for each forecast, and flags for those that are linear."""
        up, down = np.split(f, 2)
        g = (up - down)[: len(self.axes)] / (2 * self.z)
        departure = f - at_centre - np.vstack([self._xi, -self._xi]) @ g
        allowed = _TOLERANCE * self.z * np.linalg.norm(g, axis=0) + _ROUNDING * np.abs(at_centre)
        return g, np.all(np.abs(departure) <= allowed, axis=0) | ~np.isfinite(at_centre)

    def ends(self, g: Array) -> Array:
        """Points where the forecasts reach the ends of their intervals: for those that differ most in direction."""
        sizes = np.nan_to_num(np.linalg.norm(g, axis=0))
        directions = (g[:, sizes > 0] / sizes[sizes > 0]).T
        nearest = np.zeros(len(directions))
        rows: list[int] = []
        while len(rows) < _MOST_CHECKED and nearest.min(initial=1) < _SAME_DIRECTION:
            rows.append(int(nearest.argmin()))
            nearest = np.maximum(nearest, np.abs(directions @ directions[rows[-1]]))
        return self._at(self.z * directions[rows])

    def spread(self, at_centre: Array, g: Array) -> Spread:
        error = np.linalg.norm(g, axis=0)
        return Spread(at_centre, error, at_centre - self.z * error, at_centre + self.z * error)

    def noise(self, count: int, freedom: float) -> Array:
        """Draws of ξ, spread evenly. With so many degrees of `freedom` in σ, they follow Student's t."""
        from scipy import special
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(self.axes) + 1, seed=stream(self.seed, 1))
        cube = np.clip(sequence.random_base2((count - 1).bit_length())[:count], _ROUNDING, 1)
        spread = np.sqrt(freedom / special.chdtri(freedom, cube[:, -1:])) if freedom < np.inf else 1.0
        return np.asarray(spread * special.ndtri(cube[:, :-1]))

    def draws(self, xi: Array) -> Array:
        return self.space.clip(self.centre + xi @ self.axes)

    def leaves_box(self, u: Array) -> bool:
        return bool((u != self.space.clip(u)).any())


def is_parabola(rises: Array, threshold: float, noise: float) -> bool:
    """Whether the cost has risen by the `threshold` at the `ends`, as a parabola would."""
    lowest, highest = threshold * (1 + _TOLERANCE * np.array([-1, 1])) ** 2
    return bool(((rises >= lowest - noise) & (rises <= highest + noise)).all())


class Unseen:
    """The directions, as rows, along which the data cannot tell one point from another."""

    def __init__(self, space: Space, centre: Array, directions: Array) -> None:
        self.columns = np.flatnonzero(directions.any(axis=0))
        self._directions = directions[:, self.columns]
        span = space.span(centre)
        unit = np.eye(space.n)[self.columns]
        near = unit * space.step(centre, _NULL_STEP * span)
        self._near = space.clip(centre + np.vstack([near, -near]))
        # A parameter that the data do not see at all may be anywhere, and f need not have a slope in it just here.
        scaled = self._directions / np.linalg.norm(self._directions, axis=0)
        self._is_alone = np.diag(np.linalg.pinv(scaled) @ scaled) > 1 - _UNCANCELLED**2
        far = [share * span * unit[self._is_alone] for share in _FAR_SHARES]
        self.points = np.vstack([self._near, space.clip(centre + np.vstack(far))])

    def moving(self, at_centre: Array, f: Array) -> Array:
        """(columns, forecasts): flags the parameters by which each is undetermined. `f` is at the `points`."""
        up, down = np.split(f[: len(self._near)], 2)
        slopes = (up - down) / np.subtract(*np.split(self._near, 2)).sum(axis=1, keepdims=True)
        is_moved = ~(np.abs(self._directions @ slopes) <= _UNCANCELLED * (np.abs(self._directions) @ np.abs(slopes)))
        flags = ((self._directions != 0).T @ is_moved) & (slopes != 0)
        far = np.array(np.split(f[len(self._near) :], len(_FAR_SHARES)))
        flags[self._is_alone] |= (np.abs(far - at_centre) > _ROUNDING * np.abs(at_centre)).any(axis=0)
        return np.asarray(flags)


def with_rivals(best: Spread, f: Array, rises: Array, threshold: float, unit: float) -> Spread:
    """`f` has a row for each rival, and `unit` is the rise in cost at one standard error."""
    room = np.sqrt(np.maximum(1 - rises / threshold, 0))[:, None] * (best.high - best.low) / 2
    weights = np.exp(-rises / (2 * unit))
    apart = np.nansum(weights[:, None] * (f - best.value) ** 2, axis=0) / (1 + weights.sum())
    low = np.fmin.reduce([best.low, *(f - room)])
    high = np.fmax.reduce([best.high, *(f + room)])
    return Spread(best.value, np.sqrt(best.error**2 + apart), low, high)
