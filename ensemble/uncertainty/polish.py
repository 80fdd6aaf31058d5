"""The closing leg of a run: polish the best point to full precision, and find its covariance.

The search stops each descent as soon as minima can be told apart. The polish goes on from the best with central
differences: by Levenberg–Marquardt, or for a plain cost by BFGS. Before that, unless the user gave a start, the point
is put in its canonical form (`canonical_form.py`).
"""

import numpy as np

from ensemble.diagnostics import minimum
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
from ensemble.numerics import differences, penalty_weight
from ensemble.numerics.evaluation import amended, one_chain
from ensemble.numerics.linear_algebra import largest_entries
from ensemble.numerics.points import Points
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.uncertainty.block_polish import BlockPolish
from ensemble.uncertainty.canonical_form import canonical_form
from ensemble.uncertainty.covariance import Curvature, curvature_of
from ensemble.uncertainty.identifiability import determined_combinations
from ensemble.uncertainty.principal_axes import remeasured

# The tolerances are a few times ε. The point is near its minimum, so the damping and the first steps are slight.
_COST_TOLERANCE = 1e-15
_STEP_TOLERANCE = 1e-13
_ITERATIONS = 30
_DAMPING = 1e-12
_BFGS_TOLERANCE = 1e-14
_BFGS_FIRST_STEP = 1e-4
_SIMPLEX = SimplexOptions(edge=1e-3, reflection=1.0, contraction=0.5, expansion=2.0, tolerance=1e-10, iterations=300)
_MOST_FOR_SIMPLEX = 4  # parameters; with more it gains nothing in so few iterations
_OTHER_STEPS = 1.3, 0.7, 1.7  # times the usual one
_LONGER_IF_LINEAR = 1e4  # A linear model has no truncation error, so its steps may be far clear of rounding.
_SHARP = 0.3  # the standard error of an integer; below it, the next whole number is over three errors away
_SPARE = 10  # evaluations, for the trials of one more iteration
# The relative error of a Jacobian, tuned on models whose redundancy is known.
_EXACT_ERROR = 1e-10  # if it is the model's own
_FORWARD_ERROR = 30  # times the difference step; for central differences it is the step itself
_MOST_ERROR = 1e-3  # beyond which most real models would seem redundant


