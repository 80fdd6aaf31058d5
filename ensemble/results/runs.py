"""A table of model runs."""

from dataclasses import dataclass

import numpy as np

from ensemble.errors import check_count
from ensemble.records import Array, Table


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Runs of the model, with a row for each.

    Attributes:
        names: Of the parameters.
        x: Their values, (runs, parameters).
        outputs: What the model returned, (runs, outputs); NaN where it raised an error.
        cost: Infinite where it failed.
        messages: Why it failed; otherwise empty.
        start: The number of the local search that asked for it, as in `Result.starts`; −1 if none did.
    """

    names: list[str]
    x: Array
    outputs: Array
    cost: Array
    messages: Array
    start: Array

    @property
    def failed(self) -> Array:
        return np.asarray(self.messages != "", bool)

    def best(self, k: int = 1) -> "Runs":
        """Those of the k lowest costs, lowest first. None of them has failed."""
        rows = np.argsort(self.cost, kind="stable")[: check_count("k", k)]
        rows = rows[np.isfinite(self.cost[rows])]
        columns = self.x, self.outputs, self.cost, self.messages, self.start
        return Runs(self.names, *(column[rows] for column in columns))

    def __len__(self) -> int:
        return len(self.cost)

    def __repr__(self) -> str:
        return f"<Runs: {len(self):,} of {self.outputs.shape[1]:,} outputs, of which {self.failed.sum():,} failed>"


def read_runs(names: list[str], table: Table) -> Runs:
    return Runs(names, *(table[key] for key in ("x", "outputs", "cost", "message", "start")))
