"""Whether the data could do without some term of the model, such as a weak peak.

Where its amplitude is zero, its other parameters are free to roam their priors. That plateau is no minimum, so the
search does not list it. Yet its weight, beside the best fit's, is about

    exp(−E) · Π width/(√2π·error),      over the parameters that are freed

where E is the least energy with the term gone. So each parameter that is within a few errors of zero is put there, and
every other is moved in turn. That shows which are freed, and gives E by one step of Gauss–Newton.
"""

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.records import Array
from ensemble.studies.posterior.target import MATTERS, MOST_ENERGY, Target, outputs_at

# These are tuned.
_MOST_TRIED = 6  # parameters, the weakest
_FREED = 1e-3  # of its usual effect
_MOVE = 0.1  # of an error


def may_vanish(context: StepContext, target: Target, centre: Array, errors: Array) -> Steps[bool]:
    space = context.space
    zero = space.clip(np.where(space.log, -np.inf, 0.0))
    energies = ((centre - zero) / errors) ** 2 / 2
    weak = np.argsort(energies, kind="stable")[: min(np.count_nonzero(energies < MOST_ENERGY), _MOST_TRIED)]
    if not weak.size:
        return False
    are_zero = weak[:, None] == np.arange(space.n)
    present = centre + are_zero.any(axis=0) * np.copysign(errors, centre - zero)
    bases = space.reflect(np.vstack([np.where(are_zero, zero, centre), present]))
    moves = np.vstack([np.zeros(space.n), np.diag(space.step(centre, _MOVE * errors))])
    points = space.reflect((bases[:, None] + moves).reshape(-1, space.n))
    outputs = (yield from outputs_at(context, points)).reshape(len(bases), len(moves), -1)

    effects = np.linalg.norm(outputs[:, 1:] - outputs[:, :1], axis=2)
    are_freed = effects[:-1] < _FREED * effects[-1]
    room = target.prior.log_room(errors)
    for j, freed, u, rows in zip(weak, are_freed, np.split(points, len(bases)), outputs, strict=False):
        if freed.any():
            others = np.arange(len(moves)) != j + 1
            energy = (
                _least_energy(context, target, u[others], rows[others])
                if context.objective.least_squares
                else energies[j]
            )
            if room[freed].sum() - energy > np.log(MATTERS):
                return True
    return False


def _least_energy(context: StepContext, target: Target, u: Array, outputs: Array) -> float:
    """From the first of some points, by the linear model that the others give."""
    objective = context.objective
    v = np.hstack([objective.data_vector(u, outputs), objective.priors.residuals(u)])
    J = np.nan_to_num(v[1:] - v[0], posinf=0, neginf=0)
    (z,), (weighted,) = objective.likelihood.scoring(v[:1], J[None])
    if not (np.isfinite(z).all() and np.isfinite(weighted).all()):
        return np.inf
    cost = objective.cost_of(v[:1] - np.linalg.lstsq(weighted.T, z)[0] @ J)
    return float(target.density.energy(objective.likelihood.reported(cost))[0])
