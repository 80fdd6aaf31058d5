"""A table that has been found, and its columns as numbers or words."""

import re
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.tables import dates
from ensemble.inputs.tables.hints import Hints
from ensemble.inputs.tables.layout import Shape
from ensemble.inputs.tables.numerals import MISSING, decimal_marks, read_numbers
from ensemble.inputs.tables.parts import Part
from ensemble.records import Array

_OF_DATES = re.compile(r"(?i).*(date|datum|fecha|stamp|yyyy)")


class Table:
    """`parts` hold all the rows, and `sample` some of them, from which the kind of each column is judged."""

    def __init__(self, shape: Shape, header: list[str], parts: list[Part], hints: Hints) -> None:
        self.shape, self.header, self.parts, self.hints = shape, header, parts, hints
        self.source, self.width = shape.source, shape.width
        self.sample = [row for part in parts for row in part.rows[:: max(len(part.rows) // 500, 1)]]
        self.marks = decimal_marks([row[j] for row in self.sample for j in shape.valued[:50]])
        self.notes: dict[int, str] = {}  # how each column has been read, where that is not plain
        self.remarks: list[str] = []  # on the lines around the table
        self.origin: str | None = None  # of the dates that have been read

    @cached_property
    def lines(self) -> Array:
        return np.concatenate([part.lines for part in self.parts])

    def kind(self, column: int) -> str | None:
        """What most of its cells are: "date", "clock", "moment", "empty", or None for numbers and words."""
        cells = [
            row[column] for row in self.sample[:: max(len(self.sample) // 50, 1)] if row[column].lower() not in MISSING
        ]
        if not cells:
            return None if any(row[column] for row in self.sample) else "empty"
        kinds = list(filter(None, map(dates.kind, cells)))
        return None if 2 * len(kinds) <= len(cells) else "moment" if "moment" in kinds else kinds[0]

    def date_of(self, column: int) -> int | None:
        """The column of dates just before a column of times of day. The two are read as one."""
        return (
            column - 1
            if 0 < column < self.width and (self.kind(column), self.kind(column - 1)) == ("clock", "date")
            else None
        )

    def numbers(self, column: int) -> Array:
        """NaN stands for an empty cell. Dates and times count from an origin."""
        if (cells := self._moments(column)) is not None:
            axis = dates.read_axis(cells, self.hints, partial(self._refuse, column, self.lines, cells))
            self.notes[column], self.origin = f"is in {axis.unit} since {axis.origin}", axis.origin
            return axis.values
        mark = self.mark
        while True:  # A second time, if the cells that NumPy left show another decimal mark than it was told.
            known = [part.numbers(column, mark) for part in self.parts]
            rest = [part for part, values in zip(self.parts, known, strict=True) if values is None]
            cells, lines = [row[column] for part in rest for row in part.rows], np.concatenate([p.lines for p in rest])
            refuse = partial(self._refuse, column, lines, cells)
            found = read_numbers(cells, self.hints.decimal, self.marks, self.shape.delimiter, refuse)
            if found.mark == mark or len(rest) == len(self.parts):
                break
            mark = ""
        self.notes[column], pieces = found.note, iter(np.split(found.values, np.cumsum([p.lines.size for p in rest])))
        whole = np.concatenate([next(pieces) if values is None else values for values in known])
        if self._headed_as_dates(column) and np.all(np.isnan(whole) | ((whole > 15_000) & (whole < 80_000))):
            self.notes[column] = "is a plain number. If it is a spreadsheet's date, it is in days since 1899-12-30"
        return whole

    @property
    def mark(self) -> str:
        """The decimal mark, as far as the sample shows it."""
        return self.hints.decimal or ("," if self.marks == {","} else ".")

    def words(self, column: int) -> Array:
        return np.array(["" if cell.lower() in MISSING else cell for cell in self._cells(column)], object)

    def _cells(self, column: int) -> list[str]:
        return [row[column] for part in self.parts for row in part.rows]

    def _moments(self, column: int) -> list[str] | None:
        """The column's cells, if they are dates or times. 20240131 is a date only under a header that says so."""
        for clock in column, column + 1:
            if self.date_of(clock) is not None:
                pairs = zip(self._cells(clock - 1), self._cells(clock), strict=True)
                return ["" if {day.lower(), time.lower()} & MISSING else f"{day} {time}" for day, time in pairs]
        if self.kind(column) in dates.KINDS:
            return self._cells(column)
        return dates.spelled_out(self._cells(column)) if self._headed_as_dates(column) else None

    def _headed_as_dates(self, column: int) -> bool:
        return bool(self.header and _OF_DATES.match(self.header[column]))

    def _refuse(self, column: int, lines: Array, cells: list[str], row: int, why: str) -> NoReturn:
        raise InputError(f"{self.source}, line {lines[row]}, column {column + 1}: {cells[row][:40]!r} {why}.")
