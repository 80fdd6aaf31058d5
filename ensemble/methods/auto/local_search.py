"""One local search: choose the best of some candidate starts, and descend from it.

The candidates are a proposal's, or are found by one of the `finders/`, and `screening.py` chooses among them. A descent
that stalls near the best cost is carried on by a simplex, which can follow a ridge. One that has several data sets, or
a step, may begin again from what `refinements.py` finds.

A descent may use a **growing window**: it fits only the leading residuals first, and then ever more of them. Over a
short stretch, an oscillating model has far fewer false minima, and each fit starts the next inside the right basin.
"""

from dataclasses import field
from functools import partial
from typing import Any

import numpy as np

from ensemble.engine.descents import IN_ROUNDING, STALLED, Descents
from ensemble.engine.protocol import Chains, StepContext, Steps
from ensemble.methods.auto import refinements, screening, tuning
from ensemble.methods.auto.finders import Finder, Votes
from ensemble.methods.local.assembly import assembled
from ensemble.methods.local.default import gradient_descents, marquardt_tolerance
from ensemble.methods.local.marquardt.broyden import Secant
from ensemble.methods.local.marquardt.damping import Damped
from ensemble.methods.local.marquardt.front import Refinement
from ensemble.methods.local.marquardt.loop import MarquardtDescents, usual_refinements
from ensemble.methods.local.marquardt.projection import projected
from ensemble.methods.local.marquardt.restarts import GoingRound
from ensemble.methods.local.marquardt.rounding import RoundingTest
from ensemble.methods.local.marquardt.second_order import SecondOrder
from ensemble.methods.local.marquardt.sharing import Sharing
from ensemble.methods.local.marquardt.termination import Pruning, Termination
from ensemble.methods.local.stalls import simplex_after
from ensemble.numerics.points import Points, cost_of
from ensemble.numerics.variable_projection import Solved, project
from ensemble.problem.objective import Objective
from ensemble.records import Array, record


