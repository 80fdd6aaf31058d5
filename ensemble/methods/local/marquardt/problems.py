"""The problem as a descent sees it. This one is the model's own, and `projection.py` transforms it."""

import numpy as np

from ensemble.methods.local.marquardt.jacobians import Differences
from ensemble.numerics import differences
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.points import Points, evaluated
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import Array, record

START_WORKS = 0.95  # a rough chance, which only orders the points in the workers' queue


@record("marquardt.direct")
class Direct:
    """`chain` holds the rows of the descents that the points are charged to."""

    @property
    def linear(self) -> Array:
        """The coordinates that are solved for at each point."""
        return np.empty(0, int)

    def for_chains(self, rows: Array) -> "Direct":
        """For some of the descents, which are then numbered from zero."""
        return self

    def start(self, context: StepContext, u: Array, chain: Array, source: Differences) -> Steps[Points]:
        if context.speculative is not None:
            unknown = Points(u, u[:, :0], u[:, 0])  # The points of a request do not depend on the residuals.
            context.speculate(
                START_WORKS, source.whole(context, unknown, chain, differences.first_sizes(context.space, u))
            )
        return evaluated(context, u, chain)

    def cost_at(self, context: StepContext, u: Array, start: Points) -> Array | None:
        """At the points that have led to this `start`, unless it has run the model at them."""
        return None

    def can_start_from(self, known: Points) -> bool:
        return type(known) is Points

    def trial(self, context: StepContext, u: Array, near: Points, chain: Array) -> Steps[Points]:
        """`near` holds the points that the chains are at."""
        return evaluated(context, u, chain)

    def jacobian(
        self, context: StepContext, at: Points, chain: Array, source: Differences, size: Array
    ) -> Steps[tuple[Points, Array]]:
        """The points too, as they are known afterwards."""
        return at, (yield from source.whole(context, at, chain, size))

    def speculate_jacobian(
        self, context: StepContext, chance: float, u: Array, near: Points, chain: Array, source: Differences
    ) -> None:
        """That which would follow a trial at `u`."""
        u = context.space.snap(u)
        context.speculate(
            chance, source.whole(context, Points(u, near.r, near.cost), chain, source.sizes(context.space, u))
        )

    def release(self, context: StepContext, model: Quadratic) -> None:
        """Lifts the damping and the limits of any coordinates that are solved for."""

    def moved(self, context: StepContext, model: Quadratic, at: Points, z: Array) -> Array:
        """Where a step leads."""
        return context.space.clip(at.u + z / nonzero(model.norms))

    def unsolved(self, trial: Points, near: Points) -> Points:
        """Points that the model was merely run at, in the form of its trials."""
        return trial

    def solved_again(self, context: StepContext, at: Points, chain: Array) -> Steps[Points]:
        """The same, with the `linear` coordinates solved for."""
        yield from ()
        return at

    def solves(self, at: Points) -> bool:
        """Whether it still solves for any."""
        return False

    def verified(self, context: StepContext, at: Points, chain: Array) -> Steps[tuple[Points, Array]]:
        """With the model's own residuals in place of any predicted ones; and flags where those were wrong."""
        yield from ()
        return at, np.zeros(len(chain), bool)
