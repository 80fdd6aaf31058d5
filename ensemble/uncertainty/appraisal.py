"""The errors of the best point.

For a smooth model they come from its Jacobian (`covariance.py`), which is then put to a test over a standard error
(`diagnostics/smoothness.py`). For a noisy one, and for one that the test finds noisy, they come from a regression
(`through_noise.py`). Those of a plain cost come from its Hessian (`hessian.py`).
"""

from dataclasses import KW_ONLY

import numpy as np

from ensemble.diagnostics import findings, minimum, smoothness
from ensemble.diagnostics.descent import LOST_IN_NOISE, TIED
from ensemble.engine import noisy_end
from ensemble.engine.descents import DEGENERATE, RUNNING
from ensemble.engine.protocol import Ask, Closing, StepContext, Steps
from ensemble.numerics import differences, noise, penalty_weight
from ensemble.numerics.evaluation import amended, one_chain
from ensemble.numerics.linear_algebra import largest_entries
from ensemble.numerics.points import Points
from ensemble.records import Array, record
from ensemble.uncertainty.covariance import Curvature, curvature_of
from ensemble.uncertainty.hessian import hessian_of
from ensemble.uncertainty.identifiability import determined_combinations
from ensemble.uncertainty.principal_axes import remeasured
from ensemble.uncertainty.through_noise import ThroughNoise

_OTHER_STEPS = 1.3, 0.7, 1.7  # times the usual one
_LONGER_IF_LINEAR = 1e4  # A linear model has no truncation error, so its steps may be far clear of rounding.
_SHARP = 0.3  # the standard error of an integer; below it, the next whole number is over three errors away
# The relative error of a Jacobian, tuned on models whose redundancy is known.
_EXACT_ERROR = 1e-10  # if it is the model's own
_REGRESSION_ERROR = 1e-7  # What its noise hides has been made zero.
_FORWARD_ERROR = 30  # times the difference step; for central differences it is the step itself
_MOST_ERROR = 1e-3  # beyond which most real models would seem redundant


