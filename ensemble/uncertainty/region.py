"""Where a noisy model is run, to find its slopes at a fit: a pair of points along each axis of the covariance.

Each axis is long enough to change the residuals by as much as one standard error does, and by a few times the model's
noise. The curve of the model cancels in a pair to the second order. Where it is strong even so, it is usually that of
a valley, such as an Arrhenius law has. The axis is then bent to follow the valley:

    u(x) = centre + Σ (xₖ·axisₖ + xₖ²·bendₖ)

The slopes at the centre are the same in x as along straight axes. An axis that still curves too much is shortened.
"""

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.numerics.linear_algebra import RIDGE
from ensemble.numerics.noise import length_of, magnitude_of
from ensemble.records import TINY, Array

_CLEAR = 3.0  # times the noise. One round's slopes then add a twentieth to the variance.
_TOWARD_OUTPUT = 0.2  # of the geometric mean of the noise and the output, which is about the best for differences
_WIDEST = 0.25  # of the box, on each side
_LONGEST = 100  # An axis moves a parameter by at most its own size, or so many times as far as it would go alone.
_MOST_GROWTH = 1e3  # Even so, one with no effect goes no farther than so many times its value or 1,
_MOST_DECADES = 1.0  # or so many decades.
_SCATTER = 0.8, 1.0  # multiplies each axis, so that a deterministic model is not run at the same points again
_NEAR_CENTRE = np.array([[0.02], [-0.03]])  # of the axes' sum: two more points, which show the curve and fix the mean
_CURVED = 1.0  # An axis is too long if its pair's mean is off the centre by this share of their slope,
_OVER_NOISE = 2.0  # and by so many times the noise.
_MARGIN = 0.8  # of the length that would just do
_SHORTEST = 0.1  # of its last
_IF_FAILED = 0.6  # The failure may have been by chance.
_WILD = 10  # times the output and its noise: a point with such residuals tells nothing of the slopes
_TRIES = 4  # at its shape
_FARTHEST_BENT = 3.0  # An earlier point that lies farther out has little weight, wherever it is taken to be.


def evaluations(n: int) -> int:
    return 2 * n + len(_NEAR_CENTRE)


def signal_for(context: StepContext, r: Array, scatter: float, weighted_noise: float, noise: float) -> float:
    """The change in the weighted residuals along an axis. At one standard error, that is their `scatter`."""
    over_noise = max(_CLEAR, _TOWARD_OUTPUT * np.sqrt(magnitude_of(context, r) / noise))
    return float(max(scatter, over_noise * weighted_noise))


