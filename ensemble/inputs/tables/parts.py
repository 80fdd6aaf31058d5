"""Stretches of a table's rows. In a long file, most are plain enough for NumPy to read whole."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ensemble.inputs.tables.dialect import is_comment, lines_of, split
from ensemble.inputs.tables.layout import Row, Shape
from ensemble.records import Array

_CHARACTERS = 1 << 18  # of a stretch


class Part:
    """Rows that have been cut into cells."""

    def __init__(self, shape: Shape, rows: list[Row]) -> None:
        self.lines = np.array([line for line, _ in rows], int)
        self.rows = [shape.fitted(*row) for row in rows]

    def numbers(self, column: int, mark: str) -> Array | None:
        """The column, if it is known already, with this decimal mark."""
        return None


class Stretch(Part):
    """Text that NumPy is tried on first. What it refuses is read cell by cell, which finds the line at fault."""

    def __init__(self, shape: Shape, text: str, first: int, plain: set[int], mark: str, holes: bool) -> None:
        """`holes` says that empty cells are likely, as the stretch before had some."""
        self._shape, self._text, self._first, self._plain, self._mark = shape, text, first, plain, mark
        self._values: Array | None = None
        text = text if text.isascii() else text.replace("−", "-")
        text = text.replace("D+", "E+").replace("D-", "E-") if "D" in text else text
        lines = (text.translate({44: ".", 46: "?"}) if mark == "," else text).split("\n")
        self.count, self.lines = len(lines), np.arange(first, first + len(lines))
        remarks = any(sign in text for sign in ("#", "%", "!", "//"))
        self.holes = holes or remarks or not self._load(lines)
        if self.holes and (remarks or not self._load(self._filled(lines))):
            kept = [i for i, line in enumerate(lines) if line.strip(' \t,;"\xa0') and not is_comment(line)]
            self.lines = self.lines[kept]
            if not self._load(self._filled([lines[i] for i in kept])):
                self.lines = np.array([line for line, _ in self._content], int)

    def numbers(self, column: int, mark: str) -> Array | None:
        known = self._values is not None and column in self._plain and mark == self._mark
        return self._values[str(column)] if known else None  # type: ignore[index]

    @cached_property
    def _content(self) -> list[Row]:
        lines = lines_of(self._text, self._first)
        return [(i, split(line, self._shape.delimiter)) for i, line in lines if not is_comment(line)]

    @cached_property
    def rows(self) -> list[list[str]]:  # type: ignore[override]
        return [self._shape.fitted(*row) for row in self._content]

    def _load(self, lines: list[str]) -> bool:
        shape, spaced = self._shape, self._shape.delimiter is None
        if not (self._plain and self.lines.size and any(lines)) or (self._mark, shape.delimiter) == (",", ","):
            return False
        if spaced and not self._text.isascii() and re.search("[\xa0\u202f]", self._text):
            return False
        kinds = [(str(j), float if j in self._plain else "U1") for j in range(shape.width)]
        try:
            values = np.loadtxt(lines, kinds, None, shape.delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return False
        if len(values) == self.lines.size and not any(np.isinf(values[str(j)]).any() for j in self._plain):
            self._values = values
        return self._values is not None

    def _filled(self, lines: list[str]) -> list[str]:
        """With nan in the commonest kinds of empty cell."""
        mark, text = self._shape.delimiter or " ", "\n".join(["", *lines, ""])
        text = text.replace("NA", "nan") if "N" in text else text  # Within a word, that makes no number of it.
        for before, after in ((mark, mark), (mark, "\n"), ("\n", mark)) * (mark != " "):
            text = f"{before}nan{after}".join(pieces := text.split(before + after))
            if len(pieces) > 1 and before == after and self._shape.width > 3:
                text = text.replace(before + after, f"{before}nan{after}")
        return text.split("\n")[1:-1]


def stretches(
    shape: Shape, text: str, span: tuple[int, int], first: int, plain: set[int], mark: str
) -> Iterator[Stretch]:
    """Of the lines in a `span` of the text, which begin at number `first`."""
    (at, end), holes = span, False
    while at < end:
        cut = line_end(text, min(at + _CHARACTERS, end - 1))
        yield (stretch := Stretch(shape, text[at:cut], first, plain, mark, holes))
        at, first, holes = cut + 1, first + stretch.count, stretch.holes


def line_end(text: str, at: int) -> int:
    """The first one from `at` that is not inside a quoted cell."""
    cut = end if (end := text.find("\n", at)) >= 0 else len(text)
    line = text[text.rfind("\n", 0, cut) + 1 : cut]
    opened = line.count('"') % 2 and not re.match(r'[^"]*"($|[,;\t])', line)
    return cut if not opened or (later := text.find("\n", cut + 1)) < 0 else later
