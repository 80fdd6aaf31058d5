"""Matching pursuit: building a sum one term at a time, as a person fits a spectrum.

A **dictionary** of shapes is run once, and `terms.py` tells what each would gain. For peaks and for waves, a **guide**
reads from the residuals where the next should go, and adds such entries: see `positions.py` and `frequencies.py`. For
other terms, the best entries are varied at random.

A few distinct entries are then each fitted alone by Gauss–Newton, and the best is added. The term that it overlaps most
is fitted again. If there are more terms than places at the end, those go that are least missed. A
descent of all the parameters follows.

The method is orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), with shapes off the grid.
"""

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.components import Component
from ensemble.methods.auto.finders import Finder, Votes
from ensemble.methods.auto.finders.pursuit.frequencies import Frequencies
from ensemble.methods.auto.finders.pursuit.positions import Positions, spread
from ensemble.methods.auto.finders.pursuit.terms import Remainder, Sum, Terms, cosines
from ensemble.numerics import draws
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.variable_projection import basis_at, zeroed
from ensemble.problem.space import Space
from ensemble.records import Array, record

_MOST_COMPARED = 100  # entries, in looking for distinct ones; the rest gain too little


@record("auto.pursuit")
class Pursuit(Finder):
    stages: tuple["Stage", ...]  # still to come
    guided: int = 0  # the stages that have had a guide, less the others

    @property
    def votes(self) -> Votes:
        return Votes(guides=int(np.sign(self.guided)))

    @property
    def done(self) -> bool:
        return not self.stages

    def most_evaluations(self, space: Space, linear: Array) -> int:
        return sum(stage.most_evaluations(linear) for stage in self.stages)

    def step(self, context: StepContext) -> Steps[None]:
        stage = self.stages[0]
        self.stages = self.stages[1:]
        yield from stage.run(context, self.u)
        self.guided += stage.vote


