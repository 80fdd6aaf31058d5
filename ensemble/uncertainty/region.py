"""Where a noisy model is run, to find its slopes at a fit: a pair of points along each axis of the covariance.

Each axis is long enough to change the residuals by as much as one standard error does, and by a few times the model's
noise. The curve of the model cancels in a pair to the second order. Where it is strong even so, the axis is shortened.
"""

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.numerics.noise import length_of, magnitude_of
from ensemble.records import TINY, Array

_CLEAR = 3.0  # times the noise. One round's slopes then add a twentieth to the variance.
_TOWARD_OUTPUT = 0.2  # of the geometric mean of the noise and the output, which is about the best for differences
_WIDEST = 0.25  # of the box, on each side
_LONGEST = 100  # An axis moves a parameter by at most its own size, or so many times as far as it would go alone.
_SCATTER = 0.8, 1.0  # multiplies each axis, so that a deterministic model is not run at the same points again
_NEAR_CENTRE = np.array([[0.02], [-0.03]])  # of the axes' sum: two more points, which show the curve and fix the mean
_CURVED = 1.0  # An axis is too long if its pair's mean is off the centre by this share of their slope,
_OVER_NOISE = 2.0  # and by so many times the noise.
_SHORTER = 0.1, 0.8  # the range of what it is then multiplied by
_IF_FAILED = 0.6  # The failure may have been by chance.
_TRIES = 3  # at its length


def evaluations(n: int) -> int:
    return 2 * n + len(_NEAR_CENTRE)


def signal_for(context: StepContext, r: Array, scatter: float, weighted_noise: float, noise: float) -> float:
    """The change in the weighted residuals along an axis. At one standard error, that is their `scatter`."""
    over_noise = max(_CLEAR, _TOWARD_OUTPUT * np.sqrt(magnitude_of(context, r) / noise))
    return float(max(scatter, over_noise * weighted_noise))


class Region:
    """Around `u`. The slopes `J` are in units of the change that is wanted. Integers are held.

    Attributes:
        axes: Rows, from the weakest.
        centre: The nearest point to `u`, as the axes measure it, around which they stay in the box.
        shortening: What the model's curve has multiplied each by.
        full_axes: How many could be no longer.
        curve: The length of the second-order term at their ends, once they have been run.
    """

    def __init__(self, context: StepContext, u: Array, J: Array, shortening: Array | float) -> None:
        space = context.space
        self._context = context
        self._real = real = ~space.integer
        size = differences.first_sizes(space, u)
        alone = 1 / np.linalg.norm(J, axis=1).clip(TINY)
        is_weak = space.log | (alone > _LONGEST * space.span(u))
        longest = np.minimum(np.where(is_weak, size, np.maximum(size, _LONGEST * alone)), _WIDEST * space.width)
        self._unit = longest[real]
        scaled = J[real] * self._unit[:, None]
        strengths, directions = np.linalg.eigh(scaled @ scaled.T)
        self.shortening = shortening * np.ones(strengths.size)
        self._is_at_limit = strengths < 1
        lengths = self.shortening * context.rng.uniform(*_SCATTER, strengths.size) / np.sqrt(1 + strengths.clip(0))
        self.axes = np.zeros((strengths.size, space.n))
        self.axes[:, real] = lengths[:, None] * directions.T * self._unit
        self.centre = self._inside(u)
        self.curve = 0.0

    @property
    def full_axes(self) -> int:
        return int(np.count_nonzero(self._is_at_limit | (self.shortening < 1)))

    def places(self, offsets: Array) -> Array:
        """Rows of search coordinates, as multiples of the axes."""
        axes = self.axes[:, self._real] / self._unit
        return np.asarray(offsets[:, self._real] / self._unit @ axes.T / np.vecdot(axes, axes))

    def in_coordinates(self, slopes: Array) -> Array:
        """From slopes along the axes, those in the search coordinates."""
        return np.asarray(self.places(np.eye(self._real.size)) @ slopes)

    def _inside(self, u: Array) -> Array:
        space = self._context.space
        reach = np.abs(self.axes).max(axis=0, initial=0)
        low = space.low + reach
        high = space.high - reach
        inside = np.clip(u, low, high)
        if (inside == u).all():
            return u
        unit = np.where(self._real, reach, 1.0)
        metric = self.places(np.diag(unit))
        H = metric @ metric.T + np.diag(~self._real)
        g = H @ ((inside - u) / unit)
        (z,) = solve_in_box(H[None], g[None], (low - inside)[None] / unit, (high - inside)[None] / unit)
        return np.asarray(inside + z * reach)

    def run(self, r: Array, draws: Array) -> Steps[tuple[Array, Array]]:
        """The points at which the model has worked, and its residuals. Those near the centre are about `r`."""
        k = len(self.axes)
        noise = length_of(draws)
        near = _NEAR_CENTRE * self.axes.sum(axis=0) / np.sqrt(k)
        points, rows = yield from self._evaluated(np.vstack([self.axes, -self.axes, near]))
        for tries_left in reversed(range(_TRIES)):
            up, down, middle = np.split(rows[:, : draws.shape[1]], [k, 2 * k])
            odd = np.linalg.norm(up - down, axis=1) / 2
            middle = np.where(np.isnan(middle), r[: middle.shape[1]], middle).mean(axis=0)
            even = np.linalg.norm((up + down) / 2 - middle, axis=1)
            too_long = np.flatnonzero(~(even <= np.maximum(_CURVED * odd, _OVER_NOISE * noise)))
            if not (tries_left and 0 < 2 * too_long.size <= self._context.remaining):
                break
            fitting = np.maximum(_CURVED * odd / even, np.sqrt(_OVER_NOISE * noise / even))[too_long]
            factor = np.maximum(_SHORTER[1] * np.nan_to_num(fitting, nan=_IF_FAILED), _SHORTER[0])
            self.shortening[too_long] *= factor
            self.axes[too_long] *= factor[:, None]
            pairs = np.append(too_long, k + too_long)
            points[pairs], rows[pairs] = yield from self._evaluated(np.vstack([self.axes, -self.axes])[pairs])
        self.curve = float(np.sqrt(max(np.nansum(even**2) / k - noise**2, 0)))
        worked = np.isfinite(rows).all(axis=1)
        return points[worked], rows[worked]

    def _evaluated(self, offsets: Array) -> Steps[tuple[Array, Array]]:
        context = self._context
        u = context.space.clip(self.centre + offsets)
        rows, cost = yield Ask(u, one_chain(len(u)), penalty=context.properties.raw_penalty)
        return u, np.where(np.isfinite(cost)[:, None], rows, np.nan)
