"""Matching pursuit: building a sum of like terms one term at a time, as a person fits a spectrum.

With every amplitude at zero the residuals are r₀, and one model run gives the basis column φ(θ) of a term of any shape
θ. Like terms can take each other's places, so the residuals of any choice of them follow with no further run:

    r = r₀ + Σ aₖ·φ(θₖ) + the other linear terms

A **dictionary** of shapes is run once. With e the residuals of the terms so far, and P the projection off their
columns, a further term would gain (eᵀφ)²/‖Pφ‖². The best entries are varied, a few distinct ones are each fitted
alone by Gauss–Newton, and the best is added. The term that it overlaps most is then fitted again. If there are more
terms than places at the end, those of the old ones go that are least missed. A descent of all the parameters follows.

The method is orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), with shapes off the grid.
"""

from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.components import Component
from ensemble.methods.auto.finders import Finder
from ensemble.numerics import differences, draws
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.linear_algebra import RIDGE, nonzero, normal_equations, with_diagonal
from ensemble.numerics.variable_projection import basis_at, zeroed
from ensemble.problem.space import Space
from ensemble.records import Array, record

_INDEPENDENT = 1e-8  # of a column's squared length: less than that, outside the other columns, may be rounding
_MOST_COMPARED = 100  # entries, in looking for distinct ones; the rest gain too little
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


