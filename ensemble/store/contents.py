"""What a results file holds, in memory, and the updates that a journal applies to it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.engine.calls import NOT_FINITE
from ensemble.engine.catalogue import MOST_MINIMA
from ensemble.engine.kept_runs import NO_SEARCH
from ensemble.records import Array, Table, join, length, padded, take
from ensemble.store import bulk
from ensemble.store.codec import Encoded

FORMAT_VERSION = 1
UNFINISHED = "running", "interrupted", "seconds", "callback", "waiting"  # the reasons that a resume undoes
LIMITS = "censored"  # in /data: for each row, the side of it on which the truth lies, or 0 if it was measured
COUNTS = "poisson"  # the likelihood that a file's settings call `counts`; any other is their `likelihood`
# Tuned, to keep the file of a long run small enough to rewrite often.
MOST_ROWS = {"trace": 200_000, "exchanges": 200_000, "failures": 10_000, "activity": 500_000}


def empty_tables(n: int) -> dict[str, Table]:
    """The tables that grow with a run, for `n` parameters."""
    x = np.empty((0, n))
    real = np.empty(0)
    whole = np.empty(0, int)
    flag = np.empty(0, bool)
    text = np.empty(0, object)
    short = np.empty(0, np.int32)  # There may be millions of starts.
    began: Table = dict(start=short, series=short, x0=x, cost0=real, redrawn=np.empty(0, np.int8))
    return {
        "starts": began
        | dict(x=x, cost=real, status=text, evaluations=whole, seconds=real, found=short, minimum=short),
        "legs": dict(leg=whole, chain=whole, start=x, x=x, cost=real, evaluations=whole, seconds=real, worker=text),
        "trace": dict(chain=whole, step=whole, x=x, cost=real, proposed=real, accepted=flag, temperature=real),
        "exchanges": dict(kind=text, step=whole, chain=whole, partner=whole, accepted=flag),
        "failures": dict(x=x, message=text),
        "history": dict(evaluations=whole, cost=real, x=x),
        "landscape": dict(x=x, cost=real),
        "activity": dict(worker=text, begin=real, end=real, busy=real),
    }


def no_runs(n: int) -> Table:
    """The table of model runs, which only a run that keeps them has."""
    text = np.empty(0, object)
    return dict(x=np.empty((0, n)), outputs=np.empty((0, 0)), cost=np.empty(0), message=text, start=np.empty(0, int))


def iterations_in(ensembles: Mapping[str, Any]) -> dict[int, slice]:
    """The rows of each, which begin with the base. Of an iteration that was made again, they are the later ones."""
    numbers = ensembles.get("realization", np.empty(0))
    firsts = np.flatnonzero(numbers < 0).tolist()
    found: dict[int, slice] = {}
    for first, end in itertools.pairwise([*firsts, len(numbers)]):
        iteration = int(ensembles["iteration"][first])
        found = {earlier: rows for earlier, rows in found.items() if earlier < iteration}
        found[iteration] = slice(first, end)
    return found


def joined(name: str, parts: list[Table]) -> Table:
    return padded(parts) if name == "runs" else join(parts)


@dataclass
class Contents:
    """The root attributes and the groups of docs/format.md. Read a table that grows with the run through `table`."""

    attributes: dict[str, Any]
    groups: dict[str, dict[str, Any]]
    state: list[Encoded] = field(default_factory=list)  # the coordinator's, then the legs that came back since
    scratch: Path | None = None  # the folder for what is too large for memory; by default, the temporary one
    _appended: dict[str, list[Table]] = field(default_factory=dict)  # joined only when wanted, to keep the cost linear

    def apply(self, update: dict[str, Any]) -> None:
        """An update may set `attributes`, `replace` groups, add to the `state`, and `append` rows to tables.

        That of a sweep may add `points` to its table of runs, and `fill` in rows of that.
        """
        if "points" in update:
            self._add_points(update["points"])
        if "fill" in update:
            self._fill(**update["fill"])
        self.attributes |= update.get("attributes", {})
        self.groups |= update.get("replace", {})
        self.state += update.get("state", [])
        for name, rows in update.get("append", {}).items():
            if name == "ensembles":
                self._add_ensemble(rows)
                continue
            parts = self._appended.setdefault(name, [])
            parts.append(rows)
            if name in MOST_ROWS and sum(map(length, parts)) > MOST_ROWS[name]:
                self.table(name)  # This thins it.

    def _add_ensemble(self, rows: Table) -> None:
        kept = self.groups.get("ensembles") or take(rows, slice(0))
        large = {key: bulk.appended(kept[key], rows[key], self.scratch) for key in ("x", "outputs")}
        self.groups["ensembles"] = (
            join([{key: one[key] for key in rows if key not in large} for one in (kept, rows)]) | large
        )

    def _add_points(self, x: Array) -> None:
        k = len(x)
        runs = self.groups["runs"]
        outputs = bulk.enlarged(runs["outputs"], length(runs) + k, runs["outputs"].shape[1], self.scratch)
        new = dict(x=x, cost=np.full(k, np.nan), message=np.full(k, "", object), start=np.full(k, NO_SEARCH))
        self.groups["runs"] = runs | join([{key: runs[key] for key in new}, new]) | {"outputs": outputs}

    def _fill(self, rows: Array, outputs: Array, cost: Array, message: Array) -> None:
        """Once a run has given more outputs than others, those have failed."""
        runs = self.groups["runs"]
        if outputs.shape[1] > runs["outputs"].shape[1]:
            runs["outputs"] = bulk.enlarged(runs["outputs"], length(runs), outputs.shape[1], self.scratch)
            is_short = ~np.isnan(runs["cost"]) & (runs["message"] == "")
            runs["cost"][is_short] = np.inf
            runs["message"][is_short] = NOT_FINITE.message
        if isinstance(runs["outputs"], bulk.Bulk):
            runs["outputs"].folder = self.scratch
        if outputs.size:
            runs["outputs"][rows] = outputs
        runs["cost"][rows] = cost
        runs["message"][rows] = message

    def table(self, name: str) -> dict[str, Any]:
        """A group, with all the rows that have been appended to it."""
        if self._appended.get(name):
            parts = [self.groups[name], *self._appended.pop(name)]
            self.groups[name] = self._thinned(name, joined(name, parts))
        if name == "starts" and "catalogue" in self.groups:
            _find_minima(self.groups[name], self.groups["catalogue"]["number"], self.groups["minima"]["hits"])
        return self.groups[name]

    def snapshot(self) -> "Contents":
        """A copy whose attributes and groups can be replaced. It shares their arrays."""
        return Contents(dict(self.attributes), {name: self.table(name) for name in list(self.groups)}, self.state)

    def _thinned(self, name: str, table: Table) -> Table:
        """Keeps the steps of the trace that are multiples of a doubling stride, and the first rows of other tables."""
        if name == "trace":
            while (kept := table["step"] % self.attributes["trace_stride"] == 0).sum() > MOST_ROWS[name]:
                if self.attributes["trace_stride"] > table["step"].max():
                    break
                self.attributes["trace_stride"] *= 2
            table = table if kept.all() else take(table, kept)
        return take(table, slice(MOST_ROWS.get(name)))


def _find_minima(starts: Table, numbers: Array, hits: Array) -> None:
    """Sets each start's row of /minima, which changes as lower ones are found, from the number that it keeps."""
    found = starts["found"]
    rows = np.full(max(numbers.max(initial=0), found.max(initial=0)) + 2, -1, np.int32)
    rows[numbers] = np.arange(numbers.size)
    rows[-1] = -1
    minimum = rows[found]
    # A minimum that has left the list has proved to be a plateau, unless the list is full.
    lost = np.flatnonzero((minimum < 0) & (found >= 0))
    lost = lost[starts["status"][lost] == "converged"]
    starts["status"][lost] = "unlisted" if numbers.size >= MOST_MINIMA else "degenerate"
    # The one hit of a best point that is in no minimum is the search that met it.
    if numbers.size and numbers[0] < 0 and hits[0] and (minimum < 0).any():
        minimum[np.where(minimum < 0, starts["cost"], np.inf).argmin()] = 0
    starts["minimum"] = minimum
