"""Gaussian noise, where some values are only limits. A row's c is −1, 0 or +1, as the truth lies below, at or above y.

With z = (prediction − y)/σ, a measured value has ρ = z²/2. A limit has the probability Φ(t), where t = c·z, and so

    ρ = −ln Φ(t)        ρ′ = −c·λ        ρ″ = λ·(λ + t)        λ = φ(t)/Φ(t) = √(2/π) / erfcx(−t/√2)

In that form, λ holds where φ and Φ both underflow. Far on the wrong side of a limit, λ + t cancels, and ρ″ is taken
from its series, 1 − 1/t² + 6/t⁴. `shaped.py` does the rest, for a σ that is given, estimated or a formula.

This is the Tobit model.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError, RowError
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.likelihoods.shaped import Rho, shaped
from ensemble.records import Array

_FAR = 150.0  # σ on the wrong side of a limit. Here the series and the closed form of ρ″ are both good to 1e-11.
_CERTAIN = 40.0  # σ on the right side. Here ρ and its slopes have underflowed to zero.
_CLEAR = 3.0  # σ from the limits. There the noise is hardly ever cut off, so the residuals are normal.


def make(gaussian: Likelihood, values: Array) -> Likelihood:
    for i in np.flatnonzero(~np.isin(values, (-1, 0, 1))):
        meaning = "as the truth lies below, at or above the data"
        raise RowError(f"censored must be -1, 0 or 1, {meaning}, but the value is {values[i]:g}", i)
    if abs(values.sum()) == values.size:
        raise InputError("Every value is a limit on the same side, so there is no best fit. Give some measured values.")
    return shaped(gaussian, Censored(values))


def pearson(data: Mapping[str, Any], predicted: Array) -> Array:
    y = data["observations"]
    sides = data["censored"]
    margin = _CLEAR * data["sigma"]
    is_above = predicted - margin > y[sides < 0].max(initial=-np.inf)
    is_below = predicted + margin < y[sides > 0].min(initial=np.inf)
    return np.asarray(((predicted - y) / data["sigma"])[is_above & is_below & (sides == 0)])


def perfect_fit(data: Mapping[str, Any]) -> float:
    return float(np.log(2 * np.pi * data["sigma"][data["censored"] == 0] ** 2).sum())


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
