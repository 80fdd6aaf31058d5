"""The terms of a sum, as columns that can be combined with no further model run.

With every amplitude at zero the residuals are r₀, and one model run gives the basis column φ(θ) of a term of any shape
θ. Like terms can take each other's places, so the residuals of any choice of them are

    r = r₀ + Σ aₖ·φ(θₖ) + the other linear terms

With e the residuals of some terms, and P the projection off their columns, a further term would gain (eᵀφ)²/‖Pφ‖².
"""

from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.components import Component
from ensemble.numerics import differences
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.linear_algebra import RIDGE, largest_entries, nonzero, normal_equations, with_diagonal
from ensemble.numerics.variable_projection import basis_at
from ensemble.records import Array

_INDEPENDENT = 1e-8  # of a column's squared length: less than that, outside the other columns, may be rounding
_WANTED_NEXT = 0.6  # a rough chance, which only orders the points in the workers' queue
_AT_ONCE = 2_000_000  # values that are asked for, to bound the memory


class Terms(NamedTuple):
    shapes: Array  # (k, nonlinear parameters of a term)
    columns: Array  # (k, its amplitudes, m)

    def rows(self, chosen: Array | list[int]) -> "Terms":
        return Terms(self.shapes[chosen], self.columns[chosen])

    def joined(self, other: "Terms") -> "Terms":
        return Terms(np.concatenate([self.shapes, other.shapes]), np.concatenate([self.columns, other.columns]))

    def without(self, i: int) -> "Terms":
        return self.rows(np.arange(len(self.shapes)) != i)


class Remainder(NamedTuple):
    """Of some terms, at their best amplitudes."""

    e: Array
    span: Array  # orthonormal rows, for the columns whose amplitudes are free to change

    def outside(self, columns: Array) -> Array:
        return np.asarray(columns - (columns @ self.span.T) @ self.span)


def of_unit_length(columns: Array) -> Array:
    """One that is dead, or too vast to be held, becomes zeros."""
    largest = largest_entries(columns)[..., None]
    scaled = np.where(largest > 0, columns / nonzero(largest), 0.0)
    return np.asarray(scaled / nonzero(np.linalg.norm(scaled, axis=-1, keepdims=True)))


def cosines(columns: Array, column: Array) -> Array:
    return np.asarray(np.abs(of_unit_length(columns) @ of_unit_length(column)))


