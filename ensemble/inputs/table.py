"""Finding the table in a text file: its rows of numbers, and the header that names them.

Titles, instrument headers, comments and footers are passed over. Anything else among the rows is an error with its
line.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.dialect import COMMENTS, MISSING, Dialect, detect
from ensemble.inputs.text import read_text
from ensemble.records import Array

MOST_BYTES = 256 * 2**20

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^].*|-?|[kMGcmµμun]?(m|s|g|V|A|Hz|Pa|N|J|W|K|[lL]|M|mol|eV|Ohm|Ω)[23²³]?"
    r"|sec|min|hr?|d|days?|hours?|minutes?|seconds?|years?|C|deg|rad|Å|ft|ppm|ppb|counts|a\.u\.|bar|psi"
)

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass
class Table:
    path: Path
    dialect: Dialect
    rows: list[Row]
    header: list[str]  # as names fit for a formula; empty if there is none

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def numbers(self, column: int) -> Array:
        """NaN stands for an empty cell."""
        values = np.full(len(self.rows), np.nan)
        for i, (line, cells) in enumerate(self.rows):
            if (value := self.dialect.number(cells[column])) is not None:
                values[i] = value
            elif cells[column].lower() not in MISSING:
                raise InputError(
                    f"{self.path}, line {line}, column {column + 1}: {cells[column][:40]!r} is not a number."
                )
        self._refuse_ambiguous(column)
        return values

    def words(self, column: int) -> Array:
        return np.array(["" if cells[column].lower() in MISSING else cells[column] for _, cells in self.rows], object)

    def _refuse_ambiguous(self, column: int) -> None:
        """1,234 is a thousand times itself in another country, unless something else in the file settles it."""
        if self.dialect.decimal == "," and self.dialect.delimiter != ";":
            marked = (cell for _, cells in self.rows for cell in cells if "," in cell)
            if all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in marked):
                for line, cells in self.rows:
                    if "," in cells[column]:
                        raise InputError(
                            f"{self.path}, line {line}: the comma in '{cells[column]}' may mark decimals or thousands. "
                            "Save the file with decimal points and no thousands separators."
                        )


def read_table(path: Path) -> Table:
    lines = [(i, line) for i, line in enumerate(read_text(path, MOST_BYTES).split("\n"), 1) if line.strip(' \t,;"\xa0')]
    content = [(i, line) for i, line in lines if not line.lstrip().startswith(COMMENTS) or line.startswith("#N/A")]
    dialect = detect([line for _, line in content])
    rows = [(i, dialect.cells(line)) for i, line in content]
    width, numeric = _shape(dialect, rows)
    if not numeric:
        raise InputError(f"{path} holds no table: no lines with two or more columns of numbers were found.")
    first, last = _extent(dialect, rows, width, numeric)
    body = [(line, _fitted(path, dialect, line, cells, width)) for line, cells in rows[first : last + 1]]
    header = _header(dialect, rows[:first], width)
    if (
        not header
        and (above := [line for i, line in lines if i < body[0][0]])
        and above[-1].lstrip().startswith(COMMENTS)
    ):
        header = _commented_header(above[-1].lstrip("#%/! \t"), width)
    return Table(path, dialect, body, [_name(cell) for cell in header])


def _commented_header(text: str, width: int) -> list[str]:
    """As numpy.savetxt writes one, if each part is a single name, with or without a unit."""
    for cells in re.split(r"\s*[,;\t]\s*", text.strip()), _words(text):
        if len(cells) == width and all(re.sub(r"\s*[(\[].*", "", cell).isidentifier() for cell in cells):
            return cells
    return []


def _words(text: str) -> list[str]:
    """A unit in brackets belongs to the name before it, and a leading label such as "Data:" is no name."""
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", re.sub(r"^\s*\w+:\s", "", text))


def _shape(dialect: Dialect, rows: list[Row]) -> tuple[int, list[int]]:
    """The commonest width among rows with numbers, and the columns that mostly hold them."""
    sample = [[dialect.number(cell) is not None for cell in cells] for _, cells in rows[:: max(len(rows) // 1000, 1)]]
    sample = [flags for flags in sample if any(flags) and len(flags) > 1]
    if not sample:
        return 0, []
    width = Counter(len(flags) for flags in reversed(sample)).most_common(1)[0][0]
    shares = np.mean([flags for flags in sample if len(flags) == width], axis=0)
    return width, np.flatnonzero(shares > 0.5).tolist()


def _extent(dialect: Dialect, rows: list[Row], width: int, numeric: list[int]) -> tuple[int, int]:
    def is_data(cells: list[str]) -> bool:
        """Also if it is flawed, as long as it begins like the others: the flaw is then reported, not passed over."""
        filled = [cells[j] for j in numeric if j < len(cells) and cells[j].lower() not in MISSING]
        numbers = [dialect.number(cell) is not None for cell in filled]
        return bool(numbers) and (
            numbers[0] or (any(numbers) and all(re.match(r"[-+.]?[0-9]", cell) for cell in filled))
        )

    def fits(i: int) -> bool:
        return _within(dialect, rows[i][1], width) and is_data(rows[i][1])

    first = next(i for i in range(len(rows)) if fits(i))
    last = next(
        i for i in reversed(range(len(rows))) if fits(i) or all(dialect.number(c) is not None for c in rows[i][1])
    )
    # An instrument's header may hold a row or two that look like data. It shows by lines of other widths on both sides.
    while strays := [i for i in range(first + 1, min(first + 3, last)) if not fits(i)]:
        titled = any(not any(dialect.number(cell) is not None for cell in rows[i][1]) for i in strays)
        beside_header = first > 0 and len(rows[first - 1][1]) != width and len(rows[strays[0]][1]) != width
        if not (
            beside_header
            or (titled and len(rows[strays[0]][1]) == width and not _header(dialect, rows[:first], width) and first > 0)
        ):
            break
        first = next((i for i in range(strays[0], last) if fits(i)), last)
    # A flawed first row is data too, if half of it is fractions in the right places.
    while first and len(cells := rows[first - 1][1]) >= width:
        if 2 * sum(bool((dialect.number(cells[j]) or 0) % 1) for j in numeric) < len(numeric):
            break
        first -= 1
    return first, last


def _within(dialect: Dialect, cells: Sequence[str], width: int) -> bool:
    """Between delimiters, empty cells at the end of a row may be left out, or added."""
    return len(cells) == width if dialect.delimiter is None else len(cells) > 1 and not any(cells[width:])


def _fitted(path: Path, dialect: Dialect, line: int, cells: list[str], width: int) -> list[str]:
    if not _within(dialect, cells, width):
        shown = (dialect.delimiter or " ").join(cells)[:60]
        raise InputError(
            f"{path}, line {line}: the table has {width} columns, but this line has {len(cells)}: {shown!r}."
        )
    return (cells + [""] * width)[:width]


def _header(dialect: Dialect, above: list[Row], width: int) -> list[str]:
    candidates: list[list[str]] = []  # from the lowest line upward
    for _, cells in reversed(above[-4:]):
        if not "".join(cells).strip("-=_ +"):
            continue
        if dialect.delimiter is None and len(cells) > width:
            cells = _words(" ".join(cells))
        if not _within(dialect, cells, width):
            break
        candidates.append((cells + [""] * width)[:width])
    if len(candidates) > 1 and all(_UNIT.fullmatch(cell) for cell in candidates[0]):
        return candidates[1]
    return candidates[0] if candidates else []


def _name(cell: str) -> str:
    """'Head change (m)' is Head_change."""
    bare = re.sub(r"\s*[(\[].*|\s+/.*", "", cell) or cell
    name = re.sub(r"\W+", "_", bare).strip("_")
    return f"_{name}" if name[:1].isdigit() else name
