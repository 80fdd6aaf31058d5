"""Gaussian noise, where some values are only limits. A row's c is −1, 0 or +1, as the truth lies below, at or above y.

With z = (prediction − y)/σ, a measured value has ρ = z²/2. A limit has the probability Φ(t), where t = c·z, and so

    ρ = −ln Φ(t)        ρ′ = −c·λ        ρ″ = λ·(λ + t)        λ = φ(t)/Φ(t) = √(2/π) / erfcx(−t/√2)

In that form, λ holds where φ and Φ both underflow. Far on the wrong side of a limit, λ + t cancels, and ρ″ is taken
from its series, 1 − 1/t² + 6/t⁴. `shaped.py` does the rest, for a σ that is given, estimated or a formula.

This is the Tobit model.
"""

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.likelihoods.shaped import Rho, shaped
from ensemble.records import Array

_FAR = 150.0  # σ on the wrong side of a limit. Here the series and the closed form of ρ″ are both good to 1e-11.
_CERTAIN = 40.0  # σ on the right side. Here ρ and its slopes have underflowed to zero.


def make(gaussian: Likelihood, values: Array) -> Likelihood:
    for i in np.flatnonzero(~np.isin(values, (-1, 0, 1))):
        raise InputError(
            "censored must be -1, 0 or 1, as the truth lies below, at or above the data, "
            f"but the value at index {i} is {values[i]:g}."
        )
    return shaped(gaussian, Censored(values))


class Censored:
    def __init__(self, sides: Array) -> None:
        self._sides = sides
        self.is_measured: Array = sides == 0

    def __call__(self, z: Array, rows: Array | slice) -> Rho:
        from scipy.special import erfcx, log_ndtr

        sides = self._sides[rows]
        limits = np.flatnonzero(sides)
        t = np.minimum(sides[limits] * z[:, limits], _CERTAIN)
        ratio = np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))  # λ
        small = np.minimum(t, -_FAR) ** -2.0

        terms = Rho(z * z / 2, z.copy(), np.ones(z.shape))
        terms.rho[:, limits] = -log_ndtr(t)
        terms.slope[:, limits] = -sides[limits] * ratio
        terms.curvature[:, limits] = np.where(t < -_FAR, 1 - small * (1 - 6 * small), ratio * (ratio + t))
        return terms
