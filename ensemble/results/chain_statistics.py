"""What the search's chains did: where each ended, and how the parameters moved together along them.

The spread is the mean, range and sample standard deviation of each chain's lowest point. Over the chains' states,

    Pearson's correlation    r(a, b) = cov(a, b)/(σ(a)·σ(b))
    Spearman's               r(rank a, rank b), in which ties share their mean rank

They describe the search. They are not errors of the fit, since its chains are no samples of the posterior.

Reference: `scipy.stats.spearmanr`.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.errors import check_number
from ensemble.records import Array, Table, length, take
from ensemble.results.confidence import correlation
from ensemble.studies.posterior.convergence import ranks

LAST_HALF = 0.5  # of a chain: the customary share, which leaves out its approach from the start
_SMALLEST_SHARE = 1e-9  # any above zero would do, since a chain's last row is always kept
_FEWEST_STATES = 3  # derived: two points always have a correlation of ±1


@dataclass(frozen=True, eq=False)
class Statistics:
    """Arrays hold every parameter, in declared order. What cannot be worked out is NaN.

    Attributes:
        starts: How many chains ended at a point where the model works.
        mean, deviation, low, high: The mean, standard deviation and range of the lowest points of those.
        states: How many states the correlations are over.
        pearson, spearman: Over the last part of each chain's trace, or with no trace over those lowest points.
    """

    starts: int
    mean: Array
    deviation: Array
    low: Array
    high: Array
    states: int
    pearson: Array
    spearman: Array


def chain_ends(legs: Table) -> Table:
    """The `x` and `cost` of each chain's lowest recorded point, with its `chain` and `start`, best first."""
    usable = np.flatnonzero((legs["chain"] >= 0) & np.isfinite(legs["cost"]))
    by_cost = usable[np.argsort(legs["cost"][usable], kind="stable")]
    _, first_of_chain = np.unique(legs["chain"][by_cost], return_index=True)
    lowest = by_cost[np.sort(first_of_chain)]
    chains, first_legs = np.unique(legs["chain"], return_index=True)
    opening = first_legs[np.searchsorted(chains, legs["chain"][lowest])]
    return {
        "chain": legs["chain"][lowest],
        "x": legs["x"][lowest],
        "cost": legs["cost"][lowest],
        "start": legs["start"][opening],
    }


def last_part(trace: Table, share: float) -> Table:
    """That share of each chain's rows, from its end, less those at which the model failed."""
    by_chain = np.argsort(trace["chain"], kind="stable")
    _, counts = np.unique(trace["chain"], return_counts=True)
    rows_to_end = np.repeat(np.cumsum(counts), counts) - np.arange(by_chain.size)
    rows = by_chain[rows_to_end <= np.repeat(np.ceil(share * counts), counts)]
    return take(trace, rows[np.isfinite(trace["cost"][rows])])


def statistics(ends: Table, trace: Table, last: float) -> Statistics:
    """The spread of the chains' `ends`, and the correlations over the `last` share of each chain."""
    late = last_part(trace, check_number("last", last, _SMALLEST_SHARE, 1, closed=True))
    x = ends["x"]
    states = late["x"] if length(late) else x
    unknown = np.full(x.shape[1], np.nan)
    with np.errstate(all="ignore"):
        return Statistics(
            starts=len(x),
            mean=x.mean(axis=0) if len(x) else unknown,
            deviation=(x - x[0]).std(axis=0, ddof=1) if len(x) > 1 else unknown,
            low=x.min(axis=0) if len(x) else unknown,
            high=x.max(axis=0) if len(x) else unknown,
            states=len(states),
            pearson=_pearson(states),
            spearman=_pearson(np.column_stack([ranks(column) for column in states.T])),
        )


def _pearson(states: Array) -> Array:
    n = states.shape[1]
    if len(states) < _FEWEST_STATES:
        return np.full((n, n), np.nan)
    moves = states - states[0]  # What never moves is then exactly zero.
    scaled = moves / np.abs(moves).max(axis=0)  # No square then overflows.
    return correlation(np.atleast_2d(np.cov(scaled, rowvar=False)))
