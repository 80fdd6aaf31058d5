"""One run of the model, as a control file's NOPTMAX 0 asks. Users do not name it, so it is not registered."""

import numpy as np

from ensemble.engine.method import Method, Settings
from ensemble.engine.protocol import StepContext, Steps
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.methods.inversion.chains import InversionStrategy, Inverting, output_at, residuals_of
from ensemble.problem.objective import Objective
from ensemble.records import Array, record

ONCE = "once"


class OnceMethod(Method[Settings]):
    """The probe's first run is all that it needs."""

    name = ONCE
    minimises = False
    most_parameters = None
    checks_derivatives = False
    tries_elsewhere = False
    how_to_go_on = "To go further, change NOPTMAX, or give --iterations."

    def __init__(self, u: Array | None = None) -> None:
        super().__init__(Settings())
        self._u = u

    @property
    def sized(self) -> bool:
        return True

    def first_point(self, objective: Objective) -> Array:
        return objective.first if self._u is None else self._u

    def looks_for_noise(self, objective: Objective) -> bool:
        return False

    def separable(self, objective: Objective) -> bool:
        return False

    def usual_evaluations(self, n: int) -> int:
        return 1

    def strategy(self, search: SearchContext) -> Strategy:
        return InversionStrategy(
            Once(search.best.u[None], np.zeros(1), output=output_at(search.objective, search.best))
        )


@record("inversion.once")
class Once(Inverting):
    def evaluations_needed(self, context: StepContext) -> int:
        return 0

    def step(self, context: StepContext) -> Steps[None]:
        assert self.output is not None
        yield from ()
        self.note(context.objective, residuals_of(context.objective, self.u, self.output[None]))
        self.cost = self.log[-1]["misfit"].copy()
        self.ending = ONCE
