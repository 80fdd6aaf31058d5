"""Parallel tempering's swap, for annealing and for sampling alike.

A state of cost S has the energy E(S, T) at temperature T, which is S/T in the plainest case. Neighbours i and j swap
their states with probability

    min(1, exp(E(Sᵢ, Tᵢ) + E(Sⱼ, Tⱼ) − E(Sⱼ, Tᵢ) − E(Sᵢ, Tⱼ)))

Reference: Vousden, Farr and Mandel, MNRAS 455, 1919 (2016).
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ensemble.records import Array


class Tempered(Protocol):
    u: Array
    cost: Array

    @property
    def temperature(self) -> Array: ...


def swap(
    cold: Tempered,
    i: Array,
    hot: Tempered,
    j: Array,
    rng: np.random.Generator,
    energy: Callable[[Array, Array], Array] = np.divide,
) -> tuple[Array, Array]:
    """Offers a swap to each pair of rows. Returns its chance, and whether it was made."""
    cost = np.array([cold.cost[i], hot.cost[j]])
    temperature = np.array([cold.temperature[i], hot.temperature[j]])
    exponent = (energy(cost, temperature) - energy(cost[::-1], temperature)).sum(axis=0)
    downhill = np.where(cost[0] > cost[1], 0.0, -np.inf)  # the limit at zero temperature or infinite cost
    chance = np.exp(np.minimum(np.where(np.isnan(exponent), downhill, exponent), 0.0))
    made = rng.random(len(i)) < chance
    i = i[made]
    j = j[made]
    cold.u[i], hot.u[j] = hot.u[j], cold.u[i]
    cold.cost[i], hot.cost[j] = hot.cost[j], cold.cost[i]
    return chance, made
