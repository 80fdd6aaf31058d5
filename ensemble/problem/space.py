"""The one map between parameters `p` and search coordinates `u`.

`u` holds the free parameters, as log10 where they are `log`. It is not shifted into a unit cube, because a value of
1e-12 in a box of ±1000 would lose all its digits there. Methods that need a scale take it from `span`.
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ensemble.problem.parameter import Parameter, is_free
from ensemble.problem.scales import Scales
from ensemble.problem.ties import Ties
from ensemble.records import Array, every, some

# An open side is put at the edge of floating point, so that a point can always be clipped and stays finite.
_MOST_DECADES = 300.0
_HUGE = 1e300
_OPEN_LOG_SPAN = 6.0  # decades; tuned: the span of a log parameter that has no box
_FIRST_MARGIN = 0.1  # a default start lies 1, and this share of a lone bound, inside that bound
# Measured: NumPy broadcasts a short row slowly over more rows than the first, and tiles pay up to the second size.
_FEW_ROWS = 16
_MOST_TILED = 16_384

Rule = Callable[[Array], Array]


class Space:
    """The box of the free parameters, in search coordinates. Its arrays have an entry for each free parameter.

    Args:
        written: For an external program, gives the parameters as its input files round them.
        least_steps: For the same, gives the shortest difference steps that those files can show.
        scales: The units of the data, if they are known.

    Attributes:
        names: Of all the parameters.
        free: The places of the free ones among those.
        n: How many are free.
        columns: Their places among the free parameters, which differ from their own in a sub-box.
        log: Which are searched by their logarithm.
        integer: Which the model gets only as whole numbers.
        ties: Those of the parameters that follow the free ones.
        start: The user's start; NaN where none was given.
        start_range: The lows and the highs between which starts are drawn, as two rows; NaN likewise.
        low, high: The bounds. Both are finite, and `has_low` and `has_high` say which the user gave.
        bounded, width: Whether there are both bounds, and their distance, which is infinite if not.
        is_closed, is_open, has_logs: Whether all are bounded, whether none is, and whether any is `log`.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        written: Rule | None = None,
        least_steps: Rule | None = None,
        scales: Scales | None = None,
    ) -> None:
        self.scales = scales or Scales()
        self.written = written
        self.least_steps = least_steps
        self.names = [p.name for p in parameters]
        self.free = np.flatnonzero([is_free(p) for p in parameters])
        self.n = len(self.free)
        self.columns = np.arange(self.n)
        free = [p for p in parameters if is_free(p)]
        self.ties = Ties(parameters)
        self.integer = np.array([p.integer for p in free], bool)
        self._integers = self.free[self.integer]
        self.log = np.array([p.log for p in free], bool)
        self._logs = np.flatnonzero(self.log)
        self._natural_start = np.array([np.nan if p.start is None else p.start for p in parameters])
        self._natural_low = np.array([p.low for p in free], float)
        self._natural_high = np.array([p.high for p in free], float)
        self.has_low = np.isfinite(self._natural_low)
        self.has_high = np.isfinite(self._natural_high)
        self.bounded = self.has_low & self.has_high
        edge = np.where(self.log, _MOST_DECADES, _HUGE)
        with np.errstate(all="ignore"):
            self.start = self._coordinates(self._natural_start[self.free])
            ranges = np.array([p.start_range or (np.nan, np.nan) for p in free], float).reshape(-1, 2)
            self.start_range = self._coordinates(ranges.T)
            self.low = np.where(self.has_low, self._coordinates(self._natural_low), -edge)
            self.high = np.where(self.has_high, self._coordinates(self._natural_high), edge)
        self.width = np.where(self.bounded, self.high - self.low, np.inf)
        self._summarise()
        self.tiles: tuple[Array, Array] | None = None  # made by `walls`

    def _summarise(self) -> None:
        self.is_closed = every(self.bounded)
        self.is_open = not some(self.bounded)
        self.has_logs = some(self.log)

    def width_or(self, length: Array) -> Array:
        """The width where there is a box, and elsewhere that length."""
        return length if self.is_open else np.where(self.bounded, self.width, length)

    def holds_back(self, u: Array, gradient: Array) -> Array:
        """Flags the coordinates that are on a bound, and would go downhill beyond it."""
        return np.asarray(((u <= self.low) & (gradient > 0)) | ((u >= self.high) & (gradient < 0)))

    def sub_box(self, columns: Array, low: Array, high: Array) -> "Space":
        """Some of the coordinates, between other bounds. It serves a search, and cannot give natural units."""
        box = copy.copy(self)
        box.n = len(columns)
        box.columns = self.columns[columns]
        box.log = self.log[columns]
        box.start = self.start[columns]
        box.start_range = self.start_range[:, columns]
        box.low = low
        box.high = high
        box.bounded = self.bounded[columns] | (high - low < _MOST_DECADES)
        box.width = np.where(box.bounded, high - low, np.inf)
        box._summarise()  # noqa: SLF001
        box.integer = self.integer[columns]
        box._integers = self._integers[:0]  # noqa: SLF001
        box.written = None
        box.least_steps = None
        box.tiles = None
        return box

    def unlogged(self, columns: Array, least: float) -> "Space":
        """The same box, with some `log` coordinates as their own values, from `least` up. It serves a search."""
        chosen = np.isin(np.arange(self.n), columns)
        box = self.sub_box(np.arange(self.n), self.low.copy(), self.high.copy())
        box.low[chosen] = np.maximum(10.0 ** self.low[chosen], least)
        box.high[chosen] = 10.0 ** self.high[chosen]
        box.log = self.log & ~chosen
        box.start = np.where(chosen, np.nan, self.start)
        box.bounded = self.bounded
        box._summarise()  # noqa: SLF001
        box.width = np.where(self.bounded, box.high - box.low, np.inf)
        return box

    def coordinates(self, p: Array) -> Array:
        """Points `u`, inside the box, for whole parameter vectors."""
        with np.errstate(all="ignore"):
            inside = np.clip(p[..., self.free], self._natural_low, self._natural_high)
            return self.clip(self._coordinates(inside))

    def natural(self, u: Array, snapped: bool = True) -> Array:
        """Whole parameter vectors, fixed ones included, for points `u` of shape (..., n), as the model gets them.

        Unless `snapped`, a program's input files are left to do their own rounding, which takes long to foresee.
        """
        p = self._unrounded(u)
        if self.written is not None and snapped:
            p[..., self.free] = np.clip(self.written(p)[..., self.free], self._natural_low, self._natural_high)
        if self._integers.size:
            p[..., self._integers] = np.round(p[..., self._integers]) + 0.0  # not −0
        if self.ties:
            self.ties.fill(p)
        return p

    @property
    def rounds(self) -> bool:
        """Whether the model cannot be given every point: its input files round them, or some are integers."""
        return self.written is not None or bool(self._integers.size)

    def snap(self, u: Array, p: Array | None = None) -> Array:
        """The nearest points that the model can be given. `p` is their `natural` form, if that is at hand."""
        if not self.rounds:
            return u
        snapped = self.coordinates(self.natural(u) if p is None else p)
        return snapped if self.written is not None else np.where(self.integer, snapped, u)

    def step(self, u: Array, h: Array) -> Array:
        """A difference step of at least `h`, and long enough for the model's input files, or for an integer."""
        if self.least_steps is None and not self._integers.size:
            return h
        p = self._unrounded(u)
        least = 0.0 if self.least_steps is None else self.least_steps(p)[..., self.free]
        return np.maximum(h, np.maximum(least, self.integer) / self.slope(p))

    def slope(self, p: Array) -> Array:
        """dp/du for the free parameters."""
        return np.where(self.log, np.log(10) * p[..., self.free], 1.0)

    def in_coordinates(self, p: Array, slopes: Array) -> Array:
        """From slopes in all the parameters, (k, parameters, m), to slopes in the search coordinates."""
        if self.ties:
            slopes = slopes.copy()
            self.ties.carry(p, slopes)
        if self.n < slopes.shape[1]:
            slopes = slopes[:, self.free]
        return slopes * self.slope(p)[:, :, None] if self.log.any() else slopes

    def clip(self, u: Array) -> Array:
        """The nearest points in the box."""
        low, high = self.walls(u)
        return np.minimum(np.maximum(u, low), high)

    def walls(self, u: Array) -> tuple[Array, Array]:
        """The bounds, tiled to match a tall `u`, on which NumPy would otherwise broadcast them slowly."""
        if len(u) <= _FEW_ROWS or u.ndim != 2 or len(u) > (most_rows := _MOST_TILED // self.n):
            return self.low, self.high
        if self.tiles is None:
            self.tiles = np.tile(self.low, (most_rows, 1)), np.tile(self.high, (most_rows, 1))
        return self.tiles[0][: len(u)], self.tiles[1][: len(u)]

    def reflect(self, u: Array) -> Array:
        """Folds points (k, n) back into the box, which keeps a symmetric proposal symmetric."""
        inside = self.clip(u)
        mirrored = inside + (inside - u)
        folded = self.clip(mirrored)
        beyond = folded != mirrored
        if beyond.any():  # A step longer than the box bounces more than once.
            i, j = np.nonzero(beyond & self.bounded)
            phase = np.mod(u[i, j] - self.low[j], 2 * self.width[j])
            folded[i, j] = np.minimum(self.low[j] + np.minimum(phase, 2 * self.width[j] - phase), self.high[j])
        return folded

    def first(self, prior_mean: Array) -> Array:
        """The user's start; where none is given, the prior's mean, the middle of the box, or 1."""
        one = np.where(self.log, 0.0, 1.0)
        inside = np.where(one <= self.low, self.low + 1 + _FIRST_MARGIN * np.abs(self.low), one)
        inside = np.where(one >= self.high, self.high - 1 - _FIRST_MARGIN * np.abs(self.high), inside)
        u = np.where(self.bounded, self.low / 2 + self.high / 2, inside)
        u = np.where(np.isfinite(prior_mean), prior_mean, u)
        u = self.clip(np.where(np.isfinite(self.start), self.start, u))
        return np.where(self.integer, self.snap(u), u) if self._integers.size else u

    def span(self, u: Array) -> Array:
        """A long way, near `u`: the width of the box or, where there is none, twice the size of the parameter.

        For a position on a far axis, it is no more than the range of that axis.
        """
        size = 2 * np.abs(u) + (u == 0)
        span = self.width_or(np.where(self.log, _OPEN_LOG_SPAN, size) if self.has_logs else size)
        return np.minimum(span, self.scales.range_around(u)) if self.scales.far else span

    def _coordinates(self, free: Array) -> Array:
        u = np.array(free, float)
        u[..., self._logs] = np.log10(u[..., self._logs])
        return u

    def _unrounded(self, u: Array) -> Array:
        free = u.copy()
        if self._logs.size:
            free[..., self._logs] = self._powers(u[..., self._logs])
        if self.n == len(self.names):
            return free
        p = np.empty((*u.shape[:-1], len(self.names)))
        p[...] = self._natural_start  # Tied values are filled in later.
        p[..., self.free] = free
        return p

    def _powers(self, logarithms: Array) -> Array:
        """The `log` parameters. A start or a bound comes back as it was given, not as its rounded logarithm."""
        j = self._logs
        powers = np.clip(10.0**logarithms, self._natural_low[j], self._natural_high[j])
        for logged, given in (
            (self.low, self._natural_low),
            (self.high, self._natural_high),
            (self.start, self._natural_start[self.free]),
        ):
            powers = np.where((logarithms == logged[j]) & np.isfinite(given[j]), given[j], powers)
        return powers
