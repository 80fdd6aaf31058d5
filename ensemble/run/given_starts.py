"""Starts that are given by name: in a CSV file, a data frame, a mapping of columns, or some model runs."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.problem.parameter import Parameter, is_free
from ensemble.records import Array
from ensemble.results.export.tables import heading_of, is_own_column
from ensemble.results.runs import Runs
from ensemble.text.plain import as_seen, cell, excerpt, listed


class _Source(NamedTuple):
    name: str
    headings: list[str]
    column: Callable[[int], Array]
    place: Callable[[int], str]  # of a row, for a message


def rows_of(given: Any, parameters: Sequence[Parameter], what: str = "the starts") -> tuple[Array, str]:
    """Rows of all the parameters, and a note on any columns that are not used."""
    source = source_of(given, what)
    places = places_of(source, [p for p in parameters if is_free(p)])
    columns = {name: numbers_for(source, name, j) for name, j in places.items()}
    if len(lengths := {column.size for column in columns.values()}) > 1 or 0 in lengths:
        raise InputError(f"The columns of {source.name} must have one length, and at least one row.")
    rows = np.empty((lengths.pop(), len(parameters)))
    for j, p in enumerate(parameters):
        rows[:, j] = _checked(source, p, columns[p.name]) if p.name in columns else p.start or 0.0
    unused = [
        heading
        for j, heading in enumerate(source.headings)
        if heading and j not in places.values() and not is_own_column(heading)
    ]
    if not unused:
        return rows, ""
    return rows, f"These columns of {source.name} are not free parameters, and are ignored: {listed(unused)}."


def source_of(given: Any, what: str, missing: Sequence[str] = ()) -> _Source:
    is_file = isinstance(given, str | os.PathLike)
    return _from_file(Path(given).expanduser(), missing) if is_file else _from_columns(given, what)


def _from_file(path: Path, missing: Sequence[str]) -> _Source:
    from ensemble.formats.tables.hints import Hints
    from ensemble.formats.tables.reader import read_table

    table = read_table(path, Hints(missing=missing or ["none"]))
    if not table.header:
        raise InputError(f"{table.source} has no header. Its first line must name the parameters.")
    headings = list(map(as_seen, table.header))
    return _Source(table.source, headings, table.numbers, lambda row: f"line {table.lines[row]}")


def _from_columns(given: Any, what: str) -> _Source:
    if isinstance(given, Runs):
        given = dict(zip(given.names, given.x.T, strict=True))
    keys = list(getattr(given, "columns", given))

    def column(j: int) -> Array:
        try:
            return np.asarray(given[keys[j]], float).reshape(len(given[keys[j]]))
        except (TypeError, ValueError):
            raise InputError(f"The column {excerpt(str(keys[j]))} of {what} must be a list of numbers.") from None

    return _Source(what, [as_seen(str(key)) for key in keys], column, lambda row: f"row {row}")


def places_of(source: _Source, parameters: Sequence[Parameter]) -> dict[str, int]:
    """Of their columns. Only a parameter that is not free may lack one."""
    spellings = Counter(p.name.casefold() for p in parameters)
    places = {}
    for p in parameters:
        if (place := _place_of(source, p.name, spellings[p.name.casefold()] == 1)) is not None:
            places[p.name] = place
        elif is_free(p):
            raise InputError(
                f"There is no column for '{p.name}' in {source.name}. {suggestion(p.name, source.headings)}"
            )
    return places


def _place_of(source: _Source, name: str, in_any_case: bool) -> int | None:
    """In our own exports, a parameter may have had to give way to a column of the same name."""
    for fold in (str, str.casefold) if in_any_case else (str,):
        headings = list(map(fold, source.headings))
        for heading in (fold(as_seen(one)) for one in (heading_of(name, is_taken=True), name, cell(name))):
            if headings.count(heading) > 1:
                raise InputError(f"There is more than one column '{name}' in {source.name}.")
            if heading in headings:
                return headings.index(heading)
    return None


def numbers_for(source: _Source, name: str, place: int) -> Array:
    column = source.column(place)
    for row in np.flatnonzero(~np.isfinite(column))[:1]:
        raise InputError(f"In {source.name}, {source.place(row)} has no number for '{name}'.")
    return column


def _checked(source: _Source, p: Parameter, column: Array) -> Array:
    for row in np.flatnonzero((column < p.low) | (column > p.high) | (p.log & (column <= 0)))[:1]:
        raise InputError(
            f"In {source.name}, {source.place(row)} has {p.name} = {column[row]:.15g}, which is outside its bounds."
        )
    return column
