"""Chain exchange on a ladder of temperatures, which is parallel tempering; and the broadcast of the best state.

Neighbours swap states as in `numerics/tempering.py`, even and odd pairs in turn. The gaps of the ladder adapt toward
equal swap rates, with its ends held. That is after Vousden, Farr and Mandel, whose gain also falls as 1/(t + t₀).
"""

import numpy as np

from ensemble.engine.leg import Point
from ensemble.methods.annealing.chains import AnnealingChains
from ensemble.records import Array, Table, record

# All are tuned.
_RATE_MEMORY = 0.2  # the weight of the latest chance in a pair's running mean
_GAIN = 20
_GAIN_LAG = 100  # t₀, in rounds
_THERMAL = 0.7  # times n·T. In equilibrium a chain lies about n·T/2 above its minimum.


@record("annealing.ladder")
class Ladder:
    gaps: Array  # between the logarithms of neighbouring temperatures
    rates: Array  # a running mean of each pair's chance to swap

    @classmethod
    def geometric(cls, chains: int, ratio: float) -> "Ladder":
        pairs = chains - 1
        return cls(gaps=np.full(pairs, np.log(ratio) / max(pairs, 1)), rates=np.full(pairs, 0.5))

    @property
    def rungs(self) -> Array:
        """Each chain's temperature over the coldest's."""
        return np.exp(np.concatenate([[0.0], np.cumsum(self.gaps)]))

    def adapt(self, pairs: Array, chance: Array, round_number: int) -> None:
        """Widens the gaps that are crossed more often than the rest, ever more gently."""
        total = self.gaps.sum()
        self.rates[pairs] += _RATE_MEMORY * (chance - self.rates[pairs])
        self.gaps[pairs] *= np.exp(_GAIN / (round_number + _GAIN_LAG) * (self.rates[pairs] - self.rates.mean()))
        if total > 0:
            self.gaps *= total / self.gaps.sum()


def broadcast(chains: AnnealingChains, best: Point, patience: int) -> Array:
    """Every chain learns the best cost. Returns the rows that had stalled, and now restart from the best state."""
    chains.best_heard = np.minimum(chains.best_heard, best.cost)
    far_above = chains.cost - best.cost > _THERMAL * chains.u.shape[1] * chains.temperature
    rows = np.flatnonzero((chains.idle >= patience) & far_above)
    chains.u[rows] = best.u
    chains.cost[rows] = best.cost
    chains.best_u[rows] = best.u
    chains.best_cost[rows] = best.cost
    chains.idle[rows] = 0
    return rows


def event_rows(kind: str, step: int, chain: Array, partner: Array, accepted: Array) -> Table:
    """For the file's /exchanges."""
    return {
        "kind": np.array([kind] * len(chain), object),
        "step": np.full(len(chain), step),
        "chain": chain,
        "partner": partner,
        "accepted": accepted,
    }
