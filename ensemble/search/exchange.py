"""Chain exchange on a ladder of temperatures, and the broadcast of the best state.

Neighbours i and j swap states with probability min(1, exp((Sᵢ − Sⱼ)(1/Tᵢ − 1/Tⱼ))), even and odd pairs in turn. The
gaps of the ladder adapt toward equal swap rates, with its ends held (after Vousden, Farr and Mandel, 2016).
"""

import numpy as np

from ensemble.methods.annealing import AnnealingChains
from ensemble.records import Array, Table, record
from ensemble.search.leg import Point


@record
class Ladder:
    gaps: Array  # between the logarithms of neighbouring temperatures
    rates: Array  # a running mean of each pair's chance to swap

    @classmethod
    def geometric(cls, chains: int, ratio: float) -> "Ladder":
        return cls(np.full(chains - 1, np.log(ratio) / max(chains - 1, 1)), np.full(chains - 1, 0.5))

    @property
    def rungs(self) -> Array:
        return np.exp(np.concatenate([[0.0], np.cumsum(self.gaps)]))

    def adapt(self, pairs: Array, chance: Array, turn: int) -> None:
        """Widens the gaps that are crossed more often than the rest, ever more gently."""
        total = self.gaps.sum()
        self.rates[pairs] += 0.2 * (chance - self.rates[pairs])
        self.gaps[pairs] *= np.exp(20 / (turn + 100) * (self.rates[pairs] - self.rates.mean()))
        if total > 0:
            self.gaps *= total / self.gaps.sum()


def swap(
    cold: AnnealingChains, i: Array, hot: AnnealingChains, j: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Offers a swap to each pair of rows. Returns its chance, and whether it was made."""
    exponent = (cold.cost[i] - hot.cost[j]) * (1 / cold.temperature[i] - 1 / hot.temperature[j])
    downhill = np.where(cold.cost[i] > hot.cost[j], 0.0, -np.inf)  # the limit at zero temperature or infinite cost
    chance = np.exp(np.minimum(np.where(np.isnan(exponent), downhill, exponent), 0.0))
    made = rng.random(len(i)) < chance
    i, j = i[made], j[made]
    cold.u[i], hot.u[j] = hot.u[j], cold.u[i]
    cold.cost[i], hot.cost[j] = hot.cost[j], cold.cost[i]
    return chance, made


def broadcast(chains: AnnealingChains, best: Point, patience: int) -> Array:
    """Every chain learns the best cost. Returns the rows that had stalled, and now restart from the best state."""
    chains.known = np.minimum(chains.known, best.cost)
    far = chains.cost - best.cost > 0.7 * chains.u.shape[1] * chains.temperature  # beyond its own thermal noise
    rows = np.flatnonzero((chains.idle >= patience) & far)
    chains.u[rows], chains.cost[rows] = best.u, best.cost
    chains.best_u[rows], chains.best_cost[rows], chains.idle[rows] = best.u, best.cost, 0
    return rows


def event_rows(kind: str, step: int, chain: Array, partner: Array, accepted: Array) -> Table:
    return {
        "kind": np.array([kind] * len(chain), object),
        "step": np.full(len(chain), step),
        "chain": chain,
        "partner": partner,
        "accepted": accepted,
    }