@record("polish")
class Polish(Closing):
    r: Array  # at `u`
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
        closing.wants_canonical_form = (
            polish and objective.least_squares and np.isnan(objective.space.start).all().item()
        )
        return closing

    def step(self, context: StepContext) -> Steps[None]:
        """The polish ends while there is still enough left for the covariance."""
        objective = context.objective
        descent = self.descent
        accurate = differences.jacobian_evaluations(objective, accurate=True) if objective.least_squares else 0
        if self.labelled is not None:
            if context.remaining > 2 * accurate + _SPARE:
                yield from self._go_to(context, self.labelled)
            self.labelled = None
            return
        if self.wants_canonical_form:
            self.wants_canonical_form = False
            yield from self._make_canonical(context, spare=2 * accurate + _SPARE)
            return
        if (
            descent
            and not descent.done
            and context.remaining >= accurate + descent.evaluations_needed(context) + _SPARE
        ):
            yield from self._descend(context, descent)
            J = descent.take_jacobian()
            if J is None or descent is not self.descent or not objective.unpenalised:
                return
            yield from self._find_covariance(context, accurate=True, J=J[0])
            self.finished = True
            return
        if objective.least_squares and context.remaining >= differences.jacobian_evaluations(objective, accurate=False):
            yield from self._find_covariance(context, accurate=context.remaining >= accurate)
        self.finished = True

    def _make_canonical(self, context: StepContext, spare: int) -> Steps[None]:
        u = yield from canonical_form(context, self.u[0], spare)
        if u is not None and context.remaining:  # One of its trials may have been lower, by rounding.
            yield from self._go_to(context, u)

    def _go_to(self, context: StepContext, u: Array) -> Steps[None]:
        """An equally good point takes the place of the best."""
        r, cost = yield Ask(u[None].copy(), one_chain(1), penalty=context.properties.raw_penalty, anew=True)
        if np.isfinite(cost[0]):
            self.u = u[None].copy()
            self.r = r[:, : self.r.shape[1]]
            self.cost = cost
            if self.descent is not None:
                self.descent.move_to(self.u)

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

    def _find_covariance(self, context: StepContext, accurate: bool, J: Array | None = None) -> Steps[None]:
        """`J` is the Jacobian, if that is at hand."""
        objective = context.objective
        penalty = context.properties.penalty
        raw = context.properties.raw_penalty
        r = self.r
        integers = context.space.integer
        if not objective.unpenalised or integers.any():  # The last added residuals give the constraints' normals.
            r, _ = yield Ask(self.u, one_chain(1), penalty=raw)
            self.r = r[:, : self.r.shape[1]] if integers.any() else self.r
        J = yield from amended(self._jacobian(context, r, accurate, J), lambda ask: ask._replace(penalty=raw))

        (z,), (weighted,) = objective.likelihood.scoring(r, J[None])
        gradient = np.nan_to_num(weighted @ z) * ~integers
        normals = J[:, :0]
        if objective.constraints is not None and penalty is not None:
            first = r.shape[1] - objective.constraints.size
            if objective.scales.odd or penalty_weight.dwarfs(penalty, self.cost[0]):
                penalty = penalty_weight.weighed(objective, self.u, r, J[None], self.cost[0], penalty)
            self.active = objective.feasibility.active(self.u[0], r[0, first:], penalty.scales)
            normals = J[:, first:][:, self.active]
        _, (information,) = objective.likelihood.information(self.r, J[None, :, : self.r.shape[1]])

        def holding(held: Array) -> Curvature:
            fixed = np.hstack([np.nan_to_num(normals), np.eye(len(J))[:, held]])
            return curvature_of(information.copy() if integers.any() else information, error, fixed)

        error = _jacobian_error(context, accurate)
        curvature = holding(integers)
        if objective.unpenalised and objective.loss is None:
            axes = curvature.norms, curvature.root, curvature.undetermined
            self.codes = tuple(
                finding.code for finding in minimum.assess(context, self.u[0], self.r[0], gradient, *axes)
            )
        if objective.scales.far and objective.unpenalised and not (objective.has_jacobian or context.space.rounds):
            curvature = yield from remeasured(context, self.u, r, curvature)
        held = integers & ~(largest_entries(information) > 0)
        if integers.any():
            curvature = holding(held := held | self._sharp(context, holding(held)))
        self.covariance = curvature.covariance * np.outer(~held, ~held)
        if (slopes := objective.likelihood.noise_slopes(self.r[0], J)) is not None:
            covariance = np.nan_to_num(self.covariance * objective.variance(self.r[0]))
            self.noise_variance = np.vecdot(slopes @ covariance, slopes)
        if curvature.undetermined.any():
            self.combinations = yield from determined_combinations(context, self.u[0], self.r[0], curvature)

    def _sharp(self, context: StepContext, relaxed: Curvature) -> Array:
        """Flags the integers that are beyond doubt. The others count as real numbers, so that their doubt is shared."""
        space = context.space
        variances = relaxed.covariance.diagonal() * context.objective.variance(self.r[0])
        return np.asarray(space.integer & (np.sqrt(variances) * space.slope(space.natural(self.u[0])) < _SHARP))

    def _jacobian(self, context: StepContext, r: Array, accurate: bool, J: Array | None) -> Steps[Array]:
        """A column whose points have failed would pass for a parameter with no effect, so it gets other tries."""
        size = differences.first_sizes(context.space, self.u)
        if self.descent is not None:
            size = self.descent.difference_sizes(context)
        if context.properties.linear.all() and not context.properties.noisy:
            size = np.where(context.space.log, size, _LONGER_IF_LINEAR * size / context.space.scales.narrowing)
            J = None if context.remaining >= differences.jacobian_evaluations(context.objective, accurate) else J
        if J is None:
            (J,) = yield from differences.jacobian(context, self.u, r, one_chain(1), size, accurate)
        for factor in _OTHER_STEPS:
            failed = np.flatnonzero(~np.isfinite(J.sum(axis=1)))
            if failed.size and context.remaining > 2 * failed.size:
                _, (J[failed],) = yield from differences.forward(
                    context, self.u, r, one_chain(1), factor * size, failed
                )
        if "formula" not in context.objective.info.description:  # A difference may have crossed a jump.
            J[context.properties.stepped(context.objective)] = 0
        return np.asarray(J)


def _descent_from(objective: Objective, u: Array) -> Descents:
    def make(u: Array, linear: Array) -> Descents:
        if objective.least_squares:
            termination = Termination(_COST_TOLERANCE, _STEP_TOLERANCE, iterations=_ITERATIONS)
            parts = Differences(central=True), Damped(_DAMPING), termination
            return MarquardtDescents.at(u, None, *parts, keeps_end=u.shape[1] == objective.space.n)
        return QuasiNewton.at(u, _BFGS_TOLERANCE, _BFGS_FIRST_STEP, accurate=True)

    return assembled(objective, make, u, np.zeros(objective.space.n, bool))


def _jacobian_error(context: StepContext, accurate: bool) -> float:
    if context.objective.has_jacobian:
        return _EXACT_ERROR
    if context.properties.linear.all() and accurate and not context.properties.noisy:  # Its steps are long.
        return _EXACT_ERROR
    return min(context.properties.difference_step * (1 if accurate else _FORWARD_ERROR), _MOST_ERROR)
