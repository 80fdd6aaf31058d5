"""The one map between parameters `p` and search coordinates `u`.

`u` holds the free parameters, as log10 where they are `log`. It is not shifted into a unit cube, because a value of
1e-12 in a box of ±1000 would lose all its digits there. Methods that need a scale take it from `span`.
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ensemble.problem.parameter import Parameter
from ensemble.records import Array

_DECADES = 300.0  # keeps an unbounded log parameter a finite, positive float
_HUGE = 1e300
_TILED = 16_384

Rule = Callable[[Array], Array]


class Space:
    def __init__(
        self, parameters: Sequence[Parameter], written: Rule | None = None, least_steps: Rule | None = None
    ) -> None:
        self._written, self._least_steps = written, least_steps
        self.names = [p.name for p in parameters]
        self.free = np.flatnonzero([not p.fixed for p in parameters])
        self.n = len(self.free)
        free = [p for p in parameters if not p.fixed]
        self.log = np.array([p.log for p in free], bool)
        self._logs = np.flatnonzero(self.log)
        self._template = np.array([np.nan if p.start is None else p.start for p in parameters])
        self._low, self._high = np.array([p.low for p in free], float), np.array([p.high for p in free], float)
        with np.errstate(all="ignore"):
            low, high = self._coordinates(self._low), self._coordinates(self._high)
            self.start = self._coordinates(self._template[self.free])  # NaN where none was given
        self.has_low, self.has_high = np.isfinite(self._low), np.isfinite(self._high)
        self.bounded = self.has_low & self.has_high
        edge = np.where(self.log, _DECADES, _HUGE)
        self.low, self.high = np.where(self.has_low, low, -edge), np.where(self.has_high, high, edge)
        self.width = np.where(self.bounded, self.high - self.low, np.inf)
        self._tiled: tuple[Array, Array] | None = None

    def part(self, columns: Array, low: Array, high: Array) -> "Space":
        """Some of the coordinates, between other bounds. It serves a search, and cannot give natural units."""
        part = copy.copy(self)
        part.n, part.log, part.start, part._tiled = len(columns), self.log[columns], self.start[columns], None
        part.low, part.high, part.bounded = low, high, self.bounded[columns] | (high - low < _DECADES)
        part._written = part._least_steps = None
        part.width = np.where(part.bounded, high - low, np.inf)
        return part

    def _coordinates(self, free: Array) -> Array:
        u = np.array(free, float)
        u[..., self._logs] = np.log10(u[..., self._logs])
        return u

    def coordinates(self, p: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.clip(self._coordinates(np.clip(p[..., self.free], self._low, self._high)))

    def natural(self, u: Array) -> Array:
        """Whole parameter vectors, fixed ones included, for points `u` of shape (..., n), as the model gets them."""
        p = self._exact(u)
        if self._written is not None:
            p[..., self.free] = np.clip(self._written(p)[..., self.free], self._low, self._high)
        return p

    @property
    def rounds(self) -> bool:
        return self._written is not None

    def snap(self, u: Array) -> Array:
        """The nearest points that the model can be given."""
        return self.coordinates(self.natural(u)) if self.rounds else u

    def step(self, u: Array, h: Array) -> Array:
        """A difference step of at least `h`, and long enough for the model's input files."""
        if self._least_steps is None:
            return h
        p = self._exact(u)
        return np.maximum(h, self._least_steps(p)[..., self.free] / self.slope(p))

    def _exact(self, u: Array) -> Array:
        free = u.copy()
        if self._logs.size:
            j = self._logs
            powers = np.clip(10.0 ** u[..., j], self._low[j], self._high[j])
            # A start or a bound comes back as it was given, not as its rounded logarithm.
            for logged, given in (
                (self.low, self._low),
                (self.high, self._high),
                (self.start, self._template[self.free]),
            ):
                powers = np.where((u[..., j] == logged[j]) & np.isfinite(given[j]), given[j], powers)
            free[..., j] = powers
        if self.n == len(self._template):
            return free
        p = np.empty((*u.shape[:-1], len(self._template)))
        p[...] = self._template
        p[..., self.free] = free
        return p

    def slope(self, p: Array) -> Array:
        """dp/du for the free parameters."""
        return np.where(self.log, np.log(10) * p[..., self.free], 1.0)

    def clip(self, u: Array) -> Array:
        low, high = self.walls(u)
        return np.minimum(np.maximum(u, low), high)

    def walls(self, u: Array) -> tuple[Array, Array]:
        """The bounds, tiled to match a tall `u`, on which NumPy would otherwise broadcast them slowly."""
        if u.ndim != 2 or not 16 < len(u) <= _TILED // self.n:
            return self.low, self.high
        if self._tiled is None:
            self._tiled = np.tile(self.low, (_TILED // self.n, 1)), np.tile(self.high, (_TILED // self.n, 1))
        return self._tiled[0][: len(u)], self._tiled[1][: len(u)]

    def reflect(self, u: Array) -> Array:
        """Folds points (k, n) back into the box, which keeps a symmetric proposal symmetric."""
        inside = self.clip(u)
        mirrored = inside + (inside - u)
        again = self.clip(mirrored)
        if (beyond := again != mirrored).any():  # A step longer than the box bounces more than once.
            i, j = np.nonzero(beyond & self.bounded)
            phase = np.mod(u[i, j] - self.low[j], 2 * self.width[j])
            again[i, j] = np.minimum(self.low[j] + np.minimum(phase, 2 * self.width[j] - phase), self.high[j])
        return again

    def first(self, prior_mean: Array) -> Array:
        """The user's start; where none is given, the prior's mean, the middle of the box, or 1."""
        one = np.where(self.log, 0.0, 1.0)
        inside = np.where(one <= self.low, self.low + 1 + 0.1 * np.abs(self.low), one)
        inside = np.where(one >= self.high, self.high - 1 - 0.1 * np.abs(self.high), inside)
        u = np.where(self.bounded, self.low / 2 + self.high / 2, inside)
        u = np.where(np.isfinite(prior_mean), prior_mean, u)
        return self.clip(np.where(np.isfinite(self.start), self.start, u))

    def span(self, u: Array) -> Array:
        """A long way, near `u`: the width of the box or, where there is none, the size of the parameter."""
        size = np.where(self.log, 6.0, np.where(u == 0, 1.0, 2 * np.abs(u)))
        return np.where(self.bounded, self.width, size)
