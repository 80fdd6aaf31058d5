"""The chains that are still running, with the parts that they descend by."""

from dataclasses import field

import numpy as np

from ensemble.methods.local.marquardt.damping import Damped
from ensemble.methods.local.marquardt.jacobians import Differences
from ensemble.methods.local.marquardt.problems import Direct
from ensemble.methods.local.marquardt.termination import Termination
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.numerics.reweighting import model_of_cost
from ensemble.records import Array, ByChain, every, record, some

TRIAL_TAKEN = 0.7  # a rough chance, which only orders the points in the workers' queue


@record("marquardt.front")
class Front(ByChain):
    """A chain that ends is dropped from it, so its parts work on whole arrays."""

    chain: Array  # the rows of the descents
    problem: Direct
    jacobian: Differences
    step: Damped
    termination: Termination
    at: Points = field(init=False)

    def begin(self, context: StepContext, at: Points) -> None:
        self.at = at
        self.jacobian.begin(context.space, at.u)
        self.step.begin(at.u)

    def model(self, context: StepContext, J: Array, size: Array) -> Quadratic:
        """Of the cost, where the chains are."""
        model = model_of_cost(context, self.at, J, size, exact=self.jacobian.central)
        self.jacobian.learn(context, model)
        self.step.limit(context.space, model, self.jacobian.least_size)
        self.problem.release(context, model)
        return model

    def moved(self, context: StepContext, model: Quadratic, z: Array) -> Array:
        return self.step.landed(context.space, model, z, self.problem.moved(context, model, self.at, z))

    def tried(self, context: StepContext, u: Array) -> Steps[Points]:
        """Idle workers take the Jacobian there meanwhile."""
        self.speculate_jacobian(context, TRIAL_TAKEN, u)
        return self.problem.trial(context, u, self.at, self.chain)

    def speculate_jacobian(self, context: StepContext, chance: float, u: Array) -> None:
        if context.speculative is not None:
            self.problem.speculate_jacobian(context, chance, u, self.at, self.chain, self.jacobian)

    def accept(self, trial: Points, flags: Array) -> None:
        self.at = better_of(self.at, trial, flags)

    def restart(self, flags: Array) -> None:
        self.step.restart(flags)
        self.termination.restart(flags)


def better_of(old: Points, new: Points, flags: Array) -> Points:
    """The new ones where they are flagged."""
    if every(flags):
        return new
    return new.with_chosen(~flags, old.chosen(~flags)) if some(flags) else old


def at_once(flags: Array) -> Steps[Array]:
    """For a refinement that has its answer with no model run."""
    yield from ()
    return flags


class Iteration:
    """What has come of one, so far. Its arrays have a row for each chain of the front.

    Attributes:
        J: Of the vector that the methods carry.
        model: At the points where it began.
        status: It becomes the chains' own only at its end, since an iteration may be cut off.
        stepped: Flags the chains for which a step was looked for.
        remaining: The evaluations that were left after its Jacobian.
    """

    def __init__(self, J: Array, model: Quadratic, remaining: int) -> None:
        self.J = J
        self.model = model
        self.remaining = remaining
        self.status = np.zeros(len(J), np.int8)
        self.stepped = self.status == 0


@record("marquardt.refinement")
class Refinement:
    """Something more that is done in each iteration. A descent is given those that it is to have."""

    def viewed(self, context: StepContext) -> StepContext:
        """In which the Jacobian and the step are found."""
        return context

    def model_for_step(self, context: StepContext, model: Quadratic) -> Quadratic:
        return model

    def bettered(
        self, context: StepContext, front: Front, model: Quadratic, z: Array, trial: Points, predicted: Array
    ) -> Steps[Points] | None:
        """In the place of a trial, if it has anything to try."""
        return None

    def after_step(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[None] | None:
        """Before the iteration's gain is judged."""
        return None

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        """Returns flags on the chains that are to go on as if newly begun, even if they had ended."""
        return None

    def restart(self) -> None:
        pass
