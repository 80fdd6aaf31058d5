"""The table that a sweep fills in. A row whose cost is NaN has not been run yet."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.engine import kept_runs
from ensemble.engine.calls import NOT_FINITE, Call, Output
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, join, length, take, widened
from ensemble.run.recording import file_groups
from ensemble.run.recording.resume import RESTORE
from ensemble.run.sweeps.designs import Rounds
from ensemble.store import bulk
from ensemble.store.contents import Contents, no_runs

_SAME_POINT = 1e-9  # the share by which another machine may round a drawn point otherwise
# In a call of a vectorized model, whose bits may depend on its rows: the points are cut into about so many calls,
_VECTORIZED_CALLS = 256
_MOST_VECTORIZED = 1024  # of at most so many rows.


class RunTable:
    """A resumed one is taken through the `rounds` again, as far as its rows go.

    Attributes:
        done, failed: How many rows are so.
        best: The row of least cost, if any has worked.
    """

    def __init__(self, objective: Objective, contents: Contents, rounds: Rounds, path: Path | None) -> None:
        self._objective = objective
        self._contents = contents
        self._seed = int(contents.attributes["seed"])
        self._failures: list[Table] = []  # that the record has not been given
        self._path = path
        self._rounds = rounds
        self._round: slice | None = slice(0, 0)  # None after the last
        if "runs" not in contents.groups:
            n = len(objective.space.names)
            contents.groups |= {"runs": no_runs(n), "minima": _no_minima(n)}
            contents.attributes |= _NO_FIT
        contents.apply(self.go_on())
        self.recount()

    def recount(self) -> None:
        cost = self.columns["cost"]
        self.done = int(np.count_nonzero(~np.isnan(cost)))
        failed = np.flatnonzero(self.columns["message"] != "")
        self.failed = failed.size
        self.best = int(np.nanargmin(cost)) if np.isfinite(cost).any() else None
        self._first_failed = next(iter(failed), math.inf)

    @property
    def columns(self) -> Table:
        return self._contents.groups["runs"]

    def __len__(self) -> int:
        return length(self.columns)

    @property
    def vectorized_rows(self) -> int:
        return min(math.ceil(max(len(self), 1) / _VECTORIZED_CALLS), _MOST_VECTORIZED)

    def go_on(self) -> dict[str, Any]:
        """Past the rounds that are complete. It returns the update that adds any new points."""
        end = 0
        while self._round is not None and not np.isnan(self.columns["cost"][self._round]).any():
            end = self._round.stop
            try:
                with np.errstate(all="ignore"):
                    points = self._rounds.send((self.columns, self._round)) if end else next(self._rounds)
            except StopIteration:
                self._round = None
                break
            self._check_recorded(points, end)
            self._round = slice(end, end + len(points))
            if (end := self._round.stop) > len(self):
                return {"points": points[len(self) - self._round.start :]}
        if 0 < end < len(self):
            raise InputError(f"Cannot resume {self._path}: it has {len(self):,} points, not {end:,}{RESTORE}.")
        return {}

    def row_to_check(self) -> int | None:
        """A row by which to know the model again: the best, or else one that has any output."""
        return bulk.first_row_with_number(self.columns["outputs"]) if self.best is None else self.best

    def missing(self) -> Array:
        return np.flatnonzero(np.isnan(self.columns["cost"]))

    def call(self, rows: Array) -> Call:
        """Each row has its own seed, so a point that is listed twice gives two draws of a stochastic model."""
        origin = (self._seed, int(rows[0])) if self._objective.vectorized else (self._seed,)
        return Call("values", self.columns["x"][rows], None, origin, tuple(rows.tolist()), forgiving=True)

    def outcome(self, call: Call, output: Output) -> Table:
        """Its columns. A cost is worked out by itself, since its bits might depend on the rows beside it."""
        objective = self._objective
        constant = (objective.preference and objective.preference.constant) or 0.0
        width = self.columns["outputs"].shape[1]
        if output.values is not None and width and objective.appended:
            objective.check_size(output.values.shape[1], width + objective.appended, call.p[0])
        elif output.values is not None:
            output = output._replace(values=widened(output.values, width))
        with np.errstate(all="ignore"):
            table = kept_runs.table_of(objective, call, output, constant, singly=not objective.vectorized)
            return table | {"cost": objective.likelihood.reported(table["cost"])}

    def take(self, rows: Array, call: Call, output: Output) -> dict[str, Any]:
        """The update that enters some runs."""
        table = self.outcome(call, output)
        self.done += len(rows)
        lowest = int(table["cost"].argmin())
        so_far = (math.inf, -1) if self.best is None else (self.columns["cost"][self.best], self.best)
        if (table["cost"][lowest], rows[lowest]) < so_far:
            self.best = int(rows[lowest])
        attributes: dict[str, Any] = {}
        if (failed := np.flatnonzero(table["message"] != "")).size:
            self.failed += failed.size
            self._failures.append(take({key: table[key] for key in ("x", "message")}, failed))
            if rows[failed[0]] < self._first_failed:
                self._first_failed = rows[failed[0]]
                cause = output.failures.get(int(failed[0]), NOT_FINITE)
                attributes["first_failure"] = cause.in_full(self._objective.describe(call.p[failed[0]]))
        attributes |= {"evaluations": self.done, "failures": self.failed}
        return {"attributes": attributes, "fill": {"rows": rows} | {key: table[key] for key in _FILLED}}

    def update(self) -> dict[str, Any]:
        best = file_groups.best_group(self._objective, None, None, final=True)
        if self.best is not None:
            best |= {"x": self.columns["x"][self.best].copy(), "cost": float(self.columns["cost"][self.best])}
        failures, self._failures = self._failures, []
        return {
            "attributes": {"evaluations": self.done, "failures": self.failed},
            "replace": {"best": best},
            "append": {"failures": join(failures)} if failures else {},
        }

    def _check_recorded(self, points: Array, first: int) -> None:
        recorded = self.columns["x"][first : first + len(points)]
        differs = ~np.isclose(points[: len(recorded)], recorded, rtol=_SAME_POINT, atol=0).all(axis=1)
        for row in np.flatnonzero(differs)[:1]:
            then, now = (self._objective.describe(x[row]) for x in (recorded, points))
            change = f"its point number {first + row + 1:,} was {then}, not {now}"
            raise InputError(f"Cannot resume {self._path}: {change}{RESTORE}.")


_FILLED = "outputs", "cost", "message"
# What a results file must say, of a run that is no fit.
_NO_FIT = {
    "first_failure": "",
    "observations": 0,
    "freedom": 0,
    "absolute_sigma": False,
    "appraised": False,
    "converged": False,
    "descents": 0,
    "doubt": "",
}


def _no_minima(n: int) -> Table:
    return {"x": np.empty((0, n)), "cost": np.empty(0), "hits": np.empty(0, int)}
