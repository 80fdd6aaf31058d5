"""The local method that suits a problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.methods.local import Descents
from ensemble.methods.marquardt import MarquardtChains, Tolerances
from ensemble.methods.quasinewton import QuasiNewtonChains
from ensemble.problem.objective import Objective
from ensemble.records import Array


def usual_descents(
    objective: Objective,
    u: Array,
    linear: Array,
    tolerances: Tolerances | None = None,
    bar: float = np.inf,
    lead: float = np.inf,
    **plain: Any,
) -> Descents:
    """Levenberg–Marquardt, or for a plain cost BFGS, which takes the `plain` settings.

    Under constraints, each round of the penalty must converge closely, and its cost cannot be compared with a bar.
    """
    strict, tolerances = objective.constraints is not None, tolerances or Tolerances(cost=1e-8)
    if strict:
        bar, lead, tolerances = np.inf, np.inf, replace(tolerances, cost=1e-12)
    if objective.least_squares:
        return MarquardtChains.at(u, linear, tolerances, bar=bar, lead=lead)
    return QuasiNewtonChains.at(u, 1e-13 if strict else 1e-10, bar=bar, accurate=strict, **plain)
