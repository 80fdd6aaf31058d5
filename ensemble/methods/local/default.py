"""The local method that suits a problem: Levenberg–Marquardt for residuals, and BFGS for a plain cost."""

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.methods.local.marquardt.loop import MarquardtDescents
from ensemble.methods.local.marquardt.projection import projected
from ensemble.methods.local.marquardt.termination import Termination
from ensemble.methods.local.quasi_newton import FIRST_STEP, QuasiNewton
from ensemble.problem.objective import Objective
from ensemble.records import Array

# Relative reductions in the cost at which a descent has converged. They need only tell minima apart, since the best is
# polished at the end. Under constraints they are near rounding, because multipliers are estimated from each descent.
_MARQUARDT_TOLERANCE = 1e-8
_MARQUARDT_CONSTRAINED = 1e-12
_BFGS_TOLERANCE = 1e-10
_BFGS_CONSTRAINED = 1e-13


def default_descents(
    objective: Objective, u: Array, linear: Array, tolerance: float = _MARQUARDT_TOLERANCE
) -> Descents:
    """From points `u`. The `tolerance` is for Levenberg–Marquardt."""
    if not objective.least_squares:
        return gradient_descents(objective, u)
    return MarquardtDescents.at(
        u, projected(linear), termination=Termination(marquardt_tolerance(objective, tolerance))
    )


def marquardt_tolerance(objective: Objective, wanted: float) -> float:
    return wanted if objective.constraints is None else _MARQUARDT_CONSTRAINED


def gradient_descents(
    objective: Objective, u: Array, first_step: float = FIRST_STEP, abandon_above: float = np.inf
) -> Descents:
    constrained = objective.constraints is not None
    tolerance = _BFGS_CONSTRAINED if constrained else _BFGS_TOLERANCE
    return QuasiNewton.at(u, tolerance, first_step, accurate=constrained, abandon_above=abandon_above)