@record("auto.pursuit")
class Pursuit(Finder):
    family: list[Component]  # the like terms
    dropped: tuple[int, ...]  # the places in it that are emptied first
    added: int  # terms; at least as many
    shapes: Array  # for the dictionary
    variants: int  # for each term
    done_with: bool = False

    @property
    def done(self) -> bool:
        return self.done_with

    def most_evaluations(self, space: Space, linear: Array) -> int:
        one = self.family[0]
        fitting = (
            (1 + tuning.PURSUIT_ENTRIES) * tuning.PURSUIT_ITERATIONS * (one.shape.size + len(tuning.PURSUIT_TRIALS))
        )
        shapes = len(self.shapes) + self.added * (self.variants + fitting)
        return int(shapes * one.amplitudes.size + linear.sum() + 1)

    def step(self, context: StepContext) -> Steps[None]:
        """It is the only one. If the budget is too small, or the amplitudes have proved nonlinear, `u` stays."""
        self.done_with = True
        is_linear = context.linear[[one.amplitudes for one in self.family]].all()
        while len(self.shapes) > 1 and context.remaining < 2 * self.most_evaluations(context.space, context.linear):
            self.shapes = self.shapes[::2]  # As much again is kept for the descent.
            self.variants = max(self.variants // 2, 1)
        if is_linear and context.remaining >= self.most_evaluations(context.space, context.linear):
            linear = np.flatnonzero(context.linear)
            u = zeroed(context, self.u, linear)
            r, basis = yield from basis_at(context, u, None, one_chain(1), linear)
            if np.isfinite(r).all():
                terms = yield from self._pursue(_Sum(context, self.family, u, r, np.nan_to_num(basis[0])))
                for one, shape in zip(self.family, terms.shapes, strict=True):
                    self.u[0, one.shape] = shape

    def _pursue(self, whole: "_Sum") -> Steps[Terms]:
        kept = np.isin(np.arange(len(self.family)), self.dropped, invert=True)
        terms = whole.terms.rows(kept)
        dictionary = yield from whole.run(self.shapes)
        for _ in range(self.added):
            misfit = whole.misfit(terms)
            # A term that would gain with the wrong sign may need only another phase.
            best = _leading(whole.gains(misfit, dictionary, bounded=False), dictionary, tuning.PURSUIT_ENTRIES)
            varied = self._varied(whole, np.vstack([dictionary.shapes[best], whole.terms.shapes[~kept][:1]]))
            dictionary = dictionary.joined((yield from whole.run(varied)))
            terms = terms.joined((yield from self._best_term(whole, dictionary, misfit)))
            if (i := _overlapped(terms)) is not None:
                again = yield from whole.fitted(terms.rows([i]), whole.misfit(terms.without(i)))
                terms.shapes[i], terms.columns[i] = again.shapes[0], again.columns[0]
        while len(terms.shapes) > len(self.family):
            left = [whole.misfit(terms.without(i)).e for i in range(len(terms.shapes) - self.added)]
            terms = terms.without(int(np.argmin(np.vecdot(left, left))))
        return terms

    def _best_term(self, whole: "_Sum", dictionary: Terms, misfit: Remainder) -> Steps[Terms]:
        """Of the leading entries, once they are fitted. A lone term that was dropped does not simply come back."""
        fitted = dictionary.rows([])
        for i in _leading(whole.gains(misfit, dictionary), dictionary, tuning.PURSUIT_ENTRIES):
            fitted = fitted.joined((yield from whole.fitted(dictionary.rows([i]), misfit)))
        gains = whole.gains(misfit, fitted)
        if len(self.dropped) == 1:
            cosines = _cosines(fitted.columns[:, 0], whole.terms.columns[self.dropped[0], 0])
            gains[cosines > 1 - tuning.SAME_COMPONENT] = 0
        return fitted.rows([int(np.argmax(gains))])

    def _varied(self, whole: "_Sum", shapes: Array) -> Array:
        """In each, some parameters are taken from another entry, or hop by a share of their span that may be tiny."""
        rng = whole.context.rng
        varied = shapes[rng.integers(len(shapes), size=self.variants)]
        k, d = varied.shape
        changed = (rng.random((k, d)) < 1 / d) | (np.arange(d) == rng.integers(d, size=(k, 1)))
        hop = 10 ** rng.uniform(*tuning.PURSUIT_HOP_DECADES, (k, d)) * rng.standard_normal((k, d))
        hopped = varied + hop * whole.spans(varied)
        drawn = self.shapes[rng.integers(len(self.shapes), size=k)]
        return np.where(changed, np.where(draws.coin(rng, (k, d)), hopped, drawn), varied)


def _cosines(columns: Array, column: Array) -> Array:
    return np.asarray(np.abs(columns @ column) / nonzero(np.linalg.norm(columns, axis=1) * np.linalg.norm(column)))


def _leading(gains: Array, dictionary: Terms, count: int) -> list[int]:
    """The entries of most gain, passing over any that is much like a better one."""
    waiting = np.argsort(-gains)[:_MOST_COMPARED]
    leading: list[int] = []
    while waiting.size and len(leading) < count:
        leading.append(int(waiting[0]))
        columns = dictionary.columns[waiting, 0]
        waiting = waiting[1:][_cosines(columns[1:], columns[0]) <= tuning.PURSUIT_DISTINCT]
    return leading


def _overlapped(terms: Terms) -> int | None:
    """The earlier term that the last one overlaps most, if it overlaps any much."""
    overlaps = _cosines(terms.columns[:-1, 0], terms.columns[-1, 0])
    return int(overlaps.argmax()) if overlaps.max(initial=0) > tuning.PURSUIT_OVERLAP else None


class _Sum:
    """The model around a point `u` whose amplitudes are all zero. Every shape is run in the first term's place."""

    def __init__(self, context: StepContext, family: list[Component], u: Array, r: Array, basis: Array) -> None:
        self.context = context
        self._u = u
        self._r = r
        self._place = family[0]
        linear = np.flatnonzero(context.linear)
        amplitudes = np.array([one.amplitudes for one in family])
        self.terms = Terms(u[0, [one.shape for one in family]], basis[np.searchsorted(linear, amplitudes)])
        others = ~np.isin(linear, amplitudes)
        self._other_columns = basis[others]
        space = context.space
        low, zero, high = (np.where(space.log, 10.0**x, x) for x in (space.low, u[0], space.high))
        room = np.array([low - zero, high - zero])
        self._other_room = room[:, linear[others]]
        self._room = room[:, amplitudes[0]]

    def run(self, shapes: Array) -> Steps[Terms]:
        """A shape at which the model fails has columns of zero."""
        place = self._place
        u = self.context.space.reflect(self._points(shapes))
        columns = []
        for part in np.array_split(u, min(1 + u.size * self._r.size // _AT_ONCE, len(u))):
            r = np.repeat(self._r, len(part), axis=0)
            _, basis = yield from basis_at(self.context, part, r, one_chain(len(part)), place.amplitudes)
            columns.append(np.where(np.isfinite(basis).all(axis=2, keepdims=True), basis, 0.0))
        return Terms(u[:, place.shape], np.concatenate(columns))

    def spans(self, shapes: Array) -> Array:
        return np.asarray(self.context.space.span(self._points(shapes))[:, self._place.shape])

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

    def gains(self, misfit: Remainder, terms: Terms, bounded: bool = True) -> Array:
        """What each of the terms would take from the cost, if it alone were added."""
        return self._added(misfit, terms, bounded)[1]

    def fitted(self, term: Terms, misfit: Remainder) -> Steps[Terms]:
        """One term, with its shape fitted to the misfit of the others."""
        (a,), (gain,) = self._added(misfit, term)
        for _ in range(tuning.PURSUIT_ITERATIONS if gain > 0 else 0):
            step = yield from self._gauss_newton(term, a, misfit)
            for share in tuning.PURSUIT_TRIALS:
                there = self.context.space.clip(self._points(term.shapes + step * share))
                moved = yield from self.run(there[:, self._place.shape])
                (a,), (new_gain,) = self._added(misfit, moved)
                if new_gain > gain:
                    term = moved
                    break
            if not new_gain > (1 + tuning.CLEAR_GAIN) * gain:
                break
            gain = new_gain
        return term

    def _gauss_newton(self, term: Terms, a: Array, misfit: Remainder) -> Steps[Array]:
        """The step in the shape of a term whose amplitudes are `a`."""
        space = self.context.space
        shape = self._place.shape
        u = self._points(term.shapes)
        h = space.step(u, self.context.properties.difference_step * differences.first_sizes(space, u))
        beside = yield from self.run(differences.shifted(u, differences.inward(space, u, h), shape)[0][:, shape])
        slopes = a @ (beside.columns - term.columns) / (beside.shapes - term.shapes).diagonal()[:, None]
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
