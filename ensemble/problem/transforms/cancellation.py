"""Fits that are exact only by rounding.

The circle hypot(x − a, y − b) − r is exactly zero for any data once a, b and r are near 1e18, since x and y are lost in
the sums. No true fit can beat that. So a point is taken to have failed if

- two or more parameters that lack a bound are vast beside the spread of the data, as they must be to cancel; and
- most of the residuals are exactly zero.

Data without noise may be fitted as exactly, but seldom by such parameters, and then a point beside them does as well.
"""

import numpy as np

from ensemble.problem.space import Space
from ensemble.records import Array, some

_VAST = 1e10  # times the spread; rounding at that size is a millionth of it, which the noise of data seldom is
_CANCELLING = 2  # parameters
_NONE = np.empty(0, int)


class Cancellation:
    """`observed` is None if the model gives its own residuals."""

    def __init__(self, space: Space, observed: Array | None) -> None:
        self._observed = 0.0 if observed is None else observed
        spreads = [float(np.ptp(values)) for values in (*space.scales.axes, self._observed)]
        vast = _VAST * (max(spreads) or 1.0)
        self._high = np.where(space.bounded, np.inf, np.where(space.log, np.log10(vast), vast))
        self._low = np.where(space.bounded | space.log, -np.inf, -vast)
        self._least = self._high.min()
        self._is_possible = np.count_nonzero(~space.bounded) >= _CANCELLING

    def rows(self, u: Array, predicted: Array) -> Array:
        """Those of the points `u` that are such fits."""
        if not (self._is_possible and some(np.abs(u) > self._least)):
            return _NONE
        rows = np.flatnonzero(((u > self._high) | (u < self._low)).sum(axis=1) >= _CANCELLING)
        return rows[(predicted[rows] == self._observed).mean(axis=1) > 0.5] if rows.size else rows
