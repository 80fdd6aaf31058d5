"""The tables of a fit as CSV."""

import csv
import io
import re
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice
from ensemble.records import Array, Table, join, take
from ensemble.results.fit import Fit
from ensemble.results.forecasts import Forecast
from ensemble.results.runs import NOT_RUN
from ensemble.results.saving import BYTE_ORDER_MARK, Destination, save
from ensemble.results.text.forecasts import element_name
from ensemble.studies.sensitivity import KINDS
from ensemble.text.plain import cell

OF_START = " (start)"  # after a parameter's name, for where a local search began
_CELLS_AT_ONCE = 200_000  # as Python's numbers, which take four times the memory
# Each table's own columns. One for each parameter follows them.
TABLES = {
    "minima": ("minimum", "cost", "hits"),
    "starts": ("start", "series", "status", "minimum", "cost", "cost0", "evaluations", "seconds", "redrawn"),
    "trace": ("chain", "step", "cost", "proposed", "accepted", "temperature"),
    "failures": ("message",),
    "profiles": ("profiled", "cost"),
    "posterior": ("chain", "draw", "cost"),
    "runs": ("run", "cost", "message"),
    "sensitivity": ("parameter", "output", "index", "value", "low", "high"),
    "forecasts": ("forecast", "value", "error", "low", "high", "level", "method", "warnings"),
}
_OUTPUT = re.compile(r"output\[\d+\]")
_MADE_BY = {"profiles": "profile", "posterior": "sample", "runs": "sweep", "forecasts": "forecast"}
_MOST_CELLS = 50_000_000  # of outputs, whose text then takes 1 GB


def is_own_column(heading: str) -> bool:
    is_of_points = any(heading in own for name, own in TABLES.items() if name not in ("sensitivity", "forecasts"))
    return is_of_points or bool(_OUTPUT.fullmatch(heading))


def heading_of(parameter: str, is_taken: bool) -> str:
    return f"{cell(parameter)} (parameter)" if is_taken else cell(parameter)


def write_csv(fit: Fit, destination: Destination, name: str, best: int | None = None) -> None:
    """The table's own columns, then one for each parameter. Of the runs, it may have only so many of the `best`."""
    check_choice("table", name, TABLES)
    table = _runs(fit, best) if name == "runs" and fit.runs is not None else _table(fit, name)
    own = TABLES[name]
    headings = list(own)
    outputs = [cell(fit.output_name(i)) for i in range(table["outputs"].shape[1])] if "outputs" in table else []
    columns = [table[key] for key in own]
    if "x" in table:
        taken = {*own, *outputs}
        headings += [heading_of(parameter, parameter in taken) for parameter in fit.names]
        columns += list(table["x"].T)
    if "x0" in table:
        headings += [cell(parameter) + OF_START for parameter in fit.names]
        columns += list(table["x0"].T)
    if "outputs" in table:
        headings += outputs
        columns += list(table["outputs"].T)
    write_columns(destination, headings, columns, signature=",".join(own) + "," * (len(headings) > len(own)))


def write_columns(destination: Destination, headings: list[str], columns: list[Array], signature: str) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(headings)
    step = max(_CELLS_AT_ONCE // len(columns), 1)
    for first in range(0, len(columns[0]), step):
        writer.writerows(zip(*(_cells(column[first : first + step]) for column in columns), strict=True))
    text = buffer.getvalue()
    if not text.isascii():  # Excel needs the mark to see UTF-8.
        text = BYTE_ORDER_MARK + text
    save(destination, text, signature)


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
    if name not in fit.contents.groups and not (name == "forecasts" and fit.forecasts):
        if name == "sensitivity" and fit.attributes["method"] in KINDS:
            raise InputError(f"This analysis has no indices yet: it is '{fit.reason}'. Resume it.")
        command = _MADE_BY.get(name, name)
        raise InputError(f"This run has no {name}. Make that with 'ensemble {command}', or en.{command} in Python.")
    if name == "forecasts":
        return join([_forecast_rows(*pair) for pair in fit.forecasts.items()])
    table = fit.contents.table(name)
    if name == "minima":
        ranks = np.arange(1, len(table["cost"]) + 1)
        return {"minimum": ranks, "cost": table["cost"], "hits": table["hits"], "x": table["x"]}
    if name == "sensitivity":
        return join([_index_rows(fit, *pair) for pair in table.items()])
    if name == "profiles":
        return {"profiled": fit.declared["name"][table["parameter"]], "cost": table["cost"], "x": table["x"]}
    if name == "posterior":
        chain, draw = np.indices(table["cost"].shape).reshape(2, -1)
        return {"chain": chain, "draw": draw, "cost": table["cost"].ravel(), "x": table["x"].reshape(chain.size, -1)}
    return table


def _runs(fit: Fit, best: int | None) -> Table:
    """They count from 1, as in a summary."""
    runs = fit.runs
    assert runs is not None
    messages = np.where(np.isnan(runs.cost), NOT_RUN, runs.messages)
    table = {
        "run": np.arange(1, len(runs) + 1),
        "cost": runs.cost,
        "message": messages,
        "x": runs.x,
        "outputs": runs.outputs,
    }
    table = table if best is None else take(table, runs.best_rows(best))
    if (size := table["outputs"].size) > _MOST_CELLS:
        raise InputError(f"These runs have {size:,} outputs, and an export takes {_MOST_CELLS:,}. Export the --best.")
    return table


def _index_rows(fit: Fit, index: str, found: Array) -> Table:
    _, n, width = found.shape
    return {
        "parameter": fit.declared["name"][fit.free].repeat(width),
        "output": np.tile(np.array([*map(fit.output_name, range(width - 1)), "cost"], object), n),
        "index": np.full(n * width, index, object),
    } | dict(zip(("value", "low", "high"), found.reshape(3, -1), strict=True))


def _forecast_rows(name: str, forecast: Forecast) -> Table:
    names = np.array([element_name(name, index) for index in np.ndindex(np.shape(forecast.value))], object)
    words = {"method": forecast.method, "warnings": " ".join(forecast.warnings)}
    return (
        {"forecast": names, "level": np.full(names.size, forecast.level)}
        | {key: np.ravel(getattr(forecast, key)) for key in ("value", "error", "low", "high")}
        | {key: np.full(names.size, text, object) for key, text in words.items()}
    )
