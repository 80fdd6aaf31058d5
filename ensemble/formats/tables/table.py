"""A table that has been found, and its columns as numbers or words."""

import re
from collections.abc import Iterator
from functools import cache, cached_property, partial
from typing import NoReturn

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.tables import dates
from ensemble.formats.tables.dialect import spread
from ensemble.formats.tables.hints import Hints
from ensemble.formats.tables.layout import Shape
from ensemble.formats.tables.numerals import decimal_marks, is_missing, read_numbers
from ensemble.formats.tables.parts import Part
from ensemble.problem.curves.missing_codes import code_text, without_codes
from ensemble.records import Array
from ensemble.text.plain import as_seen, excerpt

_OF_DATES = re.compile(r"(?i)(?<![a-z])(date|datum|fecha)|stamp|yyyy")
_SAMPLE_ROWS = 500  # of each part
_KIND_ROWS = 50  # of the sample, by which a column's kind is judged
_MARK_COLUMNS = 50  # that are looked at for the table's decimal mark
_CLOCK_COLUMNS = 100  # that are looked at for a time beside a date
_SERIAL_DATES = 15_000, 80_000  # the years 1941 to 2119, in a spreadsheet's days


class Table:
    """`parts` hold all the rows, and `sample` some of them, by which the kind of each column is judged."""

    def __init__(self, shape: Shape, header: list[str], parts: list[Part], hints: Hints) -> None:
        self.shape = shape
        self.header = header
        self.parts = parts
        self.hints = hints
        self.source = shape.source
        self.width = shape.width
        self.from_workbook = False
        self.sample = [row for part in parts for row in spread(part.rows, _SAMPLE_ROWS)]
        self.marks = decimal_marks([row[j] for row in self.sample for j in shape.valued[:_MARK_COLUMNS]])
        self.notes: dict[int, str] = {}  # how each column has been read, where that is not plain
        self.remarks: list[str] = []  # on the lines around the table
        self.origin: str | None = None  # of the dates that have been read
        self.counting: dict[int, dict[str, str]] = {}  # for each column of dates, its unit and origin for the file

    @cached_property
    def lines(self) -> Array:
        """The number of each row's line in the file."""
        return np.concatenate([part.lines for part in self.parts])

    def kind(self, column: int) -> str | None:
        """What most of its cells are: "date", "clock", "moment", "empty", or None for numbers and words."""
        cells = [row[column] for row in spread(self.sample, _KIND_ROWS) if not is_missing(row[column])]
        if not cells:
            return None if any(row[column] for row in self.sample) else "empty"
        kinds = list(filter(None, map(dates.kind, cells)))
        if 2 * len(kinds) <= len(cells):
            return None
        return "moment" if "moment" in kinds else kinds[0]

    @cached_property
    def clocks(self) -> dict[int, int]:
        """Each column of times of day that lies beside a column of dates, and that column. The two are read as one."""
        kinds = [*map(self.kind, range(min(self.width, _CLOCK_COLUMNS))), None]  # None lies beside either end.
        return {j: i for j, kind in enumerate(kinds) if kind == "clock" for i in (j + 1, j - 1) if kinds[i] == "date"}

    def numbers(self, column: int, name: str = "") -> Array:
        """NaN stands for an empty cell, or a missing-value code. Dates and times count from an origin."""
        of_dates = any(map(_OF_DATES.search, [name, *self.header[column : column + 1]]))
        cells = self._moments(column, of_dates)
        if cells is not None:
            axis = dates.read_axis(cells, self.hints, partial(self._refuse, column, self.lines, cells))
            self.notes[column] = f"is in {axis.unit} since {axis.origin}{axis.caveat}"
            self.origin = axis.origin
            self.counting[column] = axis.counting
            return axis.values
        values = self._numbers(column, self.mark)
        if values is None:
            values = self._numbers(column, "")  # NumPy has read nothing under this mark, so it goes cell by cell.
        assert values is not None
        values = without_codes(values, self.hints.codes)
        if of_dates:
            self.notes[column] = "is read as a plain number, not as dates"
            earliest, latest = _SERIAL_DATES
            if np.all(np.isnan(values) | ((values > earliest) & (values < latest))):
                self.notes[column] += ". A spreadsheet's dates are such numbers, in days since 1899-12-30"
        return values

    def _numbers(self, column: int, mark: str) -> Array | None:
        """With what NumPy has read under this decimal mark. None if the other cells do not bear the mark out."""
        known = [part.numbers(column, mark) for part in self.parts]
        rest = [part for part, values in zip(self.parts, known, strict=True) if values is None]
        cells = [cell for part in rest for cell in part.cells(column)]
        lines = np.concatenate([part.lines for part in rest])
        refuse = partial(self._refuse, column, lines, cells)
        found = read_numbers(cells, self.hints.decimal, self.marks, self.shape.delimiter, refuse)
        self.notes[column] = found.note
        pieces = iter(np.split(found.values, np.cumsum([part.lines.size for part in rest])))
        whole = np.concatenate([next(pieces) if values is None else values for values in known])
        unproven = not (
            self.hints.decimal or self.marks or self.shape.delimiter == "," or any(mark in c for c in cells)
        )
        doubted = found.mark != mark or (unproven and np.any(whole % 1 > 0))
        return None if doubted and len(rest) < len(self.parts) else whole

    @property
    def mark(self) -> str:
        """The decimal mark, as far as the sample shows it."""
        return self.hints.decimal or ("," if self.marks == {","} else ".")

    def words(self, column: int) -> Array:
        word = cache(lambda cell: "" if is_missing(cell) else as_seen(cell))  # Equal words then share their memory.
        return np.fromiter(map(word, self._cells(column)), object)

    def _cells(self, column: int) -> Iterator[str]:
        """A code that the user has named is empty, also among words and dates."""
        codes = {*self.hints.missing, *map(code_text, self.hints.codes)}
        return ("" if cell in codes else cell for part in self.parts for cell in part.cells(column))

    def _moments(self, column: int, of_dates: bool) -> list[str] | None:
        """The column's cells, if they are dates or times. 20240131 is a date only under a name that says so."""
        for clock, date in self.clocks.items():
            if column in (clock, date):
                pairs = zip(self._cells(date), self._cells(clock), strict=True)
                return ["" if is_missing(day) or is_missing(time) else f"{day} {time}" for day, time in pairs]
        if self.kind(column) in dates.KINDS:
            return list(self._cells(column))
        return dates.spelled_out(list(self._cells(column))) if of_dates else None

    def _refuse(self, column: int, lines: Array, cells: list[str], row: int, why: str) -> NoReturn:
        raise InputError(f"{self.source}, line {lines[row]}, column {column + 1}: {excerpt(cells[row])} {why}.")