class Region:
    """Around `u`. The slopes `J` are in units of the change that is wanted. Integers are held.

    Each point is the mean of so many `repeats`.

    Attributes:
        axes: Rows, from the weakest.
        bends: Likewise.
        centre: The nearest point to `u`, as the axes measure it, around which they stay in the box.
        shortening: What the model's curve has multiplied each by.
        full_axes: How many are as long as they may ever be.
        curve: The length of the second-order term at their ends, once they have been run.
    """

    def __init__(self, context: StepContext, u: Array, J: Array, shortening: Array | float, repeats: int) -> None:
        space = context.space
        self._context = context
        self._repeats = repeats
        self._real = real = ~space.integer
        size = differences.first_sizes(space, u)
        alone = 1 / np.linalg.norm(J, axis=1).clip(TINY)
        most = np.where(space.log, _MOST_DECADES, _MOST_GROWTH * np.maximum(np.abs(u), 1))
        longest = np.minimum(np.maximum(size, _LONGEST * alone), np.minimum(most, _WIDEST * space.width))
        self._unit = longest[real]
        scaled = J[real] * self._unit[:, None]
        strengths, directions = np.linalg.eigh(scaled @ scaled.T)
        self.shortening = shortening * np.ones(strengths.size)
        self.full_axes = int(np.count_nonzero(strengths < 1))
        lengths = self.shortening * context.rng.uniform(*_SCATTER, strengths.size) / np.sqrt(1 + strengths.clip(0))
        self.axes = np.zeros((strengths.size, space.n))
        self.axes[:, real] = lengths[:, None] * directions.T * self._unit
        self.bends = np.zeros(self.axes.shape)
        self.centre = self._inside(u)
        self.curve = 0.0

    def places(self, offsets: Array) -> Array:
        """Rows of search coordinates, as multiples of the straight axes."""
        axes = self.axes[:, self._real] / self._unit
        return np.asarray(offsets[:, self._real] / self._unit @ axes.T / np.vecdot(axes, axes))

    def places_of(self, points: Array) -> Array:
        """Their x. A bend lies along stronger axes than its own, so a pass or two finds it."""
        x = self.places(points - self.centre)
        for _ in range(_TRIES):
            x = self.places(points - self.centre - x.clip(-_FARTHEST_BENT, _FARTHEST_BENT) ** 2 @ self.bends)
        return x

    def point_at(self, x: Array) -> Array:
        return self._context.space.clip(self.centre + x @ self.axes + x**2 @ self.bends)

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
        x = np.vstack([np.eye(k), -np.eye(k), _NEAR_CENTRE * np.ones(k) / np.sqrt(k)])
        wild = _WILD * (magnitude_of(self._context, r[: draws.shape[1]]) + noise)
        points, rows = yield from self._evaluated(x)
        for tries in range(1, 1 + _TRIES):
            up, down, middle = np.split(rows[:, : draws.shape[1]], [k, 2 * k])
            middle = np.where(np.isnan(middle), r[: middle.shape[1]], middle).mean(axis=0)
            slopes = np.nan_to_num(up - down) / 2
            curves = (up + down) / 2 - middle
            odd = np.linalg.norm(slopes - _by_stronger(slopes, slopes, noise) @ slopes, axis=1)
            even = np.linalg.norm(curves, axis=1)
            too_long = np.flatnonzero(~(even <= np.maximum(_CURVED * odd, _OVER_NOISE * noise)))
            if tries == _TRIES or not 0 < 2 * too_long.size * self._repeats < self._context.remaining:
                break
            if tries == 1:
                undone = np.nan_to_num(_by_stronger(slopes, curves, noise))[too_long]
                undone[(np.abs(undone @ self.axes)[:, self._real] > self._unit).any(axis=1)] = 0  # That is no valley.
                self.bends[too_long] = -undone @ self.axes
                even[too_long] = np.linalg.norm(curves[too_long] - undone @ slopes, axis=1)
            self._shorten(too_long, np.maximum(_CURVED * odd / even, np.sqrt(_OVER_NOISE * noise / even))[too_long])
            pairs = np.append(too_long, k + too_long)
            points[pairs], rows[pairs] = yield from self._evaluated(x[pairs])
        self.curve = float(np.sqrt(max(np.sum(even[even < wild] ** 2) / k - noise**2, 0)))
        worked = np.isfinite(rows).all(axis=1) & (np.linalg.norm(rows[:, : draws.shape[1]], axis=1) < wild)
        return points[worked], rows[worked]

    def _shorten(self, which: Array, fitting: Array) -> None:
        """`fitting` is the share of each that would just do, or NaN if the model has failed."""
        factor = np.clip(_MARGIN * np.nan_to_num(fitting, nan=_IF_FAILED), _SHORTEST, 1)
        self.shortening[which] *= factor
        self.axes[which] *= factor[:, None]
        self.bends[which] *= factor[:, None] ** 2

    def _evaluated(self, x: Array) -> Steps[tuple[Array, Array]]:
        u = self.point_at(x)
        raw = self._context.properties.raw_penalty
        rows, cost = yield Ask(u, one_chain(len(u)), penalty=raw, repeats=self._repeats)
        return u, np.where(np.isfinite(cost)[:, None], rows, np.nan)


def _by_stronger(slopes: Array, changes: Array, noise: float) -> Array:
    """For each axis, the multiples of the stronger ones whose `slopes` come nearest to its row of `changes`.

    With the strongest first, those are the leading rows, and one Cholesky factor serves them all.
    """
    ordered = slopes[::-1]
    unmix = np.linalg.inv(
        np.linalg.cholesky(ordered @ ordered.T + (noise**2 + RIDGE * np.sum(slopes**2)) * np.eye(len(slopes)))
    )
    return np.asarray((np.tril(changes[::-1] @ (unmix @ ordered).T, -1) @ unmix)[::-1, ::-1])