class Sum:
    """The model around a point `u` whose amplitudes are all zero. Every shape is run in the first term's place."""

    def __init__(
        self, context: StepContext, family: list[Component], absent: Array, u: Array, r: Array, basis: Array
    ) -> None:
        """The `absent` amplitudes stay at zero."""
        self.context = context
        self._u = u
        self._r = r
        self._slopes: dict[bytes, Array] = {}  # of the terms that have been fitted, by their shapes
        self._place = family[0]
        linear = np.flatnonzero(context.linear)
        amplitudes = np.array([one.amplitudes for one in family])
        self.terms = Terms(u[0, [one.shape for one in family]], basis[np.searchsorted(linear, amplitudes)])
        others = ~np.isin(linear, np.append(amplitudes, absent))
        self._other_columns = basis[others]
        space = context.space
        low, zero, high = (np.where(space.log, 10.0**x, x) for x in (space.low, u[0], space.high))
        room = np.array([low - zero, high - zero])
        self._other_room = room[:, linear[others]]
        self._room = room[:, amplitudes[0]]

    def run(self, shapes: Array, amplitudes: int | None = None) -> Steps[Terms]:
        """With the columns of so many amplitudes, or of all. A shape at which the model fails has columns of zero."""
        place = self._place
        u = self.context.space.reflect(self._points(np.nan_to_num(shapes)))
        columns = []
        for part in np.array_split(u, min(1 + u.size * self._r.size // _AT_ONCE, len(u))):
            r = np.repeat(self._r, len(part), axis=0)
            _, basis = yield from basis_at(self.context, part, r, one_chain(len(part)), place.amplitudes[:amplitudes])
            columns.append(np.where(np.isfinite(basis).all(axis=2, keepdims=True), basis, 0.0))
        return Terms(u[:, place.shape], np.concatenate(columns))

    @property
    def shape(self) -> Array:
        """The coordinates that a shape has."""
        return self._place.shape

    def spans(self, shapes: Array) -> Array:
        return np.asarray(self.context.space.span(self._points(shapes))[:, self._place.shape])

    def has_room(self, amplitudes: Array) -> Array:
        """Flags the values of a term's first amplitude whose sign its bounds allow."""
        below, above = self._room[:, 0]
        return np.where(amplitudes > 0, above > 0, below < 0)

    def misfit(self, terms: Terms) -> Remainder:
        e = self.context.objective.likelihood.differences(self._r)
        columns = np.vstack([self._other_columns, *terms.columns])
        if not len(columns):
            return Remainder(e[0], columns)
        gram, g, norms = normal_equations(columns[None], e)
        low, high = np.hstack([self._other_room, *[self._room] * len(terms.shapes)])[:, None] * norms
        z = np.nan_to_num(solve_in_box(with_diagonal(gram, RIDGE), g, low, high))
        unit = columns / nonzero(norms).T
        span, _ = np.linalg.qr(unit[((z > low) & (z < high))[0]].T)
        return Remainder((e + z @ unit)[0], span.T)

    def eased(self, terms: Terms) -> Remainder:
        """Their misfit, less what a better fit of their shapes would take. A strong term's might hide a weak term."""
        misfit = self.misfit(terms)
        slopes = [self._slopes[key] for shape in terms.shapes if (key := shape.tobytes()) in self._slopes]
        if not slopes:
            return misfit
        unit = of_unit_length(misfit.outside(np.vstack(slopes)))
        z = np.linalg.solve(unit @ unit.T + tuning.DAMPING * np.eye(len(unit)), unit @ misfit.e)
        return Remainder(misfit.e - z @ unit, misfit.span)

    def gains(self, misfit: Remainder, terms: Terms, bounded: bool = True) -> Array:
        """What each of the terms would take from the cost, if it alone were added."""
        return self._added(misfit, terms, bounded)[1]

    def amplitudes(self, misfit: Remainder, terms: Terms) -> Array:
        """Of each of the terms, if it alone were added, and they had no bounds."""
        return self._added(misfit, terms, bounded=False)[0]

    def fitted(self, term: Terms, misfit: Remainder) -> Steps[Terms]:
        """One term, with its shape fitted to the misfit of the others."""
        (a,), (gain,) = self._added(misfit, term)
        for _ in range(tuning.PURSUIT_ITERATIONS if gain > 0 else 0):
            slopes = a @ (yield from self.slopes(term))
            step = self._gauss_newton(term, a, slopes, misfit)
            points = self._points(term.shapes + step * np.array(tuning.PURSUIT_TRIALS)[:, None])
            trials = self.context.space.clip(points)[:, None, self.shape]
            self.context.speculate(_WANTED_NEXT, self.slopes(Terms(trials[0], term.columns)))
            self.context.speculate(_WANTED_NEXT / 2, self.run(trials[1]))
            for trial in trials:
                moved = yield from self.run(trial)
                (a,), (new_gain,) = self._added(misfit, moved)
                if new_gain > gain:
                    term = moved
                    break
            self._slopes[term.shapes.tobytes()] = slopes
            if not new_gain > (1 + tuning.CLEAR_GAIN) * gain:
                break
            gain = new_gain
        return term

    def slopes(self, term: Terms) -> Steps[Array]:
        """Of one term's columns, in each parameter of its shape."""
        space = self.context.space
        u = self._points(term.shapes)
        h = space.step(u, self.context.properties.difference_step * differences.first_sizes(space, u))
        shapes = differences.shifted(u, differences.inward(space, u, h), self.shape)[0][:, self.shape]
        beside = yield from self.run(shapes, term.columns.shape[1])
        return np.asarray((beside.columns - term.columns) / (beside.shapes - term.shapes).diagonal()[:, None, None])

    def _gauss_newton(self, term: Terms, a: Array, slopes: Array, misfit: Remainder) -> Array:
        """The step in the shape of a term whose amplitudes are `a`."""
        shape = self.shape
        columns = misfit.outside(np.vstack([slopes, term.columns[0]]))
        gram, g, norms = normal_equations(columns[None], (misfit.e + a @ columns[shape.size :])[None])
        longest = np.append(tuning.PURSUIT_LONGEST * self.spans(term.shapes), np.full(a.size, np.inf))
        limit = longest * nonzero(norms)
        z = solve_in_box(with_diagonal(gram, tuning.DAMPING), g, -limit, limit)
        return np.nan_to_num(z / nonzero(norms))[:, : shape.size]

    def _added(self, misfit: Remainder, terms: Terms, bounded: bool = True) -> tuple[Array, Array]:
        """The best amplitudes of each term, and its gain."""
        lengths = nonzero(np.linalg.norm(terms.columns, axis=2))
        columns = misfit.outside(terms.columns / lengths[:, :, None])
        gram = with_diagonal(columns @ columns.swapaxes(1, 2), _INDEPENDENT)
        g = columns @ misfit.e
        z = -np.linalg.solve(gram, g[:, :, None])[:, :, 0]
        if bounded:
            z = np.clip(z, *(self._room[:, None] * lengths))
        return z / lengths, np.nan_to_num(-np.vecdot(z, 2 * g + np.vecdot(gram, z[:, None, :])))

    def _points(self, shapes: Array) -> Array:
        u = np.repeat(self._u, len(shapes), axis=0)
        u[:, self._place.shape] = shapes
        return u
