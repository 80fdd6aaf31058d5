"""The noise in each realisation's own copy of the data. It is the data's σ, unless a control file says otherwise."""

import numpy as np

from ensemble.problem.objective import Objective
from ensemble.records import Array


def draw_noise(objective: Objective, rng: np.random.Generator, members: Array, data: Array) -> Array:
    """In the units of the residuals that `data` flags. `members` are the realisations' places; the base has 0."""
    given = objective.info.inversion
    noise = rng.standard_normal((len(members), int(data.sum())))
    noise[1:] -= noise[1:].mean(axis=0)
    noise[0] = 0.0
    if given.noise is not None:
        noise = objective.likelihood.scaled(given.noise[members])[:, data]
    elif given.noise_sigma is not None or given.noise_bounds is not None:
        standard = np.zeros((len(members), data.size))
        standard[:, data] = noise
        noise[1:] = objective.likelihood.scaled(_in_own_units(objective, standard[1:]))[:, data]
    if objective.info.sides is not None:  # A limit is no measurement.
        noise *= objective.info.sides[data] == 0
    return noise


def _in_own_units(objective: Objective, standard: Array) -> Array:
    """From independent standard normal draws. It keeps the correlations of each group."""
    given = objective.info.inversion
    groups = objective.groups
    parts = np.split(standard, np.cumsum([group.values.size for group in groups])[:-1], axis=1)
    sigmas = [np.zeros(group.values.size) if group.sigma is None else group.sigma for group in groups]
    correlated = [
        part if group.covariance is None else part @ np.linalg.cholesky(group.covariance).T / sigma
        for part, group, sigma in zip(parts, groups, sigmas, strict=True)
    ]
    noise = np.hstack(correlated) * (np.concatenate(sigmas) if given.noise_sigma is None else given.noise_sigma)
    return np.asarray(noise if given.noise_bounds is None else np.clip(noise, *given.noise_bounds))
