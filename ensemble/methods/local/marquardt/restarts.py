"""What lets a descent go on from a place that only seems to be a minimum."""

import numpy as np

from ensemble.diagnostics import descent as diagnostics
from ensemble.engine.descents import ABANDONED, CONVERGED, FAILED
from ensemble.methods.local.marquardt.damping import LANDING
from ensemble.methods.local.marquardt.front import Front, Iteration, Refinement, at_once, better_of
from ensemble.numerics import draws, noise
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.quadratic import Quadratic
from ensemble.problem.space import Space
from ensemble.records import Array, record, some

_LOST = 1e5  # times the size that a difference step had: with one so much too short, a column has hardly a digit
_MOST_REVIVALS = 5  # tuned: the places tried for a term whose amplitude is zero
_PLACES = 256  # among which those are chosen
_REVIVED = 1e-6  # the share of the cost that such a term must gain, to be more than rounding
_TURNS = np.outer([2 * np.pi, 360], [0.5, 1, 2]).ravel()  # Half a turn is the period of an axis, or of a cos².
_ROUNDED = 0.02  # of a turn, as in bounds of ±3.2
_SHARES_OF_STEP = 1.0, 0.2, 0.04  # that are tried if it is of several turns, since its valley is curved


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

    So a step that such a box has held back is tried again without it, and whole turns are then taken off. On a far
    axis there may be hundreds. At an end, that step is undamped. It is kept only if the cost is lower, so a box that
    merely looks like a turn costs a few trials, and can do no harm.
    """

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        (presses,) = front.step.presses
        has_ended = iteration.status[0] == CONVERGED
        if not (some(presses) or has_ended) or iteration.status[0] == FAILED:
            return None
        turns = _turns(context.space)
        turns[front.problem.linear] = 0
        if not some(turns if has_ended else turns * presses * (presses < LANDING)):
            return None
        return self._go_round(context, front, iteration.model, turns, front.step.mu * (not has_ended))

    def _go_round(self, context: StepContext, front: Front, model: Quadratic, turns: Array, mu: Array) -> Steps[Array]:
        space = context.space
        is_phase = turns > 0
        limits = np.where(is_phase, -np.inf, model.low), np.where(is_phase, np.inf, model.high)
        z = model.step(front.step.diagonal(space, model, mu), *limits)
        for share in _SHARES_OF_STEP:
            free = model.at.u + share * z / nonzero(model.norms)
            is_outside = is_phase & (free != space.clip(free))
            if not (some(is_outside) and _can_afford(context, front, 1)):
                break
            wrapped = space.low + (free - space.low) % nonzero(turns)
            u = np.where(is_outside, wrapped, front.problem.moved(context, model, model.at, share * z))
            trial = yield from front.tried(context, space.clip(u))
            if trial.cost[0] < front.at.cost[0]:
                front.at = trial
                front.step.presses[is_outside] = 0
                return np.ones(1, bool)
            if not some(is_phase & (np.abs(free - model.at.u) > turns)):
                break
        return np.zeros(1, bool)


def _can_afford(context: StepContext, front: Front, trials: int) -> bool:
    """Enough must be left to end."""
    return context.remaining >= 2 * trials * (1 + front.problem.linear.size)


def _turns(space: Space) -> Array:
    """The turn that each box spans, or zero."""
    is_spanned = (np.abs(space.width[:, None] / _TURNS - 1) < _ROUNDED) & ~space.log[:, None]
    return np.asarray(is_spanned @ _TURNS)
