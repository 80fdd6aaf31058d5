"""Among equal fits, the canonical one: positive widths, frequencies and amplitudes, and a phase within one turn.

Nothing is assumed of the model. Each rewriting is tried, and is kept only if the residuals stay as they are:

    a size       where an amplitude is 1e-200 only to make up for a redundant offset, that offset at 0, 1 or x₀
    a phase      φ ± one turn, where half a turn does change them
    an alias     a frequency f − k/Δx, for data that are spaced by Δx; a phase then gains k·x₀/Δx turns
    a sign       −p, alone, with another negative value, or with a phase mirrored or moved by half a turn

After a change of sign the linear parameters are solved for again, since `a/s·exp(−x²/s²)` needs both to change.
"""

from collections.abc import Iterator

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.variable_projection import basis_at, project, zeroed
from ensemble.problem.space import Space
from ensemble.records import Array

_TURNS = 2 * np.pi, 360.0
_SAME = 1e-3  # of the residuals' length, so that the costs agree to a millionth; the polish that follows mends that
_LAST_PLACES = 1e-15  # of every value: what that changes is rounding,
_MOST_ROUNDING = 0.3  # up to this share of the residuals
_EXACT = 1e-9  # of the output, for a fit that has no residuals to speak of
_MOST_PARAMETERS = 50  # The pairs to try grow as the square.
_MOST_PARTNERS = 3  # the nearest phases and negative values that a sign is tried with
_WILD_DECADES = 4  # from 1, for an amplitude to be worth taming
_EVEN = 1e-6  # of their spacing, to which data lie on a grid
# A parameter p may be a frequency in turns or in radians, or the inverse of either: f = factor·p^power.
_FREQUENCIES = (1.0, 1), (0.5 / np.pi, 1), (1.0, -1), (0.5 / np.pi, -1)


def canonical_form(context: StepContext, u: Array, spare: int) -> Steps[Array | None]:
    """The canonical form of `u`, or None if there was nothing to try. It leaves `spare` evaluations unused."""
    space = context.space
    if context.objective.breadth > _MOST_PARAMETERS or not ((space.width >= min(_TURNS)) | _flippable(space, u)).any():
        return None
    fits = _EqualFits(context, u.copy(), spare)
    if not (yield from fits.begin()):
        return None
    yield from fits.tame_sizes()
    yield from fits.find_phases()
    yield from fits.undo_aliases()
    yield from fits.mend_signs()
    return fits.wrapped(fits.u) if fits.better is None else fits.better


