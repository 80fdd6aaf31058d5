"""A table of model runs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ensemble.errors import check_count
from ensemble.records import Array, Table, take

NOT_RUN = "not run yet"


class Runs:
    """Runs of the model, with a row for each.

    Attributes:
        names: Of the parameters.
        x: Their values, (runs, parameters).
        cost: Infinite where it failed, and NaN in a row that an unfinished sweep has yet to run.
        messages: Why it failed; otherwise empty.
        start: The number of the local search that asked for it, as in `Result.starts`; −1 if none did.
    """

    def __init__(self, names: Sequence[str], table: Table) -> None:
        self._table = table
        self.names = list(names)
        self.x = table["x"]
        self.cost = table["cost"]
        self.messages = table["message"]
        self.start = table["start"]

    @cached_property
    def outputs(self) -> Array:
        """What the model returned, (runs, outputs); NaN where it raised an error.

        A large one is mapped from the disk, so only the parts that are used are read.
        """
        return np.asarray(self._table["outputs"])

    @property
    def failed(self) -> Array:
        return np.asarray(self.messages != "", bool)

    def best(self, k: int = 1) -> "Runs":
        """Those of the k lowest costs, lowest first. None of them has failed."""
        return Runs(self.names, take(self._table | {"outputs": self.outputs}, self.best_rows(k)))

    def best_rows(self, k: int = 1) -> Array:
        """Their places in this table."""
        rows = np.argsort(self.cost, kind="stable")[: check_count("k", k)]
        return np.asarray(rows[np.isfinite(self.cost[rows])])

    def __len__(self) -> int:
        return len(self.cost)

    def __repr__(self) -> str:
        width = self._table["outputs"].shape[1]
        waiting = np.count_nonzero(np.isnan(self.cost))
        fate = f"{self.failed.sum():,} failed" + f", and {waiting:,} are {NOT_RUN}" * bool(waiting)
        return f"<Runs: {len(self):,} of {width:,} outputs, of which {fate}>"
