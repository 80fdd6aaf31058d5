"""The tables of a fit as CSV."""

import csv
import io
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice
from ensemble.records import Array, Table, length
from ensemble.results.fit import Fit
from ensemble.results.saving import BYTE_ORDER_MARK, Destination, save
from ensemble.text.plain import cell

OF_START = " (start)"  # after a parameter's name, for where a local search began
_ROWS_AT_ONCE = 10_000  # as Python's numbers, which take four times the memory
# Each table's own columns. One for each parameter follows them.
TABLES = {
    "minima": ("minimum", "cost", "hits"),
    "starts": ("start", "series", "status", "minimum", "cost", "cost0", "evaluations", "seconds", "redrawn"),
    "trace": ("chain", "step", "cost", "proposed", "accepted", "temperature"),
    "failures": ("message",),
    "profiles": ("profiled", "cost"),
    "posterior": ("chain", "draw", "cost"),
}


def is_own_column(heading: str) -> bool:
    return any(heading in own for own in TABLES.values())


def heading_of(parameter: str, is_taken: bool) -> str:
    return f"{cell(parameter)} (parameter)" if is_taken else cell(parameter)


def write_csv(fit: Fit, destination: Destination, name: str) -> None:
    """The table's own columns, then one for each parameter."""
    check_choice("table", name, TABLES)
    table = _table(fit, name)
    own = TABLES[name]
    headings = [heading_of(parameter, parameter in own) for parameter in fit.names]
    columns = [*(table[key] for key in own), *table["x"].T]
    if "x0" in table:
        headings += [cell(parameter) + OF_START for parameter in fit.names]
        columns += list(table["x0"].T)
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*own, *headings])
    for first in range(0, length(table), _ROWS_AT_ONCE):
        writer.writerows(zip(*(_cells(column[first : first + _ROWS_AT_ONCE]) for column in columns), strict=True))
    text = buffer.getvalue()
    if not text.isascii():  # Excel needs the mark to see UTF-8.
        text = BYTE_ORDER_MARK + text
    save(destination, text, signature=",".join(own) + ",")


def _cells(column: Array) -> list[Any]:
    if column.dtype == object:
        return [cell(text) for text in column]
    if column.dtype == bool:
        return column.astype(int).tolist()
    return column.tolist()


def _table(fit: Fit, name: str) -> Table:
    """With the parameters' values as `x`. Exports count the minima from 1, as summaries do. For none it is −1."""
    if name == "starts":
        return fit.starts | {"minimum": fit.starts["minimum"] + (fit.starts["minimum"] >= 0)}
    if name not in fit.contents.groups:
        command = "profile" if name == "profiles" else "sample"
        raise InputError(f"This run has no {name}. Add to it with 'ensemble {command}', or en.{command} in Python.")
    table = fit.contents.table(name)
    if name == "minima":
        ranks = np.arange(1, len(table["cost"]) + 1)
        return {"minimum": ranks, "cost": table["cost"], "hits": table["hits"], "x": table["x"]}
    if name == "profiles":
        return {"profiled": fit.declared["name"][table["parameter"]], "cost": table["cost"], "x": table["x"]}
    if name == "posterior":
        chain, draw = np.indices(table["cost"].shape).reshape(2, -1)
        return {"chain": chain, "draw": draw, "cost": table["cost"].ravel(), "x": table["x"].reshape(chain.size, -1)}
    return table
