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
        noise[1:] = objective.likelihood.scaled(_as_stated(objective, standard[1:]))[:, data]
    if objective.info.sides is not None:  # A limit is no measurement.
        noise *= objective.info.sides[data] == 0
    return noise


def conflicts(r: Array, noise: Array, sigmas: float | None) -> Array:
    """Flags the data whose noisy values do not overlap the outputs, as in PESTPP-IES.

    Both have a row for each realisation. Their ranges reach so many `sigmas` from their means, or else to their ends.
    """

    def reach(values: Array, side: int) -> Array:
        if sigmas is None:
            return np.asarray((side * values).max(axis=0))
        return np.asarray(side * values.mean(axis=0) + sigmas * values.std(axis=0, ddof=1))

    return np.asarray((reach(r, 1) + reach(noise, -1) < 0) | (reach(r, -1) + reach(noise, 1) < 0))


def in_own_units(objective: Objective, noise: Array, data: Array) -> Array:
    """For every observation, from the noise of those that `data` flags."""
    standard = np.zeros((len(noise), data.size))
    standard[:, data] = noise
    return _correlated(objective, standard) * _sigmas(objective) if objective.groups else standard


def _as_stated(objective: Objective, standard: Array) -> Array:
    """From independent standard normal draws, to the observations' own units."""
    given = objective.info.inversion
    noise = _correlated(objective, standard) * (_sigmas(objective) if given.noise_sigma is None else given.noise_sigma)
    return np.asarray(noise if given.noise_bounds is None else np.clip(noise, *given.noise_bounds))


def _sigmas(objective: Objective) -> Array:
    return np.concatenate(
        [np.zeros(group.values.size) if group.sigma is None else group.sigma for group in objective.groups]
    )


def _correlated(objective: Objective, standard: Array) -> Array:
    """With the correlations of each group."""
    groups = objective.groups
    parts = np.split(standard, np.cumsum([group.values.size for group in groups])[:-1], axis=1)
    return np.hstack(
        [
            part if group.covariance is None else part @ np.linalg.cholesky(group.covariance).T / group.sigma
            for part, group in zip(parts, groups, strict=True)
        ]
    )
