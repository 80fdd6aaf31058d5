"""Stretches of a table's rows. In a long file, most are plain enough for NumPy to read whole."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ensemble.formats.tables.dialect import BLANK, Row, is_comment, lines_of, rows_of
from ensemble.formats.tables.layout import Shape
from ensemble.formats.tables.numerals import ERROR_CELL
from ensemble.records import Array

_LINE_NUMBER = np.int32  # No file within the limit has more lines than this holds.
_CHARACTERS = 2**18  # of a stretch. One odd cell sends only this many to the slow reader.
_FROM_DECIMAL_COMMAS = str.maketrans(",.", ".?")  # A point then makes NumPy refuse the stretch.


class Part:
    """Rows that have been cut into cells."""

    def __init__(self, shape: Shape, rows: list[Row]) -> None:
        self.lines = np.array([line for line, _ in rows], _LINE_NUMBER)
        self.rows = [shape.fitted(*row) for row in rows]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, column: int, mark: str) -> Array | None:
        """The column, if it is known already, with this decimal mark."""
        return None


class Stretch(Part):
    """Text that NumPy is tried on first. What it refuses is read cell by cell, which finds the line at fault."""

    def __init__(
        self, shape: Shape, whole: str, span: slice, first: int, plain: set[int], mark: str, holes: bool
    ) -> None:
        """It is a `span` of the `whole` text, and keeps no copy. Its lines are numbered from `first`.

        Its `plain` columns hold neither dates nor times. `holes` says that empty cells are likely, as the stretch
        before had some.
        """
        self._shape = shape
        self._whole = whole
        self._span = span
        self._first = first
        self._plain = plain
        self._mark = mark
        self._values: Array | None = None
        text = self._text
        if not text.isascii():
            text = text.replace("−", "-")
        if "D" in text:
            text = text.replace("D+", "E+").replace("D-", "E-")
        lines = (text.translate(_FROM_DECIMAL_COMMAS) if mark == "," else text).split("\n")
        self.count = len(lines)
        self.lines = np.arange(first, first + len(lines), dtype=_LINE_NUMBER)
        # NumPy gets the lines as they are, then with their empty cells filled, and then without comments and blanks.
        remarks = any(sign in text for sign in ("#", "%", "!", "//"))
        self.holes = holes or remarks or not self._load(lines)
        if self.holes and (remarks or not self._load(self._filled(lines))):
            kept = [i for i, line in enumerate(lines) if line.strip(BLANK) and not is_comment(line)]
            self.lines = self.lines[kept]
            if not self._load(self._filled([lines[i] for i in kept])):
                self.lines = np.array(
                    [i for i, line in lines_of(self._text, first) if not is_comment(line)], _LINE_NUMBER
                )

    def numbers(self, column: int, mark: str) -> Array | None:
        if self._values is None or column not in self._plain or mark != self._mark:
            return None
        return self._values[str(column)]

    def cells(self, column: int) -> list[str]:
        return self._columns[column].split("\n") if self._columns else []

    @property
    def _text(self) -> str:
        return self._whole[self._span]

    @cached_property
    def _columns(self) -> list[str]:
        """Each as one text, which takes a tenth of the memory that its cells would."""
        rows = rows_of(dict(lines_of(self._text, self._first)), self._shape.delimiter)
        return ["\n".join(cells) for cells in zip(*(self._shape.fitted(*row) for row in rows), strict=True)]

    def _load(self, lines: list[str]) -> bool:
        """Whether NumPy could read them all."""
        shape = self._shape
        if not (self._plain and self.lines.size and any(lines)) or (self._mark, shape.delimiter) == (",", ","):
            return False
        if shape.delimiter is None and not self._text.isascii() and re.search("[\xa0\u202f]", self._text):
            return False
        kinds = [(str(j), float if j in self._plain else "U1") for j in range(shape.width)]
        try:
            values = np.loadtxt(lines, kinds, comments=None, delimiter=shape.delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return False
        if len(values) == self.lines.size and not any(np.isinf(values[str(j)]).any() for j in self._plain):
            self._values = values
        return self._values is not None

    def _filled(self, lines: list[str]) -> list[str]:
        """With nan in the commonest kinds of empty cell."""
        text = "\n".join(["", *lines, ""])
        if "#" in text:
            text = re.sub(ERROR_CELL, "nan", text)
        if "N" in text:
            text = text.replace("NA", "nan")  # Within a word, that makes no number of it.
        delimiter = self._shape.delimiter
        if delimiter is not None:
            for before, after in (delimiter, delimiter), (delimiter, "\n"), ("\n", delimiter):
                pieces = text.split(before + after)
                text = f"{before}nan{after}".join(pieces)
                # Two empty cells within a row share a delimiter, so one pass fills only every other one.
                if len(pieces) > 1 and before == after and self._shape.width > 3:
                    text = text.replace(before + after, f"{before}nan{after}")
        return text.split("\n")[1:-1]


def stretches(
    shape: Shape, text: str, span: tuple[int, int], first: int, plain: set[int], mark: str
) -> Iterator[Stretch]:
    """Of the lines in a `span` of the text, which begin at number `first`."""
    at, end = span
    holes = False
    while at < end:
        cut = line_end(text, min(at + _CHARACTERS, end - 1))
        stretch = Stretch(shape, text, slice(at, cut), first, plain, mark, holes)
        yield stretch
        at = cut + 1
        first += stretch.count
        holes = stretch.holes


def line_start(text: str, line: int) -> int:
    """Of the line with this number, or the end of the text. It is found without splitting the text."""
    at = 0
    line -= 1
    while at < len(text) and (count := text.count("\n", at, at + _CHARACTERS)) < line:
        at += _CHARACTERS
        line -= count
    if at >= len(text):
        return len(text)
    for _ in range(line):
        at = text.index("\n", at) + 1
    return at


def line_end(text: str, at: int) -> int:
    """The first one from `at` that is not inside a quoted cell."""
    end = text.find("\n", at)
    if end < 0:
        return len(text)
    line = text[text.rfind("\n", 0, end) + 1 : end]
    opens_quote = line.count('"') % 2 and not re.match(r'[^"]*"($|[,;\t])', line)
    next_end = text.find("\n", end + 1)
    return next_end if opens_quote and next_end >= 0 else end
