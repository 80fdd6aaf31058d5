"""Weighing a penalty against a sum of squares at one point, in a way that does not depend on the units.

Let Jⱼ be the slope of the residuals with parameter j. If these columns were orthogonal, the cheapest change of a
constraint g by δ would raise the cost by δ²/give, where

    give = Σⱼ (∂g/∂uⱼ)² / ‖Jⱼ‖²

The penalty w·(g/scale)² is made a fixed number of times as stiff as that. Its weight w is set by the cost there.
"""

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.evaluation import StepContext, Steps, amended, one_chain
from ensemble.problem.objective import Objective
from ensemble.problem.transforms.penalties import Penalty
from ensemble.records import Array

# All are tuned.
_DWARFED = 1e-6  # of the weight; a fit's cost seldom falls so far below its variation near the start
_STIFFER = 30  # A round then takes off most of a violation, and the valley is not yet too narrow to follow.
_WEIGHT_OVER_COST = 10
_LEAST_RESIDUALS = 1e-3  # of the model's largest term, for a fit that is exact


def dwarfs(penalty: Penalty, cost: float) -> bool:
    """Whether it seems to have been weighed in far larger units than those of this cost."""
    return bool(0 < abs(cost) < _DWARFED * penalty.weight)


def weighed_at(context: StepContext, u: Array, r: Array, cost: float, old: Penalty) -> Steps[Penalty]:
    """`u` is a row, and `r` its residuals under the raw penalty."""
    size = differences.first_sizes(context.space, u)
    slopes = differences.forward(context, u, r, one_chain(1), size, np.arange(context.space.n))
    _, J = yield from amended(slopes, lambda ask: ask._replace(penalty=context.properties.raw_penalty))
    return weighed(context.objective, u, r, J, cost, old)


def weighed(objective: Objective, u: Array, r: Array, J: Array, cost: float, old: Penalty) -> Penalty:
    """The same, from the Jacobian there. What cannot be measured keeps its `old` stiffness."""
    size = differences.first_sizes(objective.space, u)
    normals = np.nan_to_num(J[0, :, -len(old.scales) :])
    (z,), (weighted,) = objective.likelihood.scoring(r, J)
    norms = np.linalg.norm(np.nan_to_num(weighted[:, : -len(old.scales)]), axis=1)
    if objective.loss is not None:  # into the units of the loss
        norms *= np.sqrt(abs(cost)) / np.linalg.norm(z[: -len(old.scales)])
    weight = _WEIGHT_OVER_COST * max(abs(cost), (_LEAST_RESIDUALS * norms * size[0]).max() ** 2)
    if not 0 < weight < np.inf:
        return old
    give = np.sum((normals[norms > 0] / norms[norms > 0, None]) ** 2, axis=0)
    scales = np.sqrt(weight * give / _STIFFER)
    scales = np.where((scales > 0) & (scales < np.inf), scales, old.scales * np.sqrt(weight / old.weight))
    return Penalty(old.kind, scales, float(weight))
