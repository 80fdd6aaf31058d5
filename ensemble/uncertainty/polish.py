"""The closing leg of a run, which polishes the best point to full precision.

The search stops each descent as soon as minima can be told apart. The polish goes on from the best with central
differences: by Levenberg–Marquardt, or for a plain cost by BFGS. Before that, unless the user gave a start, the point
is put in its canonical form (`canonical_form.py`), and any twin of it is looked for (`twins.py`). `appraisal.py`
then finds its errors.
"""

import numpy as np

from ensemble.engine import noisy_end
from ensemble.engine.derivative_check import check_derivatives, has_own_derivatives
from ensemble.engine.descents import STALLED, Descents
from ensemble.engine.leg import Point
from ensemble.engine.protocol import Ask, Closing, StepContext, Steps
from ensemble.methods.local.assembly import assembled
from ensemble.methods.local.marquardt.damping import Damped
from ensemble.methods.local.marquardt.jacobians import Differences
from ensemble.methods.local.marquardt.loop import MarquardtDescents
from ensemble.methods.local.marquardt.termination import Termination
from ensemble.methods.local.nelder_mead import SimplexOptions, Simplices
from ensemble.methods.local.quasi_newton import QuasiNewton
from ensemble.numerics import differences
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.points import Points
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.uncertainty import twins
from ensemble.uncertainty.appraisal import Appraisal
from ensemble.uncertainty.block_polish import BlockPolish
from ensemble.uncertainty.canonical_form import canonical_form

# The tolerances are a few times ε. The point is near its minimum, so the damping and the first steps are slight.
_COST_TOLERANCE = 1e-15
_STEP_TOLERANCE = 1e-13
_ITERATIONS = 30
_DAMPING = 1e-12
_BFGS_TOLERANCE = 1e-14
_BFGS_FIRST_STEP = 1e-4
_SIMPLEX = SimplexOptions(edge=1e-3, reflection=1.0, contraction=0.5, expansion=2.0, tolerance=1e-10, iterations=300)
_MOST_FOR_SIMPLEX = 4  # parameters; with more it gains nothing in so few iterations
_SPARE = 10  # evaluations, for the trials of one more iteration


@record("polish")
class Polish(Appraisal):
    descent: Descents | None
    wants_canonical_form: bool = False

    @classmethod
    def at(cls, objective: Objective, best: Point, polish: bool) -> Closing:
        """Under constraints the search's own descents converge fully, and a plain one would leave them."""
        if objective.blocks is not None:
            return BlockPolish.at(best, polish)
        u = best.u[None]
        descent: Descents | None = None
        if polish and objective.constraints is None:
            descent = _descent_from(objective, u)
        closing = cls(u, np.array([best.cost]), covariance=None, combinations=None, r=best.r[None], descent=descent)
        closing.may_move = polish
        closing.wants_canonical_form = (
            polish and objective.least_squares and np.isnan(objective.space.start).all().item()
        )
        return closing

    def step(self, context: StepContext) -> Steps[None]:
        """The polish ends while there is still enough left for the covariance."""
        objective = context.objective
        descent = self.descent
        accurate = differences.evaluations_for_errors(objective) * objective.has_errors
        spare = max(accurate + _SPARE, noisy_end.wanted(objective, context.properties, context.remaining))
        if self.through_noise is not None:
            yield from self._go_through_noise(context, self.through_noise)
        elif self.labelled is not None:
            if context.remaining > accurate + spare:
                yield from self._go_to(context, self.labelled)
            self.labelled = None
        elif self.wants_canonical_form:
            self.wants_canonical_form = False
            yield from self._make_canonical(context, accurate + spare)
        elif self.seeks_twin:
            self.seeks_twin = False
            yield from self._seek_twin(context, accurate + spare)
        elif descent and not descent.done and context.remaining >= spare + descent.evaluations_needed(context):
            yield from self._descend(context, descent)
            J = descent.take_jacobian()
            if J is not None and descent is self.descent and objective.unpenalised:
                yield from self._conclude(context, J[0])
        else:
            yield from self._conclude(context, None)

    def _make_canonical(self, context: StepContext, spare: int) -> Steps[None]:
        u = yield from canonical_form(context, self.u[0], spare)
        if u is not None and context.remaining:  # One of its trials may have been lower, by rounding.
            yield from self._go_to(context, u)

    def _seek_twin(self, context: StepContext, spare: int) -> Steps[None]:
        """A try that is lower by rounding alone must not stay the best point. One that is really lower is polished."""
        tries = twins.exchanges(context, self.u[0])
        if not 0 < len(tries) < context.remaining - spare:
            return
        r, cost = yield Ask(tries, one_chain(len(tries)))
        is_twin = twins.are_same(context, r, self.r[0])
        self.twin = next(iter(tries[is_twin]), None)
        if cost.min() < self.cost[0]:
            yield from self._go_to(context, self.u[0] if is_twin[cost.argmin()] else tries[cost.argmin()])

    def _go_to(self, context: StepContext, u: Array, repeats: int = 0) -> Steps[None]:
        yield from super()._go_to(context, u, repeats)
        if self.descent is not None:
            self.descent.move_to(self.u)

    def _sizes(self, context: StepContext) -> Array:
        return super()._sizes(context) if self.descent is None else self.descent.difference_sizes(context)

    def _conclude(self, context: StepContext, J: Array | None) -> Steps[None]:
        """If noise comes to light only now, the descent may have stalled in it, and is made again."""
        yield from super()._conclude(context, J)
        if not self.finished and self.through_noise is None and self.descent is not None:
            self.descent = _descent_from(context.objective, self.u)

    def _descend(self, context: StepContext, descent: Descents) -> Steps[None]:
        objective = context.objective
        if descent.points is None and objective.unpenalised:
            descent.start_from(context, Points(self.u.copy(), self.r, self.cost.copy()))
        yield from descent.step(context)
        if descent.points is not None:
            self.r = descent.points.r[:, : self.r.shape[1]].copy()
        self.u = descent.u.copy()
        self.cost = descent.cost.copy()
        self.ending = int(descent.status[0])
        if self.ending == STALLED and has_own_derivatives(objective) and context.remaining >= _SPARE:
            yield from check_derivatives(context, self.u[0])  # The probe may have met only plateaus.
            if context.properties.wrong_derivatives:
                self.descent = _descent_from(objective, self.u)
        # A gradient method stops short at a kink, and the simplex does not. A cost with a gradient has none.
        may_have_kinks = not objective.has_gradient and objective.space.n <= _MOST_FOR_SIMPLEX
        if descent.done and isinstance(descent, QuasiNewton) and may_have_kinks:
            self.descent = Simplices.at(self.u, context.properties.linear, _SIMPLEX)


def _descent_from(objective: Objective, u: Array) -> Descents:
    def make(u: Array, linear: Array) -> Descents:
        if objective.least_squares:
            termination = Termination(_COST_TOLERANCE, _STEP_TOLERANCE, iterations=_ITERATIONS)
            parts = Differences(central=True), Damped(_DAMPING), termination
            return MarquardtDescents.at(u, None, *parts, keeps_end=u.shape[1] == objective.space.n)
        return QuasiNewton.at(u, _BFGS_TOLERANCE, _BFGS_FIRST_STEP, accurate=True)

    return assembled(objective, make, u, np.zeros(objective.space.n, bool))
