"""Finding the table among a file's rows: the rows of values, and the header that names them.

Titles, instrument headers, comments and footers are passed over. Anything else among the rows is an error with its
line.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ensemble.errors import InputError
from ensemble.inputs.tables import dates, names
from ensemble.inputs.tables.dialect import is_value
from ensemble.inputs.tables.hints import CURE
from ensemble.inputs.tables.numerals import MISSING, any_number

Row = tuple[int, list[str]]  # the line's number, and its cells

MOST_COLUMNS = 20_000
_SUMMARY = re.compile(r"(grand )?totals?:?|(sum|summe|mean|average|avg|median|std\.? ?(dev)?|count):?", re.IGNORECASE)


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
        if (widest := max((len(cells) for _, cells in rows), default=0)) > MOST_COLUMNS:
            raise InputError(f"{source} has a line of {widest:,} cells; the limit is {MOST_COLUMNS:,}.")
        sample = [
            cells for _, cells in rows[:: max(len(rows) // 500, 1)] if len(cells) > 1 and any(map(is_value, cells))
        ]
        if not sample:
            return None
        width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        columns = list(zip(*(cells for cells in sample if len(cells) == width), strict=True))
        valued = [j for j, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) > len(cells)]
        dated = {j for j in valued if 2 * sum(any_number(cell) is not None for cell in columns[j]) < len(columns[j])}
        return cls(source, delimiter, width, valued, dated) if valued else None

    def holds(self, cells: Sequence[str]) -> bool:
        """Between delimiters, empty cells at the end of a row may be left out, or added."""
        return len(cells) == self.width if self.delimiter is None else len(cells) > 1 and not any(cells[self.width :])

    def fitted(self, line: int, cells: list[str]) -> list[str]:
        if len(cells) == self.width:
            return cells
        if not self.holds(cells):
            shown = (self.delimiter or " ").join(cells)[:60]
            raise InputError(
                f"{self.source}, line {line}: the table has {self.width} columns, but this line has {len(cells)}: "
                f"{shown!r}. {CURE}."
            )
        return (cells + [""] * self.width)[: self.width]

    def is_data(self, cells: list[str]) -> bool:
        """Also if it is flawed, as long as it begins like the others: the flaw is then reported, not passed over."""
        filled = {j: cells[j] for j in self.valued if j < len(cells) and cells[j].lower() not in MISSING}
        sound = [(dates.kind if j in self.dated else any_number)(cell) is not None for j, cell in filled.items()]
        if not (self.holds(cells) and sound):
            return False
        return sound[0] or (any(sound) and all(re.match(r"[-+.]?[0-9]", cell) for cell in filled.values()))

    def extent(self, rows: list[Row]) -> tuple[int, int] | None:
        """The places of the first and the last row of data."""
        fits = (i for i, (_, cells) in enumerate(rows) if self.is_data(cells))
        if (first := next(fits, None)) is None:
            return None
        last = next(i for i in reversed(range(len(rows))) if self._may_end(rows[i][1]) or i == first)
        # An instrument's header may hold a row or two that look like data. Lines of other widths lie on both sides.
        while strays := [i for i in range(first + 1, min(first + 3, last)) if not self.is_data(rows[i][1])]:
            other_width = len(rows[strays[0]][1]) != self.width
            beside_header = first > 0 and len(rows[first - 1][1]) != self.width and other_width
            titled = first > 0 and not other_width and any(not any(map(is_value, rows[i][1])) for i in strays)
            if not (beside_header or (titled and not self._above(rows[:first], {}))) or self._named(rows[first - 1][1]):
                break
            first = next((i for i in range(strays[0], last) if self.is_data(rows[i][1])), last)
        # A flawed first row is data too, if half of it is fractions or dates in the right places.
        while first and len(cells := rows[first - 1][1]) >= self.width:
            telling = sum(
                bool(dates.kind(cells[j]) if j in self.dated else (any_number(cells[j]) or 0) % 1) for j in self.valued
            )
            if 2 * telling < len(self.valued) or cells[0].endswith((":", "=")):
                break
            first -= 1
        return first, last

    def _may_end(self, cells: list[str]) -> bool:
        return (self.is_data(cells) and not any(map(_SUMMARY.fullmatch, cells))) or None not in map(any_number, cells)

    def _named(self, cells: list[str]) -> bool:
        """A header of names with units, which only white space has cut into more cells than the table has."""
        return self.delimiter is None and len(_words(" ".join(cells))) == self.width and not any(map(is_value, cells))

    def header(self, rows: list[Row], texts: dict[int, str], comments: list[str], wanted: Sequence[str]) -> list[str]:
        """From the rows and comments above the data. The lowest line of names holds, unless it is units."""
        commented = [cells for text in comments[:-4:-1] if (cells := self._commented(text))]
        candidates = _with_units(self._above(rows, texts)) + _with_units(commented)
        sought = set(
            map(names.folded, wanted)
        )  # A title, or a unit that is not known for one, must not hide the names.
        return max(
            candidates, key=lambda cells: sum(bool(names.spellings(cell) & sought) for cell in cells), default=[]
        )

    def _above(self, rows: list[Row], texts: dict[int, str]) -> list[list[str]]:
        """The lines that may be the header, from the lowest upward."""
        candidates = []
        for line, cells in reversed(rows[-4:]):
            if not "".join(cells).strip("-=_ +:"):
                continue
            if self.delimiter is None and len(cells) != self.width:
                text = texts.get(line, " ".join(cells)).strip()
                cells = next((c for c in (re.split(r"\s{2,}|\t", text), _words(text)) if self.holds(c)), cells)
            if not self.holds(cells):
                break
            candidates.append((cells + [""] * self.width)[: self.width])
        return candidates

    def _commented(self, line: str) -> list[str]:
        """As numpy.savetxt writes one. Only between the table's own delimiters may a name have several words."""
        text = line.strip().lstrip("#%/! \t")[:4000]
        if self.delimiter and len(cells := [cell.strip() for cell in text.split(self.delimiter)]) == self.width:
            return [] if any(map(is_value, cells)) or ":" in cells[0] else cells
        for cells in re.split(r"\s?[,;\t]\s*|\s{2,}", text), _words(text):
            if len(cells) == self.width and all(re.sub(r"\s?[(\[].*", "", cell).isidentifier() for cell in cells):
                return cells
        return []


def _with_units(lines: list[list[str]]) -> list[list[str]]:
    """From the lowest upward. A line of units joins the names above it."""
    if len(lines) < 2 or not all(map(names.UNIT.fullmatch, lines[0])):
        return lines
    units = [cell.strip("()[]-") for cell in lines[0]]
    return [
        [f"{name} ({unit})" if name and unit else name for name, unit in zip(lines[1], units, strict=True)],
        *lines[2:],
    ]


def _words(text: str) -> list[str]:
    """A unit in brackets belongs to the name before it, and a leading label such as "Data:" is no name."""
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", re.sub(r"^\s*\w+:\s", "", text[:4000]))
