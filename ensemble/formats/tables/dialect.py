"""How a text splits into lines, and its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

from ensemble.formats.tables import dates
from ensemble.formats.tables.numerals import ERROR_CELL, any_number

T = TypeVar("T")
Line = tuple[int, str]  # its number, and its text
Row = tuple[int, list[str]]  # the line's number, and its cells

DELIMITERS = "\t", ";", ",", "|", None  # None is any run of white space
BLANK = ' \t,;"\xa0'  # A line of only these holds nothing.
LONGEST_LINE = 4000  # characters of a line that are judged by, which bounds the time of the patterns

_QUOTED_LINES = 10  # that a quoted cell may run over
_QUOTED_CHARACTERS = 2000  # of it, on its first line and on its last
_SAMPLE_LINES = 200
# A line's score under a delimiter. The most mangled cells cost less than one value gains.
_FOR_A_VALUE = 100  # for its first value, and again for its second
_FOR_A_MANGLED_CELL = -30  # one that begins as a number, and is none
_MOST_MANGLED = 3

_FAULTY_CELL = rf"(?:{ERROR_CELL}(?:\s*[,;\t|]|\s+[-+.0-9#])|###+[,;\t]\s*[-+.0-9])"  # and the start of the next
_COMMENT = re.compile(rf"\s*((?!{_FAULTY_CELL})#|%|//|!)")
_REMARK = re.compile(rf"\s(?!{ERROR_CELL})#(?![A-Z])")
_OPEN_QUOTE = re.compile(r'(^|[,;\t]) ?"(?![,;\t])([^"]|"")*$')  # A lone quote in a cell is a ditto mark.
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"($|[,;\t])')
# A cell between spaces: quoted, or a worded date, or a time with am or pm, or a word, in which a no-break space may
# part the thousands.
_WORDS = re.compile(
    rf'"([^"]*)"|((?:{dates.WORDED}|[0-9:.]+ [ap]m)(?!\S)|(?:\S|(?<=[0-9])[\xa0\u202f](?=[0-9]{{3}}(?![0-9])))+)', re.I
)
_MORE_THAN_NUMBERS = re.compile(r"[^-+.,0-9eEdD \t]")
_NUMERIC_START = re.compile(r"[-+−]?\.?[0-9]")


def spread(items: Sequence[T], count: int) -> Sequence[T]:
    """An evenly spaced sample, of at least `count` items if there are so many."""
    return items[:: max(len(items) // count, 1)]


def lines_of(text: str, first: int) -> list[Line]:
    """Those that hold anything, numbered from `first`."""
    lines = text.split("\n")
    if '"' in text:
        _join_quoted(lines)
    return [(i, line) for i, line in enumerate(lines, first) if line.strip(BLANK)]


def _join_quoted(lines: list[str]) -> None:
    """A quoted cell may run on over a few lines. Those that are joined to its first are left empty."""
    for i, line in enumerate(lines):
        if line.count('"') % 2 == 0:
            continue
        later = range(i + 1, min(i + _QUOTED_LINES, len(lines)))
        closing = next((j for j in later if lines[j].count('"') % 2), None)
        if closing is None or not _OPEN_QUOTE.search(line[-_QUOTED_CHARACTERS:]):
            continue
        if _CLOSING_QUOTE.match(lines[closing][:_QUOTED_CHARACTERS]):
            lines[i : closing + 1] = [" ".join(lines[i : closing + 1])] + [""] * (closing - i)


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A is none."""
    return bool(_COMMENT.match(line))


def rows_of(texts: Mapping[int, str], delimiter: str | None) -> list[Row]:
    """Of lines by their numbers, without the comments."""
    return [(i, split(line, delimiter)) for i, line in texts.items() if not is_comment(line)]


def is_value(cell: str) -> bool:
    return any_number(cell) is not None or dates.kind(cell) is not None


def begins_as_number(text: str) -> bool:
    return bool(_NUMERIC_START.match(text))


def split(line: str, delimiter: str | None) -> list[str]:
    if " #" in line and '"' not in line and begins_as_number(line.lstrip()):
        line = _without_remark(line, delimiter)
    if delimiter is None:
        if _MORE_THAN_NUMBERS.search(line):
            return [quoted or bare for quoted, bare in _WORDS.findall(line)]
        return line.split()
    if line.count('"') > 1 and len(line) < csv.field_size_limit():
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(delimiter)]


def _without_remark(line: str, delimiter: str | None) -> str:
    """In "1,pump #2,0.5" the # begins no remark, since a value follows it in a cell of its own."""
    kept, *rest = _REMARK.split(line, maxsplit=1)
    remark = "".join(rest)
    if delimiter and delimiter in remark and is_value(remark.rpartition(delimiter)[2].strip()):
        return line
    return kept


def detect(lines: Sequence[str]) -> str | None:
    """The delimiter under which the most values fall into rows of one width, with the fewest cells left over."""
    sample = spread(lines, _SAMPLE_LINES)
    return max(DELIMITERS, key=lambda delimiter: _score(sample, delimiter))


def _score(lines: Sequence[str], delimiter: str | None) -> int:
    by_width: Counter[int] = Counter()
    for line in lines:
        cells = split(line[:LONGEST_LINE], delimiter)
        # Between commas, 2 345 is the end of one number and the start of the next, unless it is quoted.
        spaces_part_numbers = delimiter == "," and '"' not in line
        values = []
        mangled = 0
        for cell in cells:
            if is_value(cell) and not (spaces_part_numbers and " " in cell and not dates.kind(cell)):
                values.append(cell)
            elif begins_as_number(cell):
                mangled += 1
        if len(cells) > 1 and not all(map(dates.kind, values)):
            by_width[len(cells)] += _FOR_A_VALUE * min(len(values), 2)
            by_width[len(cells)] += _FOR_A_MANGLED_CELL * min(mangled, _MOST_MANGLED)
    return max(by_width.values(), default=0)
