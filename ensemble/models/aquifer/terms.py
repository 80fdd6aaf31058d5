"""Sums of fixed matrices or vectors, each times a value that is a number or a parameter."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ensemble.models.base import Setup, Slots, Value
from ensemble.records import Array


class FlowTerms:
    """Σ valueᵢ·matrixᵢ. The sum's pattern of entries is worked out once, so that a run only adds numbers into it."""

    def __init__(self, values: Slots, matrices: list[Any], node_count: int) -> None:
        self.values = values
        self.count = len(matrices)
        self._node_count = node_count
        self._stacked = sparse.csr_array(sparse.vstack(matrices) if matrices else (0, node_count))
        entries = self._stacked.tocoo()
        self._entries = entries.data
        self._term_of_entry, rows = np.divmod(entries.row, node_count)
        # The places that the sum fills, numbered row by row, and then as a compressed sparse row matrix has them.
        places, self._place_of_entry = np.unique(rows * np.int64(node_count) + entries.col, return_inverse=True)
        self._columns = places % node_count
        self._row_starts = np.searchsorted(places // node_count, np.arange(node_count + 1))

    def total(self, p: Array) -> Any:
        scaled = self.values(p)[self._term_of_entry] * self._entries
        sums = np.bincount(self._place_of_entry, scaled, len(self._columns)).astype(float)
        return sparse.csr_array((sums, self._columns, self._row_starts), (self._node_count, self._node_count))

    def each(self, vector: Array) -> Array:
        """Every matrix times the vector, as (terms, nodes)."""
        return np.asarray(self._stacked @ vector).reshape(self.count, self._node_count)


class Load(NamedTuple):
    """Water that enters at the nodes, at the rate value·vector, while begin < t ≤ end."""

    kind: str  # its heading in the water balance
    value: Value
    vector: Array
    concentration: Value = 0.0
    begin: float = -np.inf
    end: float = np.inf


class Loads:
    """Σ valueᵢ·vectorᵢ: all the loads, as arrays."""

    def __init__(self, setup: Setup, loads: list[Load]) -> None:
        self.kinds = [load.kind for load in loads]
        self.values = setup.slots([load.value for load in loads], "A rate")
        self.vectors = np.array([load.vector for load in loads])
        self.concentrations = setup.slots([load.concentration for load in loads], "concentration")
        self._begins = np.array([load.begin for load in loads])
        self._ends = np.array([load.end for load in loads])

    def acting(self, time: float) -> Array:
        """Which of them act in the step that ends at this time."""
        return np.asarray((self._begins < time) & (time <= self._ends))
