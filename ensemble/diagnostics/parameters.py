"""What the parameters of the best fit say of it."""

import numpy as np

from ensemble.numerics.evaluation import ModelProperties
from ensemble.problem.objective import Objective
from ensemble.records import Array


def has_idle_parameter(objective: Objective, properties: ModelProperties, u: Array) -> bool:
    """One that has never had an effect. Or it has never had a slope, and is neither a step's position nor its width."""
    if np.any(properties.undecided & ~np.array(properties.sloped or [False])):
        return True
    scales = objective.scales
    flat = u[properties.stepped(objective)]
    return any(scales.axis_around(value) is None and abs(value) > max(map(np.ptp, scales.axes)) for value in flat)
