"""The prior of the smoother: the problem's own priors, a control file's covariance, or else the bounds."""

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.correlated import DenseFactor
from ensemble.problem.objective import Objective
from ensemble.problem.priors import Block
from ensemble.records import Array

_SIGMAS_IN_BOX = 4  # as in PEST++


def spread_without_prior(objective: Objective) -> Array:
    """A quarter of the box. With no box, a decade of a `log` parameter, and the size of any other's start, or 1."""
    space = objective.space
    unbounded = np.where(space.log | (objective.first == 0), 1.0, np.abs(objective.first))
    given = objective.info.inversion
    widths = space.width if given.widths is None else given.widths
    return np.where(space.bounded, widths / (given.sigmas_in_box or _SIGMAS_IN_BOX), unbounded)


class GaussianPrior:
    """In search coordinates. Its methods take vectors as rows."""

    def __init__(self, objective: Objective) -> None:
        priors = objective.info.inversion.priors or objective.priors
        self.known = known = np.isfinite(priors.mean)  # flags the coordinates that have a prior of their own
        self.mean = np.where(known, priors.mean, objective.first)
        self.sigma = np.where(known, priors.sigma, spread_without_prior(objective))
        self._blocks = priors.blocks
        if priors.size > known.sum():  # Some parameter has several priors, which are multiplied.
            slopes = priors.slopes[known]
            covariance = np.linalg.inv(slopes @ slopes.T)
            self.mean[known] -= covariance @ slopes @ priors.residuals(self.mean[None])[0]
            self._blocks = [
                Block(np.flatnonzero(known), self.mean[known], DenseFactor(np.linalg.cholesky(covariance)), 1)
            ]
            self.sigma[known] = np.sqrt(covariance.diagonal())

    @property
    def is_correlated(self) -> bool:
        return bool(self._blocks)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """They are centred, so that their mean is the prior's own."""
        z = rng.standard_normal((count, self.mean.size))
        return self.at(z - z.mean(axis=0))

    def at(self, z: Array) -> Array:
        """The points for some rows of standard normal numbers."""
        offsets = z * self.sigma
        for block in self._blocks:
            offsets[:, block.columns] = block.factor.colour(z[:, block.columns]) / np.sqrt(block.weight)
        return np.asarray(self.mean + offsets)

    def times_covariance(self, rows: Array) -> Array:
        product = rows * self.sigma**2
        for block in self._blocks:
            product[:, block.columns] = block.factor.times_covariance(rows[:, block.columns]) / block.weight
        return np.asarray(product)


def check_prior(objective: Objective) -> None:
    given = objective.info.inversion
    space = objective.space
    known = np.isfinite((given.priors or objective.priors).mean) | space.bounded
    if given.ensemble is None and not known.all():
        name = space.names[space.free[np.argmin(known)]]
        raise InputError(f"The smoother draws from the prior, but '{name}' has none. Give it a prior, or both bounds.")
