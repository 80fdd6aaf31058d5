"""Finding the names of a table's columns, in the lines above its rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.formats.tables import names
from ensemble.formats.tables.dialect import DELIMITERS, LONGEST_LINE, Row, is_comment, is_value, split
from ensemble.formats.tables.hints import option
from ensemble.formats.tables.layout import Shape
from ensemble.formats.tables.table import Table

TELLING_NAMES = 2  # So many wanted names in one line are no accident.

_OF_TIMES = re.compile("(?i)time|zeit|hour|hora|heure|clock|hh")
_SPLIT_NUMBER = re.compile(r"[-+]?[0-9]+,([0-9]+|[0-9]{3}\.[0-9]+)")
_PROSE = re.compile(r"\W*[^\W\d_]{2,}( [^\W\d_]{2,})+[\s.:\"]*")
_LABEL = re.compile(r"^\w[\w ]*[=:]\s*")  # as in "Columns: t, h"
_ROWS_ABOVE = 4  # that may be the header; a logger may write a title, the names, their units and more
_COMMENTS_ABOVE = 3
_LINES_ABOVE = 50  # in which a header that is written unlike the rows is looked for
_MOST_WORDS = 3  # in a name; a cell with more belongs to a title


class ColumnHeading(NamedTuple):
    line: int
    names: list[str]  # none, if the table has no header


def find(shape: Shape, rows: list[Row], texts: Mapping[int, str], wanted: Sequence[str]) -> ColumnHeading:
    """The lowest line of names, unless a higher one or a comment has more of those that are `wanted`.

    `rows` and `texts` are of the lines above the table's rows, and only `texts` has the comments.
    """
    comments = [(line, text) for line, text in texts.items() if is_comment(text)][-_COMMENTS_ABOVE:]
    commented = [ColumnHeading(line, cells) for line, text in reversed(comments) if (cells := _commented(shape, text))]
    candidates = _with_units(_uncommented(shape, rows, texts)) + _with_units(commented)
    for line, text in reversed(list(texts.items())[-_LINES_ABOVE:]):
        # With no names to go by, only a long list just above the rows is told from a title.
        is_plausible = shape.width > _MOST_WORDS and line in dict(rows[-2:]) and not is_prose(text)
        for cells in _splittings(text, shape.width):
            if matches(cells, wanted) >= TELLING_NAMES or is_plausible:
                candidates.append(ColumnHeading(line, cells))
    return max(candidates, key=lambda heading: matches(heading.names, wanted), default=ColumnHeading(0, []))


def is_prose(line: str) -> bool:
    """Plain words between single spaces, which are more often a title or a remark than names."""
    return bool(_PROSE.fullmatch(line[:LONGEST_LINE]))


def _splittings(line: str, width: int) -> Iterator[list[str]]:
    """Each way to read a line as so many names, whatever delimits the rows. It may be quoted whole, or labelled."""
    text = line[:LONGEST_LINE].strip().lstrip("#%/! ")
    if text.count('"') == 2 and text[0] == text[-1] == '"':
        text = text[1:-1].strip()
    for part in dict.fromkeys([_LABEL.sub("", text), text]):
        ways = [split(part, delimiter) for delimiter in DELIMITERS if delimiter]
        for cells in *ways, re.split(r"\s{2,}|\t", part), names.in_line(part):
            own, more = cells[:width], cells[width:]
            if len(own) == width and not any(map(is_value, own)) and all(map(is_value, filter(None, more))):
                yield own


def matches(header: list[str], wanted: Sequence[str]) -> int:
    """How many of its names are wanted."""
    sought = set(map(names.folded, wanted))
    return sum(bool(names.spellings(cell) & sought) for cell in header)


def _uncommented(shape: Shape, rows: list[Row], texts: Mapping[int, str]) -> list[ColumnHeading]:
    """From the lowest upward."""
    candidates = []
    for line, cells in reversed(rows[-_ROWS_ABOVE:]):
        if not "".join(cells).strip("-=_ +:"):
            continue
        if shape.delimiter is None and len(cells) != shape.width:
            text = texts[line].strip()
            cells = next(filter(shape.holds, (re.split(r"\s{2,}|\t", text), names.in_line(text))), cells)
        if not shape.holds(cells):
            break
        candidates.append(ColumnHeading(line, shape.fitted(line, cells)))
    return candidates


def _commented(shape: Shape, line: str) -> list[str]:
    """As numpy.savetxt or SPEC writes one. Only between the table's own delimiters may a name have several words."""
    text = line.strip().removeprefix("#L ").lstrip("#%/! \t")[:LONGEST_LINE]
    if shape.delimiter and len(cells := split(text, shape.delimiter)) == shape.width:
        return [] if any(map(is_value, cells)) or ":" in cells[0] else cells
    for cells in re.split(r"\s?[,;\t]\s*|\s{2,}", text), names.in_line(text):
        if len(cells) == shape.width and all(re.sub(r"\s?[(\[].*", "", cell).isidentifier() for cell in cells):
            return cells
    return []


def _with_units(headings: list[ColumnHeading]) -> list[ColumnHeading]:
    """A lowest line of units joins the names above it."""
    if len(headings) < 2 or not all(map(names.UNIT.fullmatch, headings[0].names)):
        return headings
    units, upper, *higher = headings
    pairs = zip(upper.names, (cell.strip("()[]-") for cell in units.names), strict=True)
    return [ColumnHeading(upper.line, [f"{name} ({unit})" if name and unit else name for name, unit in pairs]), *higher]


def align(table: Table, line: int, cells: list[str], text: str, first_row: str) -> None:
    """Mends, refuses or remarks on a header with fewer names than the rows have values."""
    count = len(cells)
    longer = [row for row in table.sample if count < table.width and row[count]]
    are_names = all(0 < len(cell.split()) <= _MOST_WORDS and not is_value(cell) for cell in cells)
    if not longer or count < 2 or not are_names:
        return
    clock = next(iter(table.clocks), None)
    one_short = count == table.width - 1
    numbered = [row[0] for row in table.parts[0].rows[:3]] == ["1", "2", "3"]
    if one_short and clock and not _OF_TIMES.search("".join(cells[clock : clock + 1])):
        table.header = [*cells[:clock], "", *cells[clock:]]  # One name stands over a date and its time.
    elif one_short and text[:1] == first_row[:1] == '"' and (numbered or 0 not in table.shape.valued):
        table.header = ["", *cells]  # R writes no name over its row names.
    elif table.shape.delimiter == "," and ", " not in first_row and (pair := _split_number(longer)):
        raise InputError(
            f"{table.source}, line {line} names {count} columns, but the rows have {table.width}. If '{pair}' is one "
            "number, save the file with semicolons or quotes. If not, name every column in that line, or give "
            f"{option('lines', f'{table.lines[0]}:')}."
        )
    elif one_short and numbered:
        table.remarks.append(
            f"Warning: line {line} names {count} of the {table.width} columns. If the first holds only row numbers, "
            "name them all with --columns."
        )


def _split_number(rows: list[list[str]]) -> str | None:
    """Two neighbouring cells that could be one number, if every row has such."""
    pairs = [list(filter(_SPLIT_NUMBER.fullmatch, map(",".join, pairwise(row)))) for row in rows]
    return pairs[0][-1] if all(pairs) else None
