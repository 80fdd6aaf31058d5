"""How a table's lines split into cells, and its cells read as numbers."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass

MISSING = frozenset({"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--", "<na>"})
COMMENTS = ("#", "%", "//", "!")

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_SPELLING = str.maketrans("−–dD", "--ee")
_WORDS = re.compile(r'"([^"]*)"|(\S+)')


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None for runs of white space
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if " #" in line and '"' not in line and line.lstrip()[:1] in tuple("0123456789+-."):
            line = re.split(r"\s#(?![A-Z])", line)[0]  # A remark after the numbers, but not a spreadsheet's #N/A.
        if self.delimiter is None:
            return [quoted or bare for quoted, bare in _WORDS.findall(line)] if '"' in line else line.split()
        if '"' in line and len(line) < csv.field_size_limit():
            return [cell.strip() for cell in next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))]
        return [cell.strip() for cell in line.split(self.delimiter)]

    def number(self, cell: str) -> float | None:
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        cell = cell.translate(_SPELLING).lower()
        return value if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell)) else None


_DIALECTS = [Dialect(delimiter, decimal) for delimiter in ("\t", ";", ",", None, "|") for decimal in ".,"]


def detect(lines: list[str]) -> Dialect:
    """The dialect under which the most numbers fall into rows of one width, with the fewest cells left over."""
    sample = lines if len(lines) <= 400 else lines[:: len(lines) // 400]

    def score(dialect: Dialect) -> float:
        by_width: Counter[int] = Counter()
        for line in sample:
            cells = dialect.cells(line[:100_000])
            numbers = sum(dialect.number(cell) is not None for cell in cells)
            # A word with digits in it is likely two numbers that were split in the wrong place.
            mangled = sum(cell[:1].isdigit() for cell in cells) - sum(
                cell[:1].isdigit() and dialect.number(cell) is not None for cell in cells
            )
            if numbers and len(cells) > 1:
                by_width[len(cells)] += 100 + 100 * (numbers > 1) + min(numbers, 20) - 30 * min(mangled, 3)
        return max(by_width.values(), default=0)

    return max(_DIALECTS, key=score)