class _EqualFits:
    def __init__(self, context: StepContext, u: Array, spare: int) -> None:
        self.context = context
        self.space = context.space
        self.u = u
        self.spare = spare
        self.nonlinear = np.flatnonzero(~context.properties.linear & ~self.space.log & ~self.space.integer).tolist()
        self.turns: dict[int, float] = {}  # of the phases, by coordinate
        self.r = np.empty(0)
        self.tolerance = 0.0
        self.better: Array | None = None  # a trial that has happened on a clearly better fit
        self._least_length = np.inf  # of the residuals, for a trial to be that

    def begin(self) -> Steps[bool]:
        """Finds by how much the residuals of an equal fit may differ. A phase of 1e13 has few digits left."""
        linear = self.context.properties.linear
        nudged = [self.u * (1 + _LAST_PLACES), self.u * (1 + _EXACT * linear)]
        rows = yield from self._residuals([self.u, *map(self.space.clip, nudged)])
        self.r = rows[0]
        length = np.linalg.norm(self.r)
        rounding, of_output = np.linalg.norm(rows[1:] - self.r, axis=1)
        exact = max(of_output, _EXACT * self.context.objective.data_length)
        self.tolerance = float(_SAME * length + min(rounding, _MOST_ROUNDING * length) + exact)
        self._least_length = float(length - self.tolerance)
        return bool(np.isfinite(self.tolerance))

    def tame_sizes(self) -> Steps[None]:
        linear = np.flatnonzero(self.context.properties.linear)
        origins = [float(axis.min()) for axis in self.space.scales.axes]
        for j in self.nonlinear if self.context.properties.rank < self.space.n else ():
            for value in *origins, 0.0, 1.0:
                decades = _decades(self.u[linear])
                if decades > _WILD_DECADES and self.space.low[j] <= value <= self.space.high[j]:
                    solved = yield from self._solved(self._with(j, value), linear)
                    if solved is not None and _decades(solved[linear]) < decades - 1:
                        yield from self._take_first([solved])

    def find_phases(self) -> Steps[None]:
        """In a box of just one turn, a phase is known by its two ends."""
        space = self.space
        for turn in _TURNS:
            columns = [j for j in self.nonlinear if j not in self.turns and space.width[j] >= turn]
            firsts = [self._with(j, self._lower_of_turn(j, turn)) for j in columns]
            seconds = [self._with(j, first[j] + turn) for j, first in zip(columns, firsts, strict=True)]
            others = [b if a[j] == self.u[j] else a for j, a, b in zip(columns, firsts, seconds, strict=True)]
            in_box = [self.u[j] in (a[j], b[j]) for j, a, b in zip(columns, firsts, seconds, strict=True)]
            rows = yield from self._residuals(others)
            for j, row, second, beside in zip(columns, rows, seconds, in_box, strict=True):
                (base,) = [self.r] if beside else (yield from self._residuals([second]))
                if np.linalg.norm(row - base) <= self.tolerance:
                    (half,) = yield from self._residuals([self._with(j, second[j] - turn / 2)])
                    if np.linalg.norm(half - base) > self.tolerance:
                        self.turns[j] = turn

    def undo_aliases(self) -> Steps[None]:
        for origin, spacing in _grids(self.space):
            for j in self.nonlinear:
                if j not in self.turns and (self.turns or not self.space.bounded[j]):
                    yield from self._take_first(list(self._aliases(j, origin, spacing)))

    def mend_signs(self) -> Steps[None]:
        linear = np.flatnonzero(self.context.properties.linear).tolist()
        for j in self.nonlinear + linear:
            if j in self.turns or not _flippable(self.space, self.u)[j]:
                continue
            changed = yield from self._take_first(list(self._flips(j)))
            if not changed and linear and j not in linear:
                yield from self._flip_and_solve(j, np.array(linear))

    def wrapped(self, u: Array) -> Array:
        """Phases from −½ to ½ turn or, if the box does not allow that, in the turn that is nearest to zero."""
        u = u.copy()
        for j, turn in self.turns.items():
            first = np.clip(-turn / 2, self.space.low[j], self.space.high[j] - turn)
            if not first <= u[j] <= first + turn:
                u[j] = first + (u[j] - first) % turn
        return u

    def _aliases(self, j: int, origin: float, spacing: float) -> Iterator[Array]:
        for factor, power in _FREQUENCIES:
            frequency = factor * self.u[j] ** power
            k = np.round(frequency * spacing)
            if k and np.isfinite(k):
                alias = self._with(j, ((frequency - k / spacing) / factor) ** power)
                yield alias
                for i in _nearest(j, list(self.turns)):
                    for sign in 1, -1:
                        yield _changed(alias, i, alias[i] + sign * self.turns[i] * (k * origin / spacing % 1))

    def _flips(self, j: int) -> Iterator[Array]:
        flipped = self._with(j, -self.u[j])
        if not self.context.properties.linear[j]:
            yield flipped
        for i in _nearest(j, list(self.turns)):
            half = self.turns[i] / 2
            for phase in self.u[i] + half, -self.u[i], half - self.u[i]:
                yield _changed(flipped, i, phase)
        negative = [i for i in np.flatnonzero(_flippable(self.space, flipped)).tolist() if i not in self.turns]
        for i in _nearest(j, negative):
            if i > j or self.context.properties.linear[i] != self.context.properties.linear[j]:
                yield _changed(flipped, i, -flipped[i])

    def _flip_and_solve(self, j: int, linear: Array) -> Steps[None]:
        solved = yield from self._solved(self._with(j, -self.u[j]), linear)
        if solved is not None and (solved[linear] < 0).sum() <= (self.u[linear] < 0).sum() + 1:
            yield from self._take_first([solved])  # Where only one can be positive, it is the width or the rate.

    def _solved(self, u: Array, linear: Array) -> Steps[Array | None]:
        """With its linear parameters solved for, if it is then predicted to fit as before."""
        context = self.context
        if context.remaining < self.spare + 3 * (linear.size + 1):
            return None
        origin = zeroed(context, u[None], linear)
        r, basis = yield from basis_at(context, origin, None, one_chain(1), linear)
        solved = project(context, origin, r, basis, linear)
        r = context.objective.likelihood.residuals(solved.r) if context.objective.scored else solved.r
        return solved.u[0] if np.linalg.norm(r[0] - self.r) <= self.tolerance else None

    def _take_first(self, candidates: list[Array]) -> Steps[bool]:
        """The first of them that lies in the box and fits as `u` does takes its place."""
        inside = [u for u in map(self.wrapped, candidates) if np.array_equal(u, self.space.clip(u))]
        rows = yield from self._residuals(inside)
        same = np.flatnonzero(np.linalg.norm(rows - self.r, axis=1) <= self.tolerance)
        if same.size:
            self.u = inside[same[0]]
        return bool(same.size)

    def _residuals(self, points: list[Array]) -> Steps[Array]:
        """With those of the constraints, which must not change either. NaN once the evaluations are used up."""
        context = self.context
        if not points or context.remaining < self.spare + len(points):
            return np.full((len(points), 1), np.nan)
        r, _ = yield Ask(np.array(points), one_chain(len(points)), penalty=context.properties.raw_penalty)
        r = context.objective.likelihood.residuals(r) if context.objective.scored else r
        lengths = np.nan_to_num(np.linalg.norm(r, axis=1), nan=np.inf)
        plain = context.objective.unpenalised and context.objective.loss is None and not context.objective.scored
        if plain and self.r.size and lengths.min() < self._least_length:
            self.better = points[int(lengths.argmin())]
            self._least_length = float(lengths.min())
        return np.asarray(r)

    def _lower_of_turn(self, j: int, turn: float) -> float:
        """Of two values a turn apart in the box. One of them is the present value, if there is room for that."""
        if self.u[j] + turn <= self.space.high[j]:
            return float(self.u[j])
        return float(max(self.u[j] - turn, self.space.low[j]))

    def _with(self, j: int, value: float) -> Array:
        return _changed(self.u, j, value)


def _changed(u: Array, j: int, value: float) -> Array:
    u = u.copy()
    u[j] = value
    return u


def _decades(values: Array) -> float:
    return float(np.abs(np.log10(np.abs(values[values != 0]))).max(initial=0))


def _flippable(space: Space, u: Array) -> Array:
    return np.asarray((u < 0) & (-u <= space.high) & ~space.log)


def _nearest(j: int, columns: list[int]) -> list[int]:
    """The parameters of one term are usually named together."""
    return sorted(columns, key=lambda i: abs(i - j))[:_MOST_PARTNERS]


def _grids(space: Space) -> Iterator[tuple[float, float]]:
    """The first value and the spacing of each axis whose values lie on an even grid, gaps or no."""
    for axis in space.scales.axes:
        values = np.unique(axis)
        offsets = values - values[0]
        spacing = offsets[-1] / np.round(offsets[-1] / np.diff(values).min())
        if np.abs(offsets / spacing - np.round(offsets / spacing)).max() < _EVEN:
            yield float(values[0]), float(spacing)
