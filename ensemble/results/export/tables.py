"""The tables of a fit as CSV."""

import csv
import io
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice
from ensemble.records import Array, Table
from ensemble.results.fit import Fit
from ensemble.results.saving import BYTE_ORDER_MARK, Destination, save
from ensemble.text.plain import cell

TABLES = "minima", "trace", "failures", "profiles", "posterior"


def write_csv(fit: Fit, destination: Destination, name: str) -> None:
    """The table's own columns, then one for each parameter."""
    check_choice("table", name, TABLES)
    table = _table(fit, name)
    own = [key for key in table if key != "x"]
    headings = [f"{cell(parameter)} (parameter)" if parameter in own else cell(parameter) for parameter in fit.names]
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*own, *headings])
    writer.writerows(zip(*(_cells(table[key]) for key in own), *table["x"].T.tolist(), strict=True))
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
    """Its columns in the order of the export, with the parameters' values as `x`."""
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
    if name == "trace":
        return {key: table[key] for key in ("chain", "step", "cost", "proposed", "accepted", "temperature", "x")}
    return {"message": table["message"], "x": table["x"]}
