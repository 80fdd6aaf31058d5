"""Finding the rows of values among a file's lines.

Titles, instrument headers, comments and footers are passed over. Anything else among the rows is an error with its
line.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ensemble.errors import InputError
from ensemble.formats.tables import dates, names
from ensemble.formats.tables.dialect import Row, is_value, spread
from ensemble.formats.tables.hints import CURE
from ensemble.formats.tables.numerals import any_number, is_missing

MOST_COLUMNS = 20_000
_SAMPLE_ROWS = 500
_SHOWN_CHARACTERS = 60  # of a faulty line
_INSTRUMENT_ROWS = 2  # that may look like data, within an instrument's header
_LABEL_COLUMNS = 3  # in which a total's label is looked for
_LABEL_CHARACTERS = 40
_ROWS_PER_TOTAL = 4  # A label that recurs more often than this is data.
_SUMMARY = re.compile(
    r"(?i)((grand |sub-?)?totals?|sum|mean|average|avg|median|count|min(imum)?|max(imum)?|sd|std?\.? ?(dev)?"
    r"|summe|gesamt|mittel(wert)?|somme|moyenne|suma|totale)\.?( ?\(.*\))?:?"
)


@dataclass
class Shape:
    source: str  # the file, as messages call it
    delimiter: str | None
    width: int
    valued: list[int]  # the columns that mostly hold numbers or dates
    dated: set[int]  # those of them that hold dates or times

    @classmethod
    def of(cls, source: str, delimiter: str | None, rows: list[Row]) -> "Shape | None":
        """The commonest width among rows with values."""
        widest = max((len(cells) for _, cells in rows), default=0)
        if widest > MOST_COLUMNS:
            raise InputError(f"{source} has a line of {widest:,} cells; the limit is {MOST_COLUMNS:,}.")
        sample = [cells for _, cells in spread(rows, _SAMPLE_ROWS) if len(cells) > 1 and any(map(is_value, cells))]
        if not sample:
            return None
        width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        columns = list(zip(*(cells for cells in sample if len(cells) == width), strict=True))
        valued = [j for j, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) > len(cells)]
        dated = {j for j in valued if 2 * sum(any_number(cell) is not None for cell in columns[j]) < len(columns[j])}
        return cls(source, delimiter, width, valued, dated) if valued else None

    def holds(self, cells: Sequence[str]) -> bool:
        """Between delimiters, empty cells at the end of a row may be left out, or added."""
        if self.delimiter is None:
            return len(cells) == self.width
        return len(cells) > 1 and not any(cells[self.width :])

    def fitted(self, line: int, cells: list[str]) -> list[str]:
        """A row of data, padded or cut to the table's width."""
        if len(cells) == self.width:
            return cells
        if not self.holds(cells):
            shown = (self.delimiter or " ").join(cells)[:_SHOWN_CHARACTERS]
            raise InputError(
                f"{self.source}, line {line}: the table has {self.width} columns, but this line has {len(cells)}: "
                f"{shown!r}. {CURE}."
            )
        return (cells + [""] * self.width)[: self.width]

    def is_data(self, cells: list[str]) -> bool:
        """Also if it is flawed, as long as it begins like the others: the flaw is then reported, not passed over."""
        filled = {j: cells[j] for j in self.valued if j < len(cells) and not is_missing(cells[j])}
        sound = [self._is_sound(j, cell) for j, cell in filled.items()]
        if not (self.holds(cells) and sound):
            return False
        return sound[0] or (any(sound) and all(re.match(r"[-+.]?[0-9]", cell) for cell in filled.values()))

    def extent(self, rows: list[Row], is_headed: bool) -> tuple[int, int] | None:
        """The places of the first and the last row of data. If the rows begin at the header, none is a setting."""
        first = next((i for i, (_, cells) in enumerate(rows) if self.is_data(cells)), None)
        if first is None:
            return None
        last = max(self._last_row(rows), first)
        cells = [cells for _, cells in rows]
        if not is_headed:
            first = self._past_instrument_header(cells, first, last)
        while first and self._is_flawed(cells[first - 1], cells[first - 2] if first > 1 else []):
            first -= 1
        return first, last

    def _last_row(self, rows: list[Row]) -> int:
        """The place of the last that has values and is no total, or 0."""
        summed = totals(rows)
        for i in reversed(range(len(rows))):
            line, cells = rows[i]
            if line in summed:
                continue
            if self.is_data(cells) or self._is_whole(cells) or None not in map(any_number, cells):
                return i
        return 0

    def _past_instrument_header(self, rows: list[list[str]], first: int, last: int) -> int:
        """Moves `first` on, for as long as it is a row of the header that only looks like data."""
        while first:
            following = range(first + 1, min(first + 1 + _INSTRUMENT_ROWS, last))
            stray = next((i for i in following if not self.is_data(rows[i])), None)
            if stray is None or not self._is_instruments(rows[first - 1], rows[first], rows[stray]):
                break
            first = next((i for i in range(stray, last) if self.is_data(rows[i])), last)
        return first

    def _is_instruments(self, before: list[str], cells: list[str], after: list[str]) -> bool:
        """An instrument's header may hold a row or two that look like data, between lines that do not."""
        if self._is_header(before):
            return False
        if len(after) == self.width:
            return self._is_header(after)
        return len(before) != self.width and (len(after) > 1 or not self._telling(cells))

    def _is_flawed(self, cells: list[str], before: list[str]) -> bool:
        """A row just above the data belongs to it, if it is whole under the header, or half of it is telling."""
        if len(cells) < self.width or cells[0].endswith((":", "=")):
            return False
        begins = self._is_whole(cells) or all(re.match(r"[<>~]? ?[-+.]?[0-9]", cells[j]) for j in self.valued)
        if begins and self._is_header(before) and any(map(is_value, cells)):
            return True
        return 2 * self._telling(cells) >= len(self.valued)

    def _is_whole(self, cells: list[str]) -> bool:
        """All its values are sound, whatever follows them."""
        return len(cells) >= self.width and all(self._is_sound(j, cells[j]) for j in self.valued)

    def _is_sound(self, column: int, cell: str) -> bool:
        return (dates.kind if column in self.dated else any_number)(cell) is not None

    def _telling(self, cells: list[str]) -> int:
        """How many fractions and dates are in their places. A header of numbers seldom has any."""
        count = 0
        for j in self.valued:
            if j >= len(cells):
                break
            telling = dates.kind(cells[j]) if j in self.dated else (any_number(cells[j]) or 0) % 1
            if telling:
                count += 1
        return count

    def _is_header(self, cells: list[str]) -> bool:
        """White space may have cut names with units into more cells than the table has."""
        whole = self.holds(cells) or (self.delimiter is None and len(names.in_line(" ".join(cells))) == self.width)
        return whole and not any(map(is_value, cells))


def totals(rows: list[Row]) -> set[int]:
    """The lines that are labelled as a sum or the like. A word in many rows, as min for minutes, is no label."""
    labelled = [
        (line, cell.lower())
        for line, cells in rows
        for cell in cells[:_LABEL_COLUMNS]
        if _SUMMARY.fullmatch(cell[:_LABEL_CHARACTERS])
    ]
    counts = Counter(label for _, label in labelled)
    return {line for line, label in labelled if counts[label] <= max(len(rows) // _ROWS_PER_TOTAL, 1)}
