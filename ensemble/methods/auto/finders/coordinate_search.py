"""A coordinate search finds the size of each parameter in turn, when nothing says what it is.

A random draw must get the size of every parameter right at once, and in odd units it hardly ever does. But one
parameter can be tried at every size while the rest are held: at each decade, and at the positions, widths and rates
that the data's axes suggest. If the residuals oscillate, it is tried at their frequency and their period too. The best
is kept, and is then refined. Linear parameters are solved for at each trial.

The lowest cost often lies on a plateau, where the parameter has run out of effect. A descent could not leave that, and
the other parameters might have no effect there. So it is the plateau's edge that is kept.
"""

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.methods.auto import screening, tuning
from ensemble.methods.auto.finders import Finder
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.space import Space
from ensemble.records import Array, record


@record("auto.coordinate-search")
class CoordinateSearch(Finder):
    columns: tuple[int, ...]  # still to be searched, in order

    @classmethod
    def of(cls, u: Array, columns: Array) -> "CoordinateSearch":
        return cls(u[None].copy(), np.full(1, np.inf), tuple(columns.tolist()))

    @property
    def done(self) -> bool:
        return not self.columns

    def evaluations_needed(self, context: StepContext) -> int:
        return screening.evaluations_per_candidate(context)

    def most_evaluations(self, space: Space, linear: Array) -> int:
        sizes = 4 * reach(space) / tuning.SIZE_STRIDE  # of both signs
        values = int(sizes) + (len(space.scales.axes) + 1) * 3 * tuning.POSITIONS  # with widths and rates
        return len(self.columns) * values * (1 + int(linear.sum()))

    def step(self, context: StepContext) -> Steps[None]:
        j = self.columns[0]
        self.columns = self.columns[1:]
        values = _coarse_values(context.space, context.rng, j)
        if len(context.space.scales.axes) == 1 and context.remaining > self.evaluations_needed(context):
            r, _ = yield Ask(self.u, one_chain(1))
            rates = _oscillation(context.space.scales.axes[0], r[0, : context.data_size])
            values = np.append(values, np.log10(rates) if context.space.log[j] else rates)
        yield from self._try(context, j, values)
        if context.remaining >= self.evaluations_needed(context):
            yield from self._try(context, j, _fine_values(context.space, context.rng, self.u[0], j))

    def _try(self, context: StepContext, j: int, values: Array) -> Steps[None]:
        space = context.space
        values = context.rng.permutation(values[(values >= space.low[j]) & (values <= space.high[j])])
        affordable = context.remaining // screening.evaluations_per_candidate(context)
        values = np.unique(np.append(self.u[0, j], values)[:affordable])
        u = np.repeat(self.u, len(values), axis=0)
        leaders = context.objective.leaders
        u[:, leaders == leaders[j]] = values[:, None]  # in every data set at once
        solved, cost = yield from screening.costs(screening.roughly(context), space.clip(u))
        if (row := edge_of_lowest(cost)) is not None:
            self.u = solved[row, None]


def edge_of_lowest(cost: Array) -> int | None:
    """Of costs along a line, the lowest that has a clearly higher neighbour. None if they are all level."""
    lowest = cost.min()
    if np.isinf(lowest):
        return None
    rise = cost[np.isfinite(cost)].max() - lowest
    tolerance = min(tuning.PLATEAU * abs(lowest), tuning.PLATEAU_OF_RISE * rise) + tuning.ROUNDING * abs(lowest)
    low = np.concatenate([[True], cost <= lowest + tolerance, [True]])
    edge = low[1:-1] & ~(low[:-2] & low[2:])
    return int(np.argmin(np.where(edge, cost, np.inf))) if edge.any() else None


def reach(space: Space) -> float:
    """The decades that are searched, each way from 1."""
    return max(tuning.SIZE_DECADES, space.scales.reach + tuning.SPARE_DECADES)


def _coarse_values(space: Space, rng: np.random.Generator, j: int) -> Array:
    """In search coordinates. Each grid is shifted at random, so that a second search tries other values."""

    def grid(low: float, high: float, count: int) -> Array:
        return low + (high - low) * (np.arange(count) + rng.random()) / count

    most = reach(space)
    sizes = 10 ** grid(-most, most, int(2 * most / tuning.SIZE_STRIDE))
    parts = [sizes, -sizes[rng.integers(2) :: 2]]
    for axis in space.scales.axes:
        widths = np.ptp(axis) * 10 ** grid(*tuning.WIDTH_DECADES, tuning.WIDTHS)
        parts += [grid(axis.min(), axis.max(), tuning.POSITIONS), widths, 1 / widths, -1 / widths]
    values = np.concatenate(parts)
    if space.log[j]:
        values = np.log10(values[values > 0])
    if space.bounded[j]:
        values = np.append(values, grid(space.low[j], space.high[j], tuning.POSITIONS))
    return values


def _oscillation(axis: Array, r: Array) -> Array:
    """The frequency that stands out in the residuals, and its period, in each usual convention. There may be none."""
    if r.size != axis.size or not np.isfinite(r).all():
        return np.empty(0)
    order = np.argsort(axis, kind="stable")
    even = np.interp(np.linspace(axis.min(), axis.max(), axis.size), axis[order], r[order])
    # The slope is transformed, so that a slow misfit does not hide a ripple.
    spectrum = np.abs(np.fft.rfft(np.diff(even), tuning.SPECTRUM_PADDING * (axis.size - 1)))
    if not spectrum[1:].max() > tuning.SPECTRUM_PEAK * np.median(spectrum):
        return np.empty(0)
    frequency = (1 + spectrum[1:].argmax()) / (tuning.SPECTRUM_PADDING * np.ptp(axis))
    rates = frequency * np.array([0.5, 1, np.pi, 2 * np.pi])  # The first and third are for the square of a sine.
    return np.concatenate([rates, 1 / rates, rates * np.median(axis) ** 2])  # The last are for a wave in 1/x.


def _fine_values(space: Space, rng: np.random.Generator, u: Array, j: int) -> Array:
    decades = np.outer([-1, 1], tuning.FINE_DECADES).ravel() * rng.uniform(*tuning.SCATTER)
    if space.log[j]:
        return np.asarray(u[j] + decades)
    if np.isfinite(width := space.scales.range_around(u)[j]):
        return np.asarray(u[j] + width * decades / 2)
    return np.asarray(u[j] * 10**decades)