@record("auto.local-search")
class LocalSearch(Chains):
    """It holds one chain, whose cost stays infinite until all the residuals are being fitted."""

    candidates: Array  # none are left if none was worth a descent
    finder: Finder | None = None  # finds them
    votes: Votes = field(default_factory=Votes)  # the finder's
    windows: tuple[int, ...] = ()  # the numbers of leading residuals still to fit, before all of them
    columns: Array | None = None  # the only coordinates to descend in; `subspaces.py` sets them
    abandon_above: float = np.inf  # the descent is given up if it will not get below this cost,
    loose_above: float = np.inf  # and is converged only roughly if it will stay above this one
    descent: Descents | None = None
    refined: int = 0  # times
    refining: bool = False  # The descent has ended, and refinements are still to be tried.

    is_local_search = True

    @classmethod
    def among(cls, candidates: Array, **fields: Any) -> "LocalSearch":
        return cls(candidates[:1].copy(), np.full(1, np.inf), candidates, **fields)

    @classmethod
    def by(cls, finder: Finder) -> "LocalSearch":
        return cls.among(finder.u.copy(), finder=finder)

    @property
    def done(self) -> bool:
        return not len(self.candidates) or (self.descent is not None and self.descent.done and not self.refining)

    @property
    def lies_in_rounding(self) -> bool:
        return self.descent is not None and self.descent.status[0] == IN_ROUNDING

    def evaluations_needed(self, context: StepContext) -> int:
        if not self.refining and (under_way := self.descent or self.finder):
            return under_way.evaluations_needed(context)
        return screening.evaluations_per_candidate(context)

    def disown_flat_ends(self) -> None:
        if self.descent is not None:
            self.descent.disown_flat_ends()

    def step(self, context: StepContext) -> Steps[None]:
        if self.finder is not None:
            yield from self._find(context, self.finder)
        elif self.refining:
            yield from self._refine(context)
        elif self.descent is None:
            yield from self._choose_start(self._in_window(context))
        else:
            yield from self._descend(context, self.descent)

    def _in_window(self, context: StepContext) -> StepContext:
        return context.leading(self.windows[0] if self.windows else None)

    def _find(self, context: StepContext, finder: Finder) -> Steps[None]:
        yield from finder.step(context)
        self.u = finder.u
        if finder.done:
            self.candidates = finder.candidates
            self.votes = finder.votes
            self.finder = None

    def _choose_start(self, context: StepContext) -> Steps[None]:
        known = None
        if len(self.candidates) > 1:
            known = yield from screening.best_of(context, self.candidates)
            self.candidates = self.candidates[:0] if known is None else known.u.copy()
        if known is not None:
            self.start_cost = cost_of(context.leading(None), known.r) if self.windows else known.cost.copy()
        if len(self.candidates):
            self.chosen_start = self.candidates.copy()
            self._begin(context, self.candidates, known)

    def _begin(self, context: StepContext, u: Array, known: Points | None) -> None:
        """If the residuals at `u` are `known`, the descent need not evaluate them again."""
        make = partial(self._unconstrained, context.objective)
        self.descent = assembled(context.objective, make, u, context.properties.linear, self.columns)
        self.u = u.copy()
        if known is not None:
            self.descent.start_from(context, known)

    def _descend(self, context: StepContext, descent: Descents) -> Steps[None]:
        yield from descent.step(self._in_window(context))
        self.u = descent.u.copy()
        self.start_cost = descent.start_cost if self.start_cost is None else self.start_cost
        if self.windows:
            if descent.done:
                self._grow_window(context, descent)
            return
        self.cost = np.full(1, np.inf) if self.lies_in_rounding else descent.cost.copy()
        if descent.status[0] == STALLED and self.columns is None and self._may_matter():
            self.descent = descent = simplex_after(context, descent) or descent
        self.refining = descent.done and self._may_be_refined(context)

    def _may_matter(self) -> bool:
        return bool(self.cost[0] - self.loose_above <= tuning.STALL_MATTERS * abs(self.cost[0]))

    def _may_be_refined(self, context: StepContext) -> bool:
        objective = context.objective
        if self.columns is not None or self.refined >= tuning.MOST_REFINEMENTS or np.isinf(self.cost[0]):
            return False
        has_steps = bool(context.properties.stepped(objective).any())
        return objective.least_squares and objective.unpenalised and (objective.grouping is not None or has_steps)

    def _refine(self, context: StepContext) -> Steps[None]:
        cost = float(self.cost[0])
        is_best = cost - self.loose_above <= tuning.ROUNDING * abs(cost)
        better = yield from refinements.bettered(context, self.u[0], cost, is_best)
        if better is not None:
            self._begin(context, better[None], None)
        self.refining = False
        self.refined += 1

    def _grow_window(self, context: StepContext, ended: Descents) -> None:
        if np.isinf(ended.cost[0]):
            self.candidates = self.candidates[:0]
            self.descent = None
            return
        self.windows = self.windows[1:]
        context = self._in_window(context)
        end = ended.points
        if end is not None and context.objective.likelihood.inputs.size and not self.windows:
            self._begin(context, refinements.with_noise_settled(context, end.u[0], end.r[0])[None], None)
        else:
            self._begin(context, self.u, end and _judged_again(context, end))
        assert self.descent is not None
        if self.descent.done:  # The model fails there.
            self.candidates = self.candidates[:0]

    def _unconstrained(self, objective: Objective, u: Array, linear: Array) -> Descents:
        is_comparable = objective.constraints is None  # A penalised cost is not, with a true one.
        abandon_above, loose_above = (self.abandon_above, self.loose_above) if is_comparable else (np.inf, np.inf)
        if not objective.least_squares:
            return gradient_descents(objective, u, tuning.BFGS_FIRST_STEP, abandon_above)
        space = objective.space
        is_sloppy = (~linear).sum() >= tuning.MANY_NONLINEAR
        step = Damped(tuning.DAMPING * objective.scales.narrowing**tuning.FAR_DAMPING_POWER, tuning.DAMPING_FLOOR)
        more: list[Refinement] = [GoingRound()]
        if is_sloppy and objective.loss is None:
            more += [Secant()] if self.windows else [Secant(), SecondOrder()]
            is_by_differences = not (objective.has_jacobian or objective.grouping or space.rounds)
            if is_by_differences and objective.likelihood.is_squares and not self.windows:
                more.insert(0, Sharing())
            if (space.bounded | space.log | linear).all():
                step.floor = step.brake = tuning.BRAKE
        if self.windows:
            termination = Termination(tuning.WINDOW_TOLERANCE, iterations=tuning.WINDOW_ITERATIONS)
        else:
            more.append(RoundingTest(loose_above))
            termination = Pruning(
                marquardt_tolerance(objective, tuning.TOLERANCE),
                abandon_above=abandon_above,
                patience=tuning.SLOPPY_PATIENCE if is_sloppy else tuning.PATIENCE,
                loose_above=loose_above,
            )
        problem = projected(linear, at_trial=True)
        return MarquardtDescents.at(u, problem, None, step, termination, usual_refinements() + more, bool(self.windows))


def _judged_again(context: StepContext, end: Points) -> Points | None:
    """Where the last window's descent ended, with its cost and its linear parameters for the present one."""
    if not isinstance(end, Solved):
        return Points(end.u, end.r, cost_of(context, end.r))
    (linear,) = context.properties.linear.nonzero()
    if linear.size != end.basis.shape[1] or not end.separable[0]:
        return None
    solved = project(context, end.u, end.r, end.basis, linear)
    solved.slack += end.slack
    return solved