@record("appraisal")
class Appraisal(Closing):
    r: Array  # at `u`
    _: KW_ONLY
    may_move: bool = False  # to the minimum of a regression
    draws: Array | None = None  # of the model's noise, if that came to light only in the test
    as_smooth: Points | None = None  # the best point until then
    through_noise: ThroughNoise | None = None

    def _conclude(self, context: StepContext, J: Array | None) -> Steps[None]:
        """`J` is by central differences, if that is at hand. If the model is noisy, more steps must follow."""
        objective = context.objective
        draws = self.draws
        if draws is None:
            draws = yield from noisy_end.draws_at(context, self.u[0], self.r[0], float(self.cost[0]), J)
        can_difference = J is not None or context.remaining >= differences.jacobian_evaluations(objective, False)
        if noisy_end.matters(context, self.r[0]):
            if draws is not None and can_difference and not context.space.integer.all():
                r, J = yield from self._slopes(context, False, J)
                yield from noisy_end.look_for_chance(context, self.u[0])
                self.through_noise = ThroughNoise.at(context, self.u[0], r[0], J, draws, self.may_move)
                return
        elif objective.least_squares and can_difference:
            accurate = J is not None or context.remaining >= differences.jacobian_evaluations(objective, True)
            r, J = yield from self._slopes(context, accurate, J)
            if not (yield from self._find_smooth_errors(context, r, J, _jacobian_error(context, accurate))):
                self.covariance = self.combinations = None
                self.as_smooth = self.as_smooth or Points(self.u, self.r, self.cost)
                return
        elif objective.has_errors and not objective.least_squares:
            yield from self._find_errors_of_cost(context)
        if context.properties.stochastic:
            yield from self._run_afresh(context, self.u[0])
        self.finished = True

    def _find_errors_of_cost(self, context: StepContext) -> Steps[None]:
        objective = context.objective
        properties = context.properties
        if context.remaining < differences.evaluations_for_errors(objective):
            return
        if objective.constraints is not None and properties.penalty is not None:
            (g,), _ = yield Ask(self.u, one_chain(1), penalty=properties.raw_penalty)
            self.active = objective.feasibility.active(self.u[0], g, properties.penalty.scales)
        found = yield from hessian_of(
            context, self.u[0], objective.errordef, properties.noise_in_residuals, self.active
        )
        self.covariance = curvature_of(found.rows.T.copy(), _EXACT_ERROR, found.normals).covariance

    def _find_smooth_errors(self, context: StepContext, r: Array, J: Array, error: float) -> Steps[bool]:
        """False if the model proves too noisy for them."""
        objective = context.objective
        u = self.u[0]
        curvature = yield from self._find_covariance(context, r, J.copy(), error)
        is_extreme = noise.may_lie_in_rounding(context, u)
        is_known = objective.has_jacobian or self.draws is not None or not (is_extreme or noise.may_be_noisy(objective))
        if is_known or context.remaining < 2:
            return True
        if (yield from self._is_staircase(context, J)):
            return False
        scatter = float(np.sqrt(np.fmax(objective.variance(self.r[0]), 0)))
        found = yield from smoothness.roughness(context, u, self.r[0], J[:, : self.r.size], curvature.root, scatter)
        if is_extreme and smoothness.is_decisive(context, self.r[0], found.draws):
            self.codes += (findings.ROUNDING.code,)
            self.covariance = self.combinations = None
        elif found.draws is not None and noise.may_be_noisy(objective) and not smoothness.is_step(found.draws):
            noise.note_noise(context, self.r[0], float(self.cost[0]), found.draws)
            self.draws = found.draws
            return not noisy_end.matters(context, self.r[0])
        elif not found.is_as_foretold and context.remaining >= 2 * len(J):
            steps = differences.without_jumps(context, self.u, r, self._sizes(context), J)
            J = yield from amended(steps, lambda ask: ask._replace(penalty=context.properties.raw_penalty))
            yield from self._find_covariance(context, r, J, error)
        return True

    def _is_staircase(self, context: StepContext, J: Array) -> Steps[bool]:
        """In the parameters that have no slope. If so, its steps are noted as noise."""
        objective = context.objective
        is_flat = ~J.any(axis=1) & ~context.space.integer
        is_unknown = noise.may_be_noisy(objective) and objective.unpenalised and not context.properties.noise
        if not (is_flat.any() and is_unknown and context.remaining >= noise.MOST_EVALUATIONS):
            return False
        size = differences.first_sizes(context.space, self.u[0]) * is_flat
        return (yield from noise.measure_noise(context, self.u[0], self.r[0], float(self.cost[0]), 0, size))

    def _go_through_noise(self, context: StepContext, through: ThroughNoise) -> Steps[None]:
        if not through.done and context.remaining > through.evaluations:
            yield from through.step(context)
            return
        # A point that is lower than luck can explain stands. If a model is smooth between jumps, none is by luck.
        before = Points(self.u, self.r, self.cost + noisy_end.most_luck(context, self.r[0]))
        if self.as_smooth and not context.properties.stochastic and self.as_smooth.cost[0] < before.cost[0]:
            before = self.as_smooth
        yield from self._run_afresh(context, through.u)
        if before.cost[0] < self.cost[0] and context.remaining:
            through.added = through.added + (before.u - self.u).T @ (before.u - self.u)
            yield from self._run_afresh(context, before.u[0])
        if through.J is not None and through.is_at_minimum and not through.may_see_more:
            r = np.append(self.r, through.r[self.r.size :])[None]
            curvature = yield from self._find_covariance(context, r, through.J, _REGRESSION_ERROR)
            assert isinstance(self.covariance, np.ndarray)
            self.covariance += (self.covariance != 0) * through.added / context.objective.variance(self.r[0])
            self.codes = ()
            if self._may_be_sliding(context, curvature):
                self.ending = DEGENERATE
            elif not curvature.undetermined.any():  # The regression knows better than the descent how that has ended.
                self.codes = (findings.AT_MINIMUM.code,)
                self.ending = RUNNING
        elif through.J is not None and not through.is_at_minimum:
            self.codes = (findings.IN_NOISE.code,)
        self.finished = True

    def _may_be_sliding(self, context: StepContext, curvature: Curvature) -> bool:
        """Toward a limit, along a valley whose last slope the noise would hide. That needs a parameter with no box."""
        variances = curvature.covariance.diagonal()
        errors = np.sqrt(variances * context.objective.variance(self.r[0]))
        is_loose = (errors > LOST_IN_NOISE * context.space.span(self.u[0])) & (variances * curvature.norms**2 > TIED)
        return bool(((is_loose | curvature.undetermined) & ~context.space.bounded & ~context.space.integer).any())

    def _run_afresh(self, context: StepContext, u: Array) -> Steps[None]:
        """The best point so far had the luckiest noise. That of a stochastic model is averaged."""
        if context.remaining:
            repeats = min(noisy_end.repeats(context, self.r[0]), context.remaining)
            yield from self._go_to(context, u, repeats)

    def _go_to(self, context: StepContext, u: Array, repeats: int = 0) -> Steps[None]:
        """It takes the place of the best point, whatever its cost."""
        u = u[None].copy()
        r, cost = yield Ask(u, one_chain(1), penalty=context.properties.raw_penalty, anew=True, repeats=repeats)
        if np.isfinite(cost[0]):
            self.u = u
            self.r = r[:, : self.r.shape[1]]
            self.cost = cost

    def _slopes(self, context: StepContext, accurate: bool, J: Array | None) -> Steps[tuple[Array, Array]]:
        """The residuals and their Jacobian, with the values of any constraints last, which give their normals."""
        raw = context.properties.raw_penalty
        r = self.r
        has_integers = context.space.integer.any()
        if not context.objective.unpenalised or has_integers:
            r, _ = yield Ask(self.u, one_chain(1), penalty=raw)
            self.r = r[:, : self.r.shape[1]] if has_integers else self.r
        return r, (yield from amended(self._jacobian(context, r, accurate, J), lambda ask: ask._replace(penalty=raw)))

    def _find_covariance(self, context: StepContext, r: Array, J: Array, error: float) -> Steps[Curvature]:
        """From the `_slopes`, whose relative error is about `error`."""
        objective = context.objective
        penalty = context.properties.penalty
        integers = context.space.integer
        is_smooth = self.through_noise is None
        (z,), (weighted,) = objective.likelihood.scoring(r, J[None])
        gradient = np.nan_to_num(weighted @ z) * ~integers
        normals = J[:, :0]
        if objective.constraints is not None and penalty is not None:
            first = r.shape[1] - objective.constraints.size
            if objective.scales.odd or penalty_weight.dwarfs(penalty, self.cost[0]):
                penalty = penalty_weight.weighed(objective, self.u, r, J[None], self.cost[0], penalty)
            self.active = objective.feasibility.active(self.u[0], r[0, first:], penalty.scales)
            if self.through_noise is not None:
                self.active |= self.through_noise.is_held
            normals = J[:, first:][:, self.active]
        _, (information,) = objective.likelihood.information(self.r, J[None, :, : self.r.shape[1]])

        def holding(held: Array) -> Curvature:
            fixed = np.hstack([np.nan_to_num(normals), np.eye(len(J))[:, held]])
            return curvature_of(information.copy() if integers.any() else information, error, fixed)

        curvature = holding(integers)
        if objective.unpenalised and objective.loss is None:
            axes = curvature.norms, curvature.root, curvature.undetermined
            self.codes = tuple(
                finding.code for finding in minimum.assess(context, self.u[0], self.r[0], gradient, *axes)
            )
        is_differenced = is_smooth and not (objective.has_jacobian or context.space.rounds)
        if objective.scales.far and objective.unpenalised and is_differenced:
            curvature = yield from remeasured(context, self.u, r, curvature)
        held = integers & ~(largest_entries(information) > 0)
        if integers.any():
            curvature = holding(held := held | self._sharp(context, holding(held)))
        self.covariance = curvature.covariance * np.outer(~held, ~held)
        if (slopes := objective.likelihood.noise_slopes(self.r[0], J)) is not None:
            covariance = np.nan_to_num(self.covariance * objective.variance(self.r[0]))
            self.noise_variance = np.vecdot(slopes @ covariance, slopes)
        self.combinations = None
        if curvature.undetermined.any() and is_smooth:
            self.combinations = yield from determined_combinations(context, self.u[0], self.r[0], curvature)
        return curvature

    def _sizes(self, context: StepContext) -> Array:
        return differences.first_sizes(context.space, self.u)

    def _sharp(self, context: StepContext, relaxed: Curvature) -> Array:
        """Flags the integers that are beyond doubt. The others count as real numbers, so that their doubt is shared."""
        space = context.space
        variances = relaxed.covariance.diagonal() * context.objective.variance(self.r[0])
        return np.asarray(space.integer & (np.sqrt(variances) * space.slope(space.natural(self.u[0])) < _SHARP))

    def _jacobian(self, context: StepContext, r: Array, accurate: bool, J: Array | None) -> Steps[Array]:
        """A column whose points have failed would pass for a parameter with no effect, so it gets other tries."""
        size = self._sizes(context)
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


def _jacobian_error(context: StepContext, accurate: bool) -> float:
    if context.objective.has_jacobian:
        return _EXACT_ERROR
    if context.properties.linear.all() and accurate and not context.properties.noisy:  # Its steps are long.
        return _EXACT_ERROR
    return min(context.properties.difference_step * (1 if accurate else _FORWARD_ERROR), _MOST_ERROR)
