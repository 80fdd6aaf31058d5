"""What all local methods share: how each chain ended, and what the catalogue of minima needs to know of it."""

from typing import Any, Self

import numpy as np

from ensemble.methods.protocol import Chains
from ensemble.records import Array, rebuild, record

RUNNING, CONVERGED, ABANDONED, EXHAUSTED, FAILED = range(5)


@record
class Descents(Chains):
    status: Array
    iterations: Array
    floor: Array  # differences in cost below this are rounding
    flat: Array  # some direction leaves the cost unchanged
    vagueness: Array  # (k, n): how poorly each coordinate is determined, from 0 to 1
    mark: Array  # (k, 3): a fingerprint of the residuals; NaN where they say too little

    @staticmethod
    def fresh(u: Array) -> dict[str, Any]:
        k = len(u)
        return {
            "u": u.copy(),
            "cost": np.full(k, np.inf),
            "status": np.zeros(k, np.int8),
            "iterations": np.zeros(k, int),
            "floor": np.zeros(k),
            "flat": np.zeros(k, bool),
            "vagueness": np.ones(u.shape),
            "mark": np.full((k, 3), np.nan),
        }

    @property
    def done(self) -> bool:
        return bool(self.status.all())

    @property
    def live(self) -> Array:
        return np.flatnonzero(self.status == RUNNING)

    def move_to(self, u: Array) -> None:
        """Gives other starts to chains that have not begun."""
        self.u = u.copy()

    def subset(self, rows: Array) -> Self:
        """Some of the chains. Every array of a local method has a row for each chain."""
        fields = {name: value[rows] if isinstance(value, np.ndarray) else value for name, value in vars(self).items()}
        return rebuild(type(self).__name__, fields)


def fingerprint(r: Array) -> Array:
    """Three fixed, patternless projections of the residuals. Equal fits give equal ones, however they are labelled."""
    index = np.arange(1, r.shape[1] + 1)
    return r @ np.sin(np.outer(index * index, [0.7548776662, 0.5698402910, 0.4142135624]))
