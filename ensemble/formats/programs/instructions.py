"""PEST instruction files: a cursor that moves down and right through an output file, and reads numbers by name.

    l3          line advance    go down three lines
    ~text~      marker          find the text: in a later line if it comes first, and otherwise in this one
    t20         tab             go to column 20
    w           whitespace      go past the next run of blanks
    !a!         non-fixed       read the next number
    [a]5:12     fixed           read exactly these columns
    (a)5:12     semi-fixed      read the number that reaches into these columns

A line that begins with & continues the one before. What is read under the name dum is dropped.

Reference: the PEST++ users' manual, on instruction files.
"""

import re
from itertools import takewhile
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.formats.programs.templates import LINE_END
from ensemble.text.fortran_numbers import read_number
from ensemble.text.plain import excerpt

_FIRST_LINE = re.compile(r"\s*[pj]if\s+(?P<delimiter>[^\w\s!\[\]():&])\s*", re.IGNORECASE)
_FIRST = r"(?P<first>[0-9]{1,9})"
_LAST = r"(?P<last>[0-9]{1,9})"
_SYNTAX = {
    "advance": re.compile(rf"l{_FIRST}"),
    "tab": re.compile(rf"t{_FIRST}"),
    "whitespace": re.compile(r"w"),
    "non-fixed": re.compile(r"!(?P<name>[^!]+)!"),
    "fixed": re.compile(rf"\[(?P<name>[^\]]+)\]{_FIRST}:{_LAST}"),
    "semi-fixed": re.compile(rf"\((?P<name>[^)]+)\){_FIRST}:{_LAST}"),
}
_READING = ("non-fixed", "fixed", "semi-fixed")
_DUMMY = "dum"


class OutputError(Exception):
    """An output file is not as its instructions expect."""


class Item(NamedTuple):
    """One instruction."""

    kind: str  # a key of _SYNTAX, or "marker"
    written: str  # as the file has it, for messages
    line: int  # of the instruction file
    text: str  # the name to read, or what a marker looks for
    first: int = 1  # column, counted from 1; or the number of lines to advance
    last: int = 1


