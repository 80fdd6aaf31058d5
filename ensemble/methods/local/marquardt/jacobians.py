"""Where the Jacobian comes from: the model's own derivatives if it has any, and otherwise differences.

Each Jacobian tells how long the next difference steps must be to show above rounding.
"""

from dataclasses import field

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.problem.space import Space
from ensemble.records import Array, ByChain, record


@record("marquardt.differences")
class Differences(ByChain):
    central: bool = False
    least_size: Array = field(init=False)

    def begin(self, space: Space, u: Array) -> None:
        self.least_size = np.where(u == 0, differences.first_sizes(space, u), 0.0)
        if space.scales.far:  # Until a Jacobian has shown their effect, the usual steps are the safer.
            self.least_size = np.maximum(self.least_size, differences.magnitudes(space, u))

    def sizes(self, space: Space, u: Array) -> Array:
        return differences.sizes(space, u, self.least_size)

    def whole(self, context: StepContext, at: Points, chain: Array, size: Array) -> Steps[Array]:
        return differences.jacobian(context, at.u, at.r, chain, size, self.central)

    def evaluations(self, context: StepContext) -> int:
        """For one chain."""
        return 1 if context.objective.has_jacobian else context.space.n * (1 + self.central)

    def learn(self, context: StepContext, model: Quadratic) -> None:
        self.least_size = differences.least_sizes(context, model.at.u, model.norms, model.magnitude)
