"""Fitting a stack: each set from the likeliest known shape, doubtful ones from more, and the worst by the full search.

A stack's fits depend only on its data, its number, the seed and the pilot's lessons. So they have the same bits on any
worker, and in any order.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ensemble.backends import choice
from ensemble.batch import starts
from ensemble.batch.aliases import is_aliased
from ensemble.batch.appraisal import Appraised, Doubt, Usual, appraise
from ensemble.batch.curves import Curves, Form, Traits
from ensemble.batch.descent import Ends, StackDescent
from ensemble.batch.labelling import Labelling
from ensemble.batch.misfit import StackMisfit
from ensemble.batch.stack import MEASURED, Stack, Weighed, of_sets, weighed
from ensemble.engine.leg import stream
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError
from ensemble.numerics.linear_algebra import nonzero
from ensemble.problem.curves.assembly import Layout, assembled, observations
from ensemble.problem.curves.formulas import FormulaCurve, formula_problem
from ensemble.problem.curves.missing_codes import find_code
from ensemble.problem.objective import Objective
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of, with_parameters
from ensemble.records import Array, Table, record
from ensemble.results.result import Result
from ensemble.run import session
from ensemble.run.request import Request

WORST = 6  # fits, whose data are kept for the report,
_MOST_DRAWN = 1000  # with so many values each
_LOWER = 1e-4  # of the cost: what tells one minimum from another
_RIVAL = 4.0  # variances, within which the data cannot tell two minima apart
# The rest are tuned.
_WIDE = 1024  # shapes, from which the further starts are chosen, for a model that broadcasts
_CELLS = 16  # of those; each gives at most one start
_MORE_STARTS = 4, 16  # in the first round, and in the second
_SEARCH_BUDGET = 1000  # evaluations for each parameter, and for one more
FRUITLESS = 2  # full searches in a row that better nothing, after which no more are made


@record("batch.lessons")
class Lessons:
    """Of the pilot."""

    traits: Traits
    shapes: Array  # the library, in search coordinates
    usual: Usual
    labelling: Labelling


class Errand(NamedTuple):
    """For a worker."""

    first: int  # the number of its first set
    stack: Stack
    lessons: Lessons
    seed: int


class Fitter:
    """`problem` is that of some one set. `settings` are its keywords, and `form` makes a function's x."""

    def __init__(self, problem: Problem, settings: dict[str, Any], form: Form, checks_codes: bool) -> None:
        definition = definition_of(problem)
        derived = [Parameter(name, expr=text) for name, text in definition.derived.items()]  # They follow as ties do.
        self._parameters = list(problem.parameters)
        self.objective = Objective(with_parameters(problem, [*self._parameters, *derived], definition.info))
        self.space = self.objective.space
        self.curves = Curves(self.objective, form)
        self.misfit = StackMisfit(self.objective)
        self._settings = settings
        self._form = form
        self._checks_codes = checks_codes
        curve = self.objective.info.curve
        self._formula = curve.formula if isinstance(curve, FormulaCurve) else None

    def __call__(self, errand: Errand) -> dict[str, Table]:
        """The rows of the file's /fits and /worst."""
        first, stack, lessons, seed = errand
        sets, doubts = self.prepared(stack)
        rows = np.flatnonzero(~np.isin(doubts, (Doubt.BAD_DATA, Doubt.TOO_FEW_DATA)))
        x = np.full((len(stack), len(self.space.names)), np.nan)
        table = {"set": first + np.arange(len(stack)), "x": x, "errors": x.copy(), "cost": x[:, 0].copy()}
        table |= {"observations": sets.counts, "doubt": doubts}
        if not rows.size:
            return {"fits": table}
        sets = sets.subset(rows)
        rng = stream(seed, (1, first))
        descent = self.descent(lessons.traits)
        fits = self.improved(
            descent, self.from_shapes(descent, lessons.shapes, sets), sets, lessons.shapes, lessons.usual, rng
        )
        fits = self._searched(descent, fits, stack.subset(rows), sets, lessons.usual, seed)
        fits = self._labelled(descent, fits, sets, lessons.labelling)

        has_fit = np.isfinite(fits.cost)
        table["x"][rows[has_fit]] = self.space.natural(fits.u[has_fit])
        table["errors"][rows[has_fit]] = fits.errors[has_fit]
        table["cost"][rows[has_fit]] = fits.cost[has_fit]
        own = fits.doubts(lessons.usual)
        doubts[rows] = np.where((doubts[rows] == Doubt.NONE) | ~has_fit, own, doubts[rows])
        return {"fits": table, "worst": self._worst(descent, fits, sets, first + rows, lessons.usual)}

    def descent(self, traits: Traits) -> StackDescent:
        return StackDescent(self.curves, self.misfit, traits)

    def prepared(self, stack: Stack) -> tuple[Weighed, Array]:
        """With each set's doubt, as far as its data tell it."""
        formula = self._formula
        measured = [MEASURED] if formula is None else formula.left_names
        names = [name for name in stack.columns if (name != MEASURED if formula is None else name in formula.names)]
        y = stack.columns[MEASURED] if formula is None else formula.observed(stack.columns)
        y = np.broadcast_to(y, (len(stack), y.shape[-1]))
        is_bad = np.isinf(y) | (y < 0 if self.misfit.has_counts else False)
        if formula is not None and not formula.has_bare_left:  # such as the logarithm of a negative value
            is_bad |= np.isnan(y) & ~np.isnan(sum(stack.columns[name] for name in measured))
        for name in names:
            is_bad |= np.isinf(stack.columns[name])
        if stack.sigma is not None:
            is_bad |= (stack.sigma <= 0) & ~np.isnan(y)
        sets = weighed(stack, y, names)
        raw = np.broadcast_to(stack.columns[measured[0]], y.shape)
        place = find_code(raw.ravel()) if self._checks_codes else None
        has_code = np.zeros(len(y), bool) if place is None else (raw == raw.flat[place]).any(axis=1)
        is_short = sets.counts < self.space.n + (not self.misfit.is_absolute)
        doubts = np.select(
            [is_bad.any(axis=1), is_short, has_code], [Doubt.BAD_DATA, Doubt.TOO_FEW_DATA, Doubt.MISSING_CODE]
        )
        return sets, doubts.astype(np.int8)

    def from_shapes(self, descent: StackDescent, shapes: Array, sets: Weighed) -> Appraised:
        u = starts.best_shapes(descent, shapes, sets)[:, 0]
        return appraise(descent, descent(u, sets, np.arange(len(u))), sets)

    def improved(
        self,
        descent: StackDescent,
        fits: Appraised,
        sets: Weighed,
        shapes: Array,
        usual: Usual,
        rng: np.random.Generator,
    ) -> Appraised:
        """The fits that may not be the best get more starts, from the good ones, the library, and mixtures of those."""
        if descent.traits.linear.all():
            return fits
        # Residuals that are usual, but are not noise, do not show that a fit is the best.
        is_suspect = fits.wants_more_starts(Usual(usual.variance, is_aliased=usual.is_aliased))
        for count in _MORE_STARTS:
            if not is_suspect.any():
                break
            wide = _WIDE if descent.traits.broadcasts else _CELLS**2 // 2
            known = np.vstack([shapes, rng.permutation(fits.u[~fits.wants_more_starts(usual)])[: wide // 4]])
            tried = rng.permutation(np.vstack([known, starts.new_shapes(self.space, known, sets, wide // 2, rng)]))
            _, cells = starts.spread_out(tried, ~descent.traits.linear, _CELLS)
            own = sets.subset(np.flatnonzero(is_suspect))
            better = self._best_of(
                descent, fits.chosen(is_suspect), own, starts.best_shapes(descent, tried, own, cells, count), known
            )
            fits = fits.with_chosen(is_suspect, better)
            is_suspect &= fits.doubts(usual) != Doubt.NONE
        return fits

    def search(self, stack: Stack, sets: Weighed, i: int, seed: int, budget: int = _SEARCH_BUDGET) -> Result | None:
        """The default search, of one set. None if it refuses the data."""
        size = stack.sizes[i]
        is_there = np.ones(size, bool) if sets.weights is None else of_sets(sets.weights, i)[:size] > 0
        sigma = None if stack.sigma is None else of_sets(stack.sigma, i)[:size][is_there]
        parameters = self._parameters
        try:
            if self._formula is not None:
                columns = {name: of_sets(column, i)[:size][is_there] for name, column in stack.columns.items()}
                problem = formula_problem(self._formula, columns, parameters, sigma, Layout(), **self._settings)
            else:
                x = {name: of_sets(column, i)[:size] for name, column in sets.x.items()}
                known = {name: column[is_there] for name, column in x.items()}
                rest = parameters, observations(sets.y[i, :size][is_there], sigma), Layout(kept=is_there)
                problem = assembled(self.objective.info.curve, self._form(x), known, *rest, **self._settings)
        except InputError:
            return None
        stop = Stop(evaluations=budget * (self.space.n + 1))
        request = Request(problem, "auto", seed, stop, None, False, False, None, 0, False, None, is_a_part=True)
        with warnings.catch_warnings(action="ignore"):
            return session.execute(request, choice.opener("serial", None), None, session.lead)

    def with_search(
        self, descent: StackDescent, fits: Appraised, sets: Weighed, i: int, found: Result | None
    ) -> tuple[Appraised, bool]:
        """And whether that has bettered the fit of set i."""
        if found is None or not found.minima:
            return fits, False
        is_it = np.arange(len(sets)) == i
        better = self._best_of(
            descent,
            fits.chosen(is_it),
            sets.subset(slice(i, i + 1)),
            self.space.coordinates(found.x)[None, None],
            fits.u,
        )
        return fits.with_chosen(is_it, better), bool(better.cost[0] < (1 - _LOWER) * fits.cost[i])

    def _searched(
        self, descent: StackDescent, fits: Appraised, stack: Stack, sets: Weighed, usual: Usual, seed: int
    ) -> Appraised:
        """Worst first, for as long as that pays. What a search finds is tried on the other bad sets too."""
        is_left = np.full(len(sets), not descent.traits.linear.all())
        fruitless = 0
        while fruitless < FRUITLESS and (is_left := is_left & fits.is_bad(usual)).any():
            i = int(np.where(is_left, fits.badness(usual), -np.inf).argmax())
            is_left[i] = False
            fits, has_paid = self.with_search(descent, fits, sets, i, self.search(stack, sets, i, seed))
            fruitless = 0 if has_paid else fruitless + 1
            if has_paid and is_left.any():
                u = np.tile(fits.u[i], (is_left.sum(), 1, 1))
                fits = fits.with_chosen(
                    is_left,
                    self._best_of(descent, fits.chosen(is_left), sets.subset(np.flatnonzero(is_left)), u, fits.u),
                )
        return fits

    def _best_of(self, descent: StackDescent, fits: Appraised, sets: Weighed, u: Array, known: Array) -> Appraised:
        """Of those fits, and of descents from the starts `u`, which are (sets, starts, n).

        Of equal fits, it takes one that is no alias, and then that which is most like the `known` ones.
        """
        k, count, n = u.shape
        ends = descent(u.reshape(-1, n), sets, np.arange(k).repeat(count))
        columns = zip((fits.u, fits.cost, fits.converged), ends, strict=True)
        u, cost, converged = (
            np.concatenate([old[:, None], new.reshape(k, count, *new.shape[1:])], axis=1) for old, new in columns
        )
        least = cost.min(axis=1, keepdims=True)
        is_level = cost <= (1 + _LOWER) * least
        usual = np.median(known, axis=0)
        strangeness = np.sum(np.abs(u - usual) / nonzero(np.median(np.abs(known - usual), axis=0)), axis=2)
        is_end = is_level & converged
        aliased = np.zeros(cost.shape, bool)
        aliased[is_end] = is_aliased(self.curves, descent.traits, u[is_end], sets.subset(is_end.nonzero()[0]))
        best = np.arange(k), np.lexsort((np.where(is_end, strangeness, cost), aliased, ~is_end))[:, 0]
        better = appraise(descent, Ends(u[best], cost[best], converged[best]), sets)
        better.has_rival = (converged & ~is_level & (cost < least + _RIVAL * better.unit[:, None])).any(axis=1)
        better.has_rival |= fits.has_rival & is_level[:, 0]
        return better

    def _labelled(self, descent: StackDescent, fits: Appraised, sets: Weighed, labelling: Labelling) -> Appraised:
        u = labelling.of(fits.u, self.space)
        if not (is_moved := (u != fits.u).any(axis=1)).any():
            return fits
        before = fits.chosen(is_moved)
        after = appraise(
            descent, Ends(u[is_moved], before.cost, before.converged), sets.subset(np.flatnonzero(is_moved))
        )
        after.has_rival = before.has_rival
        holds = after.cost <= (1 + _LOWER) * before.cost + _LOWER * before.unit
        return fits.with_chosen(is_moved, before.with_chosen(holds, after.chosen(holds)))

    def _worst(self, descent: StackDescent, fits: Appraised, sets: Weighed, numbers: Array, usual: Usual) -> Table:
        badness = np.where(np.isfinite(fits.cost), fits.badness(usual), -np.inf)
        rows = np.argsort(-badness, kind="stable")[:WORST]
        sets = sets.subset(rows)
        x = next(iter(sets.x.values())) if len(sets.x) == 1 else np.arange(sets.y.shape[1])
        shown = {"x_values": x, "observed": sets.y, "predicted": self.curves.values(fits.u[rows], sets, descent.traits)}
        is_there = True if sets.weights is None else sets.weights > 0
        places = np.linspace(0, sets.y.shape[1] - 1, min(sets.y.shape[1], _MOST_DRAWN)).round().astype(int)
        curves = {
            key: np.where(is_there, np.broadcast_to(one, sets.y.shape), np.nan)[:, places] for key, one in shown.items()
        }
        return {"set": numbers[rows], "badness": badness[rows]} | curves