class Instructions:
    """`lines` has the items of each instruction line, and `names` what they read, in order."""

    def __init__(self, text: str, file: str, delimiters: str = "") -> None:
        first_line, *lines = LINE_END.split(text)
        found = _FIRST_LINE.fullmatch(first_line)
        if not found:
            raise InputError(f"{file}, line 1: an instruction file begins with 'pif' and a delimiter, such as 'pif ~'.")
        self.file = file
        self._delimiter = found["delimiter"]
        self._blanks = " \t" + delimiters
        self._separators = " \t," + delimiters
        self.lines: list[list[Item]] = []
        for number, line in enumerate(lines, 2):
            self._add_line(line.lstrip(), number)
        read = [item.text for items in self.lines for item in items if item.kind in _READING]
        self.names = [name for name in read if name != _DUMMY]

    def _add_line(self, line: str, number: int) -> None:
        continued = line.startswith("&") and bool(self.lines)
        items = self._items(line[1:] if continued else line, number)
        if not items:
            return
        kinds = [item.kind for item in items]
        if "advance" in kinds and (continued or kinds[0] != "advance"):
            raise InputError(f"{self.file}, line {number}: a line advance must come first on its line.")
        if continued:
            self.lines[-1] += items
        elif kinds[0] in ("advance", "marker"):
            self.lines.append(items)
        else:
            raise InputError(f"{self.file}, line {number}: it must begin with a line advance or a marker.")

    def _items(self, line: str, number: int) -> list[Item]:
        delimiter = self._delimiter
        pieces = line.split(delimiter)  # other instructions and markers in turn
        if line.count(delimiter) % 2 or "" in pieces[1::2]:
            raise InputError(f"{self.file}, line {number}: a marker is empty, or not closed by a second '{delimiter}'.")
        items = []
        for i, piece in enumerate(pieces):
            if i % 2:
                items.append(Item("marker", delimiter + piece + delimiter, number, piece))
            else:
                items += [self._item(word, number) for word in piece.split()]
        return items

    def _item(self, word: str, number: int) -> Item:
        for kind, syntax in _SYNTAX.items():
            if found := syntax.fullmatch(word.lower()):
                parts = found.groupdict()
                first = int(parts.get("first", 1))
                last = int(parts.get("last", first))
                if 0 < first <= last:
                    return Item(kind, word, number, parts.get("name", ""), first, last)
        raise InputError(f"{self.file}, line {number}: {excerpt(word)} is not an instruction.")

    def read(self, text: str, file: str) -> dict[str, float]:
        """The values in an output file, by name."""
        rows = LINE_END.split(text)
        if not rows[-1]:
            rows.pop()
        values: dict[str, float] = {}
        row = -1
        for items in self.lines:
            item = items[0]
            column = 0  # the number of characters that the cursor has passed
            searched = 0
            try:
                if item.kind == "marker":
                    markers = list(takewhile(lambda other: other.kind == "marker", items))
                    row, column = _search(rows, row + 1, markers)
                    searched = len(markers)
                for i in range(searched, len(items)):
                    item = items[i]
                    if item.kind == "advance":
                        row += item.first
                        column = 0
                        if row >= len(rows):
                            raise OutputError(f"the file ends after {len(rows)} lines")
                    elif item.kind in _READING:
                        following = items[i + 1] if i + 1 < len(items) else None
                        start, column = self._span(item, following, rows[row], column)
                        _store(values, item.text, rows[row][start:column])
                    else:
                        column = self._move(item, rows[row], column)
            except OutputError as error:
                place = f"{file}, line {min(row + 1, len(rows)) or 1}"
                raise OutputError(
                    f"{place}: {error}, at instruction {item.written} ({self.file}, line {item.line})"
                ) from None
        return values

    def _move(self, item: Item, line: str, column: int) -> int:
        """The cursor after a tab, a marker or a whitespace instruction."""
        if item.kind == "tab":
            return item.first
        if item.kind == "marker":
            found = line.find(item.text, column)
            if found < 0:
                raise OutputError("the marker is not on the rest of this line")
            return found + len(item.text)
        column = _skip_to(line, column, self._blanks)
        column = _skip_over(line, column, self._blanks)
        if column >= len(line):
            raise OutputError("the line ends")
        return column

    def _span(self, item: Item, following: Item | None, line: str, column: int) -> tuple[int, int]:
        """Where the number that an item reads starts and ends."""
        if item.kind == "fixed":
            return item.first - 1, item.last
        if item.kind == "non-fixed":
            start = _skip_over(line, column, self._separators)
            end = _skip_to(line, start, self._separators)
            if following is not None and following.kind == "marker":  # It may touch the number, and so end it.
                marker = line.find(following.text, start + 1)
                if marker >= 0:
                    end = min(end, marker)
            return start, end
        start = _skip_over(line, item.first - 1, self._separators)
        end = _skip_to(line, start, self._separators)
        if start >= item.last:
            raise OutputError("those columns are blank")
        # The number may begin to the left of its columns, but not behind the cursor.
        while column < start <= len(line) and line[start - 1] not in self._separators:
            start -= 1
        return start, end


def _store(values: dict[str, float], name: str, text: str) -> None:
    word = text.strip()
    if not word:
        raise OutputError("there is no number there")
    if name == _DUMMY:
        return
    value = read_number(word)
    if value is None:
        raise OutputError(f"{excerpt(word)} is not a number")
    values[name] = value


def _skip_over(line: str, column: int, characters: str) -> int:
    while column < len(line) and line[column] in characters:
        column += 1
    return column


def _skip_to(line: str, column: int, characters: str) -> int:
    while column < len(line) and line[column] not in characters:
        column += 1
    return column


def _search(rows: list[str], first: int, markers: list[Item]) -> tuple[int, int]:
    """The next line that holds all the markers in turn, and the end of the last."""
    for row in range(first, len(rows)):
        column = 0
        for marker in markers:
            found = rows[row].find(marker.text, column)
            if found < 0:
                break
            column = found + len(marker.text)
        else:
            return row, column
    raise OutputError("no later line holds the marker")
