"""A quantity's value, error and interval, from draws of it.

The k-th lowest of n draws has k/(n + 1) of the distribution below it, on average. The usual quantiles take it to have
(k − 1)/(n − 1), so that the 90% interval of 50 draws holds only 86.5%.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ensemble.records import Array


class Spread(NamedTuple):
    """Each has an entry for each quantity."""

    value: Array
    error: Array
    low: Array
    high: Array


def spread_of_draws(f: Array, level: float) -> Spread:
    """The value is their median. The draws are rows, and NaN where they have failed."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, value, high = np.nanquantile(f, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0, method="weibull")
        return Spread(value, np.nanstd(f, axis=0, ddof=1), low, high)


def warnings_on_draws(f: Array, level: float) -> list[str]:
    worked = np.isfinite(f[:, np.isfinite(f).any(axis=0)]).sum(axis=0).min(initial=len(f))
    said = [f"It failed at {len(f) - worked:,} of {len(f):,} draws, which are left out."] * bool(worked < len(f))
    if round((worked + 1) * (1 - level), 9) < 2:
        said.append(f"{worked:,} draws are too few for an interval of this level, so it is too narrow.")
    return said