@record("auto.pursuit-stage")
class Stage:
    """The placing of some terms of one family."""

    family: list[Component]
    dropped: tuple[int, ...]  # the places in it that are emptied first
    added: int  # terms; at least as many
    shapes: Array  # for the dictionary
    absent: Array  # the amplitudes of other terms, which have yet to be placed
    is_thorough: bool = False  # Even with a guide, the whole dictionary is run, and its best entries are varied.
    spare: int = 0  # of the added terms. So many are dropped again, new or old, since an early one may prove needless.
    vote: int = 0  # once it has been run: 1 if it had a guide, and −1 if not

    @property
    def variants(self) -> int:
        """For each term."""
        return max(int(tuning.PURSUIT_VARIANTS * len(self.shapes) / self.added), 1)

    def most_evaluations(self, linear: Array) -> int:
        one = self.family[0]
        fitting = (
            (1 + tuning.PURSUIT_ENTRIES) * tuning.PURSUIT_ITERATIONS * (one.shape.size + len(tuning.PURSUIT_TRIALS))
        )
        shapes = len(self.shapes) + self.added * (self.variants + fitting)
        return int(shapes * one.amplitudes.size + linear.sum() + 1)

    def run(self, context: StepContext, point: Array) -> Steps[None]:
        """Alters the point, unless the budget is too small, or the amplitudes have proved nonlinear."""
        is_linear = context.linear[[one.amplitudes for one in self.family]].all()
        while len(self.shapes) >= 2 * tuning.PURSUIT_SURVEY and context.remaining < 2 * self.most_evaluations(
            context.linear
        ):
            self.shapes = self.shapes[::2]  # As much again is kept for the descent.
        if is_linear and context.remaining >= self.most_evaluations(context.linear):
            linear = np.flatnonzero(context.linear)
            u = zeroed(context, point, linear)
            r, basis = yield from basis_at(context, u, None, one_chain(1), linear)
            if np.isfinite(r).all():
                terms = yield from self._pursue(Sum(context, self.family, self.absent, u, r, np.nan_to_num(basis[0])))
                for one, shape in zip(self.family, terms.shapes, strict=True):
                    point[0, one.shape] = shape

    def _pursue(self, whole: Sum) -> Steps[Terms]:
        kept = np.isin(np.arange(len(self.family)), self.dropped, invert=True)
        terms = whole.terms.rows(kept)
        dictionary, guide = yield from self._survey(whole)
        self.vote = 1 if guide else -1
        for _ in range(self.added):
            misfit = whole.eased(terms)
            if guide:
                dictionary = dictionary.joined((yield from guide.entries(whole, misfit, dictionary.joined(terms))))
            if self.is_thorough or not guide:
                # A term that would gain with the wrong sign may need only another phase.
                best = _leading(whole.gains(misfit, dictionary, bounded=False), dictionary, tuning.PURSUIT_ENTRIES)
                varied = self._varied(whole, np.vstack([dictionary.shapes[best], whole.terms.shapes[~kept][:1]]))
                dictionary = dictionary.joined((yield from whole.run(varied)))
            terms = terms.joined((yield from self._best_term(whole, dictionary, misfit)))
            if (i := _overlapped(terms)) is not None:
                again = yield from whole.fitted(terms.rows([i]), whole.misfit(terms.without(i)))
                terms.shapes[i], terms.columns[i] = again.shapes[0], again.columns[0]
        while len(terms.shapes) > len(self.family):
            fewer = [terms.without(i) for i in range(len(terms.shapes) - (0 if self.spare else self.added))]
            left = [whole.eased(one).e for one in fewer]
            terms = fewer[int(np.argmin(np.vecdot(left, left)))]
        return terms

    def _survey(self, whole: Sum) -> Steps[tuple[Terms, Positions | Frequencies | None]]:
        """The dictionary, and any guide. With one, the first few entries will do."""
        first, rest = np.split(self.shapes, [tuning.PURSUIT_SURVEY])
        dictionary = yield from whole.run(first)
        guide: Positions | Frequencies | None = Positions.of(dictionary)
        if not guide:
            dictionary = dictionary.joined((yield from spread(whole, dictionary.joined(whole.terms))))
            guide = Positions.of(dictionary) or (yield from Frequencies.of(whole, dictionary))
        if len(rest) and (self.is_thorough or not guide):
            dictionary = dictionary.joined((yield from whole.run(rest)))
            guide = guide or Positions.of(dictionary)
        return dictionary, guide

    def _best_term(self, whole: Sum, dictionary: Terms, misfit: Remainder) -> Steps[Terms]:
        """Of the leading entries, once they are fitted."""
        fitted = dictionary.rows([])
        gains = self._gains(whole, misfit, dictionary)
        least = 1 + (len(self.dropped) == 1)  # The first may prove to be the term that was dropped.
        for i in _leading(gains, dictionary, tuning.PURSUIT_ENTRIES):
            if len(fitted.shapes) < least or gains[i] >= tuning.PURSUIT_RIVAL * gains.max():
                fitted = fitted.joined((yield from whole.fitted(dictionary.rows([i]), misfit)))
        return fitted.rows([int(np.argmax(self._gains(whole, misfit, fitted)))])

    def _gains(self, whole: Sum, misfit: Remainder, terms: Terms) -> Array:
        """A lone term that was dropped does not simply come back. An alias with the same column may."""
        gains = whole.gains(misfit, terms)
        if len(self.dropped) == 1:
            old = whole.terms.rows([self.dropped[0]])
            is_near = (np.abs(terms.shapes - old.shapes) < tuning.PURSUIT_LONGEST * whole.spans(old.shapes)).all(axis=1)
            gains[is_near & (cosines(terms.columns[:, 0], old.columns[0, 0]) > 1 - tuning.SAME_COMPONENT)] = 0
        return gains

    def _varied(self, whole: Sum, shapes: Array) -> Array:
        """In each, some parameters are taken from another entry, or hop by a share of their span that may be tiny."""
        rng = whole.context.rng
        varied = shapes[rng.integers(len(shapes), size=self.variants)]
        k, d = varied.shape
        changed = (rng.random((k, d)) < 1 / d) | (np.arange(d) == rng.integers(d, size=(k, 1)))
        hop = 10 ** rng.uniform(*tuning.PURSUIT_HOP_DECADES, (k, d)) * rng.standard_normal((k, d))
        hopped = varied + hop * whole.spans(varied)
        drawn = self.shapes[rng.integers(len(self.shapes), size=k)]
        return np.where(changed, np.where(draws.coin(rng, (k, d)), hopped, drawn), varied)


def _leading(gains: Array, dictionary: Terms, count: int) -> list[int]:
    """The entries of most gain, passing over any that is much like a better one."""
    waiting = np.argsort(-gains)[:_MOST_COMPARED]
    leading: list[int] = []
    while waiting.size and len(leading) < count:
        leading.append(int(waiting[0]))
        columns = dictionary.columns[waiting, 0]
        waiting = waiting[1:][cosines(columns[1:], columns[0]) <= tuning.PURSUIT_DISTINCT]
    return leading


def _overlapped(terms: Terms) -> int | None:
    """The earlier term that the last one overlaps most, if it overlaps any much."""
    overlaps = cosines(terms.columns[:-1, 0], terms.columns[-1, 0])
    return int(overlaps.argmax()) if overlaps.max(initial=0) > tuning.PURSUIT_OVERLAP else None
