"""What lets a descent go on from a place that only seems to be a minimum."""

import numpy as np

from ensemble.diagnostics import descent as diagnostics
from ensemble.engine.descents import ABANDONED, CONVERGED, FAILED
from ensemble.methods.local.marquardt.damping import LANDING
from ensemble.methods.local.marquardt.front import Front, Iteration, Refinement, at_once, better_of
from ensemble.numerics import draws, noise
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.problem.space import Space
from ensemble.records import Array, record, some

_LOST = 1e5  # times the size that a difference step had: with one so much too short, a column has hardly a digit
_MOST_REVIVALS = 5  # tuned: the places tried for a term whose amplitude is zero
_PLACES = 256  # among which those are chosen
_REVIVED = 1e-6  # the share of the cost that such a term must gain, to be more than rounding
_TURNS = np.outer([2 * np.pi, 360], [0.5, 1, 2]).ravel()  # Half a turn is the period of an axis, or of a cos².
_ROUNDED = 0.02  # of a turn, as in bounds of ±3.2
# Both are tuned, and are shares of the box of an angle.
_NEAR = 0.1  # the bound that holds it back
_INSIDE = 0.01  # the other bound


@record("marquardt.longer-differences")
class LongerDifferences(Refinement):
    """When a chain stalls, the model's noise is measured. If that calls for longer steps, all the chains go on."""

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        status = iteration.status
        if not some(status) or context.objective.has_jacobian or context.window is not None:
            return None
        is_due = front.at.cost < context.properties.remeasure_below
        if not some(is_due) or context.remaining < noise.MOST_EVALUATIONS:
            return None
        model = iteration.model
        stopped = (status == CONVERGED) & iteration.stepped
        stalled = stopped & (front.at.cost >= model.at.cost)
        if some(stopped):
            stalled |= stopped & diagnostics.is_on_slope(model, front.at.cost, front.termination.cost)
        # Output that is rounded coarsely gives columns of zero, and so a false convergence.
        stalled |= (status == ABANDONED) | (~iteration.stepped & (model.norms == 0).any(axis=1))
        stalled |= stopped & some(context.properties.never_sloped)
        if not some(stalled & is_due):
            return None
        lowest = np.arange(len(status)) == np.where(stalled, front.at.cost, np.inf).argmin()
        return self._measure(context, front, iteration, lowest)

    def _measure(self, context: StepContext, front: Front, iteration: Iteration, flag: Array) -> Steps[Array]:
        chain = front.chain[flag]
        at, _ = yield from front.problem.verified(context, front.at.chosen(flag), chain)
        front.at = front.at.with_chosen(flag, at)
        (size,) = front.jacobian.sizes(context.space, front.at.u)[flag]
        flat = context.properties.never_sloped[context.space.columns]
        size = size * flat if some(flat) else size  # The slopes of the others would hide that these are a staircase.
        cost = float(at.cost[0])
        has_grown = cost < np.inf and (yield from noise.measure_noise(context, at.u[0], at.r[0], cost, chain[0], size))
        return np.asarray((iteration.status != FAILED) & has_grown)


@record("marquardt.lost-steps")
class LostSteps(Refinement):
    """A first difference step follows from the value alone. If that is zero to rounding, the step is lost in it."""

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        if not some(iteration.status) or context.objective.has_jacobian:
            return None
        is_lost = front.jacobian.sizes(context.space, iteration.model.at.u) > _LOST * iteration.model.size
        is_lost[:, front.problem.linear] = False
        goes_on = (iteration.status == CONVERGED) & is_lost.any(axis=1)
        return at_once(goes_on) if some(goes_on) else None


@record("marquardt.revival")
class Revival(Refinement):
    """A term whose amplitude is zero may as well be anywhere, so other places are tried."""

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        if not (some(iteration.status) and front.problem.solves(front.at)):
            return None
        linear = front.problem.linear
        no_effect = iteration.model.norms == 0
        no_effect[:, linear] = False
        if not some(no_effect):
            return None
        wanted = (iteration.status == CONVERGED) & (front.at.u[:, linear] == 0).any(axis=1) & no_effect.any(axis=1)
        return self._try_places(context, front, wanted, no_effect)

    def _try_places(self, context: StepContext, front: Front, wanted: Array, no_effect: Array) -> Steps[Array]:
        gained = np.zeros(len(wanted), bool)
        places = draws.uniform(context.objective, np.random.default_rng(0), _PLACES)
        for choice in (_PLACES * draws.by_point(front.at.u, _MOST_REVIVALS)).astype(int).T:
            flags = wanted & ~gained
            k = int(np.count_nonzero(flags))
            if not k or not _can_afford(context, front, k):
                break
            part = front.chosen(flags)
            u = np.where(no_effect[flags], places[choice[flags]], part.at.u)
            trial = yield from part.tried(context, u)
            gained[flags] = trial.cost < (1 - _REVIVED) * part.at.cost
            front.at = front.at.with_chosen(flags, better_of(part.at, trial, gained[flags]))
        return gained


@record("marquardt.going-round")
class GoingRound(Refinement):
    """For a lone chain. The box of a phase is usually one turn, and its two ends are the same point.

    So when a step is held back by a bound of such a box, the parameter is tried just inside the other bound. It stays
    there only if the cost is lower, so a box that merely looks like a turn costs a trial or two, and can do no harm.
    """

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        (presses,) = front.step.presses
        if not some(presses) or iteration.status[0] == FAILED:
            return None
        is_held_back = (presses > 0) & (presses < LANDING) & _spans_turns(context.space)
        is_held_back[front.problem.linear] = False
        return self._go_round(context, front, np.flatnonzero(is_held_back))

    def _go_round(self, context: StepContext, front: Front, columns: Array) -> Steps[Array]:
        space = context.space
        has_gone = np.zeros(1, bool)
        for j in columns:
            place = (front.at.u[0, j] - space.low[j]) / space.width[j]
            if _NEAR < place < 1 - _NEAR or not _can_afford(context, front, 1):
                continue
            u = front.at.u.copy()
            u[0, j] = space.low[j] + space.width[j] * (_INSIDE if place > _NEAR else 1 - _INSIDE)
            trial = yield from front.tried(context, u)
            gained = trial.cost < front.at.cost
            front.accept(trial, gained)
            front.step.presses[gained, j] = 0
            has_gone |= gained
        return has_gone


def _can_afford(context: StepContext, front: Front, trials: int) -> bool:
    """Enough must be left to end."""
    return context.remaining >= 2 * trials * (1 + front.problem.linear.size)


def _spans_turns(space: Space) -> Array:
    return np.asarray((np.abs(space.width[:, None] / _TURNS - 1) < _ROUNDED).any(axis=1) & ~space.log)
