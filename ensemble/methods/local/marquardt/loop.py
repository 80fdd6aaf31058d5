"""Levenberg–Marquardt: minimise a misfit within a box, for many chains in one array.

Each iteration finds the Jacobian, and with it a quadratic model of the cost. It then tries ever more damped steps on
that model, until one lowers the cost. What the problem is, where the Jacobian comes from, how a step is damped and when
a chain ends are the parts of `front.py`.

A chain's bits do not depend on the others in its array, unless the model proves noisy. So starts may be batched in
any way.

With idle workers, an iteration takes the time of one model run. The Jacobian at a trial is evaluated along with the
trial. So are the shorter trials that would follow a failure, since their damping does not depend on how bad it was.

Reference: the chapter "Nonlinear Least-Squares Fitting" of the GNU Scientific Library's manual.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Self

import numpy as np

from ensemble.diagnostics import descent as diagnostics
from ensemble.engine.descents import ABANDONED, CONVERGED, DEGENERATE, FAILED, IN_ROUNDING, RUNNING, STALLED, Descents
from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.local.marquardt import ends
from ensemble.methods.local.marquardt.damping import Damped, next_damping
from ensemble.methods.local.marquardt.derivative_free import DerivativeFree, is_rough
from ensemble.methods.local.marquardt.front import TRIAL_TAKEN, Front, Iteration, Refinement
from ensemble.methods.local.marquardt.geodesic import Geodesic
from ensemble.methods.local.marquardt.jacobians import Differences
from ensemble.methods.local.marquardt.problems import Direct
from ensemble.methods.local.marquardt.restarts import LongerDifferences, LostSteps, Revival
from ensemble.methods.local.marquardt.termination import Termination
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import TINY, Array, every, rebuild, record, some

_SHORTER_AFTER_FAILURE = 3.0  # divides the length of the step, and doubles at each further failure
_SAME_PLACE = 1e-8  # of a parameter's size: over so short a move, a Jacobian keeps as many digits
_MOST_TRIALS = 10  # in one iteration, by when the step has shrunk by 1e18
_SHORTER_TRIALS = 0.25, 0.1, 0.04  # the rough chances that the first, the second and the third of them is wanted


def usual_refinements() -> list[Refinement]:
    return [Geodesic(), LongerDifferences(), LostSteps(), Revival()]


@record("marquardt.descents")
class MarquardtDescents(Descents):
    _: KW_ONLY
    front: Front | None  # None once every chain has ended
    refinements: list[Refinement]
    keeps_end: bool = False  # A lone chain keeps its front, for its `points`.
    has_begun: bool = False
    derivative_free: DerivativeFree | None = None  # once the model has proved too noisy for differences
    last_jacobian: Array | None = None  # kept likewise, if it is by central differences and was taken at the end

    @classmethod
    def at(
        cls,
        u: Array,
        problem: Direct | None = None,
        jacobian: Differences | None = None,
        step: Damped | None = None,
        termination: Termination | None = None,
        refinements: Sequence[Refinement] | None = None,
        keeps_end: bool = False,
    ) -> Self:
        problem = (problem or Direct()).for_chains(np.zeros(len(u), int))  # All begin alike.
        parts = problem, jacobian or Differences(), step or Damped(), termination or Termination()
        refinements = usual_refinements() if refinements is None else list(refinements)
        front = Front(np.arange(len(u)), *parts)
        return cls(**cls.first_fields(u), front=front, refinements=refinements, keeps_end=keeps_end)

    @property
    def points(self) -> Points | None:
        return self.front.at if self.front is not None and self.has_begun else None

    def take_jacobian(self) -> Array | None:
        J, self.last_jacobian = self.last_jacobian, None
        return J

    def difference_sizes(self, context: StepContext) -> Array:
        if self.front is None or not self.iterations[0]:
            return super().difference_sizes(context)
        return self.front.jacobian.sizes(context.space, self.u)

    def subset(self, rows: Array) -> Self:
        """The rows must be those of running chains."""
        assert self.front is not None
        part = rebuild(type(self), vars(self) | {"front": None})
        part = Descents.subset(part, rows)
        part.front = self.front.subset(self.front.chain.searchsorted(rows))
        part.front.chain = np.arange(len(rows))
        part.front.problem = part.front.problem.for_chains(rows)
        return part

    def evaluations_needed(self, context: StepContext) -> int:
        if self.front is None:
            return 0
        each = 0 if self.derivative_free else self.front.jacobian.evaluations(context)
        if not self.has_begun:
            each = min(each, self.front.problem.linear.size)
        return self.front.chain.size * (1 + each)

    def start_from(self, context: StepContext, known: Points) -> None:
        if self.front is not None and self.front.problem.can_start_from(known):
            self._begin(context, self.front, known)

    def step(self, context: StepContext) -> Steps[None]:
        front = self.front
        assert front is not None
        if self.has_begun:
            yield from self._iterate(context, front)
        else:
            at = yield from front.problem.start(context, self.u.copy(), front.chain, front.jacobian)
            self.start_cost = front.problem.cost_at(context.leading(None), self.u, at)
            self._begin(context, front, at)

    def _begin(self, context: StepContext, front: Front, at: Points) -> None:
        front.begin(context, at)
        self.has_begun = True
        self._move_on(front, np.isinf(at.cost) * np.int8(FAILED))

    def _iterate(self, context: StepContext, front: Front) -> Steps[None]:
        if self.derivative_free is None and is_rough(context, front.at):
            front.at, _ = yield from front.problem.verified(context, front.at, front.chain)
            if np.isinf(front.at.cost[0]):
                self._move_on(front, np.full(1, FAILED))
                return
            self.derivative_free = yield from DerivativeFree.begin(context, front)
            self.refinements = []
        if self.derivative_free is None:
            iteration = yield from self._by_derivatives(context, front)
            before = iteration.model.at.cost
        else:
            before = front.at.cost
            iteration = yield from self.derivative_free.iterate(context, front)

        self.iterations[front.chain] += 1
        count = int(self.iterations[front.chain[0]])
        status = front.termination.after_step(iteration.status, before, front.at.cost, count)
        iteration.status = status
        structure = context.properties.structure
        diagnostics.note_structure(context, iteration.model, count)
        if context.properties.structure > structure:
            self.disown_flat_ends()
        for refinement in self.refinements:
            if (steps := refinement.after_tests(context, front, iteration)) is not None:
                self._restart(front, iteration, (yield from steps))
        if some(iteration.status):
            yield from self._conclude(context, front, iteration)
            if self.keeps_end and front.jacobian.central and every(iteration.status):
                is_there = every(np.abs(front.at.u - iteration.model.at.u) <= _SAME_PLACE * iteration.model.size)
                self.last_jacobian = iteration.J if is_there or self.derivative_free else None
        self._move_on(front, iteration.status)

    def _by_derivatives(self, context: StepContext, front: Front) -> Steps[Iteration]:
        for refinement in self.refinements:
            context = refinement.viewed(context)
        size = front.jacobian.sizes(context.space, front.at.u)
        front.at, J = yield from front.problem.jacobian(context, front.at, front.chain, front.jacobian, size)
        iteration = Iteration(J, front.model(context, J, size), context.remaining)
        yield from self._step_downhill(context, front, iteration)
        for refinement in self.refinements:
            yield from refinement.after_step(context, front, iteration) or ()
        return iteration

    def _step_downhill(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[None]:
        model = plain = iteration.model
        for refinement in self.refinements:
            model = refinement.model_for_step(context, model)
        z = front.step.solve(context.space, model, front.step.mu)
        predicted = model.reduction(z)
        # No step gains less than this one. So the greatest reduction is needed only if that would end a chain.
        most = predicted.copy() if model is plain else plain.reduction(z).clip(0)
        status = front.termination.before_step(plain, most)
        if some(may_end := status != RUNNING):
            most[may_end] = plain.chosen(may_end).greatest_reduction()
            status = front.termination.before_step(plain, most)
        status[np.isinf(front.at.cost)] = FAILED
        iteration.stepped = flags = status == RUNNING
        if every(flags):
            status = yield from self._find_steps(context, front, model, z, predicted)
        elif some(flags):
            status[flags] = yield from self._find_steps_for(flags, context, front, model, z[flags], predicted[flags])
        iteration.status = status

    def _find_steps(
        self, context: StepContext, front: Front, model: Quadratic, z: Array, predicted: Array, failures: int = 0
    ) -> Steps[Array]:
        """Tries `z`, and then ever shorter steps, until each chain has a lower cost. One with none has converged."""
        shorter = _SHORTER_AFTER_FAILURE * 2**failures
        if context.speculative is not None:
            _speculate_shorter_trials(context, front, model, z, shorter)
        trial = yield from front.tried(context, front.moved(context, model, z))
        for refinement in self.refinements:
            if (steps := refinement.bettered(context, front, model, z, trial, predicted)) is not None:
                trial = yield from steps
        better = trial.cost < front.at.cost
        converged = front.termination.has_converged(model, z, front.step.mu, trial, predicted)
        # At a minimum, rounding can make the prediction zero or less.
        front.step.learn(model, z, (front.at.cost - trial.cost) / np.maximum(predicted, TINY), shorter)
        front.accept(trial, better)
        if every(better):
            return converged * np.int8(CONVERGED)
        status = (converged | ~better) * np.int8(CONVERGED)
        if failures + 1 < _MOST_TRIALS and some(again := ~(better | converged)):
            status[again] = yield from self._find_steps_for(again, context, front, model, None, None, failures + 1)
        return status

    def _find_steps_for(
        self,
        flags: Array,
        context: StepContext,
        front: Front,
        model: Quadratic,
        z: Array | None,
        predicted: Array | None,
        failures: int = 0,
    ) -> Steps[Array]:
        part = front.chosen(flags)
        model = model.chosen(flags)
        if z is None or predicted is None:
            z = part.step.solve(context.space, model, part.step.mu)
            predicted = model.reduction(z)
        status = yield from self._find_steps(context, part, model, z, predicted, failures)
        front.at = front.at.with_chosen(flags, part.at)
        front.step = front.step.with_chosen(flags, part.step)
        return status

    def _restart(self, front: Front, iteration: Iteration, flags: Array) -> None:
        if some(flags):
            iteration.status[flags] = RUNNING
            front.restart(flags)
            for refinement in self.refinements:
                refinement.restart()

    def _conclude(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[None]:
        """Some chains have ended. An end that may be reported must be a point that the model was run at."""
        if context.window is not None:
            return
        kept = (iteration.status != RUNNING) & (iteration.status != ABANDONED)
        if some(kept):
            refuted = np.zeros(len(kept), bool)
            at, refuted[kept] = yield from front.problem.verified(context, front.at.chosen(kept), front.chain[kept])
            front.at = front.at.with_chosen(kept, at)
            self._restart(front, iteration, refuted & (iteration.status == CONVERGED))
            iteration.status[np.isinf(front.at.cost)] = FAILED
        ended = (iteration.status != RUNNING) & (iteration.status != FAILED) & (iteration.status != IN_ROUNDING)
        if not some(ended):
            return
        at = front.at.chosen(ended)
        model = iteration.model.chosen(ended)
        status = iteration.status[ended]
        stopped = (status == CONVERGED) & iteration.stepped[ended]
        if some(stopped):
            status[stopped & diagnostics.is_on_slope(model, at.cost, front.termination.cost)] = STALLED
        found = diagnostics.degeneracy(context, model, at)
        status[found.is_degenerate] = DEGENERATE
        iteration.status[ended] = status
        front.at.cost[ended] += found.rounding
        chain = front.chain[ended]
        self.cost_noise[chain] = model.cost_noise
        self.flat[chain] = found.is_flat
        ends.describe(self, chain, context, model, at, front.problem.linear)

    def _move_on(self, front: Front, status: Array) -> None:
        self.u[front.chain] = front.at.u
        self.cost[front.chain] = front.at.cost
        if some(status):
            self.status[front.chain] = status
            if not every(status):
                self.front = front.chosen(status == RUNNING)
            elif not self.keeps_end:
                self.front = None  # It is large, and need not travel back.
                self.refinements = []
                self.derivative_free = None


def _speculate_shorter_trials(context: StepContext, front: Front, model: Quadratic, z: Array, shorter: float) -> None:
    mu = front.step.mu
    for chance in _SHORTER_TRIALS:
        mu = next_damping(mu, np.zeros(len(mu)), model.curvature(z), shorter)
        z = front.step.solve(context.space, model, mu)
        u = front.moved(context, model, z)
        context.speculate(chance, front.problem.trial(context, u, front.at, front.chain))
        front.speculate_jacobian(context, chance * TRIAL_TAKEN, u)
        shorter *= 2
