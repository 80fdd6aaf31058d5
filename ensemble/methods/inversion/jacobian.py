"""The Jacobian alone, at the start. Users reach it through `ensemble check --jacobian`, so it is not registered."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.method import Settings
from ensemble.engine.protocol import StepContext, Steps
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.methods.inversion.base import InversionMethod
from ensemble.methods.inversion.chains import (
    InversionStrategy,
    Inverting,
    RunOutputs,
    jacobian_by_differences,
    residuals_of,
)
from ensemble.problem.objective import Objective
from ensemble.records import Array, record


@dataclass(frozen=True, kw_only=True)
class Jacobian(Settings):
    pass


class JacobianMethod(InversionMethod[Jacobian]):
    name = "jacobian"
    most_parameters = None
    usual_iterations = 0

    def strategy(self, search: SearchContext) -> Strategy:
        return InversionStrategy(Differencing(search.best.u[None], np.zeros(1), output=search.best.predicted))


@record("inversion.differencing")
class Differencing(Inverting):
    slopes: Array | None = None

    def step(self, context: StepContext) -> Steps[None]:
        assert self.output is not None
        at = RunOutputs(self.output[None], residuals_of(context.objective, self.u, self.output[None]))
        slopes, _ = yield from jacobian_by_differences(context, self.u[0], at)
        self.slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        self.note(context.objective, at.r)
        self.ending = "converged"

    def products(self, objective: Objective) -> dict[str, dict[str, Any]]:
        return {"jacobian": {"slopes": self.slopes}}
