"""How a text splits into lines, and its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from ensemble.inputs.tables import dates
from ensemble.inputs.tables.numerals import any_number

Line = tuple[int, str]  # its number, and its text

DELIMITERS = "\t", ";", ",", "|", None  # None is any run of white space

_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|##+[,;\t]\s*[-+.0-9])|%|//|!)")
_OPEN_QUOTE = re.compile(r'(^|[,;\t]) ?"(?![,;\t])([^"]|"")*$')  # A lone quote in a cell is a ditto mark.
_WORDS = re.compile(
    rf'"([^"]*)"|((?:{dates.WORDED}|[0-9:.]+ [ap]m)(?!\S)|(?:\S|(?<=[0-9])[\xa0\u202f](?=[0-9]{{3}}(?![0-9])))+)', re.I
)
_MORE_THAN_NUMBERS = re.compile(r"[^-+.,0-9eEdD \t]")
_NUMERIC_START = re.compile(r"[-+−]?\.?[0-9]")


def lines_of(text: str, first: int) -> list[Line]:
    """Those that hold anything. A quoted cell may run on over a few lines."""
    lines = text.split("\n")
    for i in (i for i, line in enumerate(lines) if line.count('"') % 2) if '"' in text else ():
        closing = next((j for j in range(i + 1, min(i + 10, len(lines))) if lines[j].count('"') % 2), None)
        if (
            closing
            and _OPEN_QUOTE.search(lines[i][-2000:])
            and re.match(r'([^"]|"")*"($|[,;\t])', lines[closing][:2000])
        ):
            lines[i : closing + 1] = [" ".join(lines[i : closing + 1])] + [""] * (closing - i)
    return [(i, line) for i, line in enumerate(lines, first) if line.strip(' \t,;"\xa0')]


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A is none."""
    return bool(_COMMENT.match(line))


def is_value(cell: str) -> bool:
    return any_number(cell) is not None or dates.kind(cell) is not None


def begins_as_number(text: str) -> bool:
    return bool(_NUMERIC_START.match(text))


def split(line: str, delimiter: str | None) -> list[str]:
    if " #" in line and '"' not in line and begins_as_number(line.lstrip()):
        kept, *remark = re.split(r"\s#(?![A-Z])", line, maxsplit=1)
        if not (
            delimiter and remark and is_value(remark[0].rpartition(delimiter)[2].strip()) and delimiter in remark[0]
        ):
            line = kept
    if delimiter is None:
        return (
            [quoted or bare for quoted, bare in _WORDS.findall(line)]
            if _MORE_THAN_NUMBERS.search(line)
            else line.split()
        )
    if line.count('"') > 1 and len(line) < csv.field_size_limit():
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(delimiter)]


def detect(lines: Sequence[str]) -> str | None:
    """The delimiter under which the most values fall into rows of one width, with the fewest cells left over."""
    sample = lines[:: max(len(lines) // 200, 1)]

    def score(delimiter: str | None) -> int:
        by_width: Counter[int] = Counter()
        for line in sample:
            cells = split(line[:4000], delimiter)
            # Between commas, 2 345 is the end of one number and the start of the next, unless it is quoted.
            sound = [
                is_value(c) and not (delimiter == "," and " " in c and '"' not in line and not dates.kind(c))
                for c in cells
            ]
            mangled = sum(begins_as_number(cell) for cell, good in zip(cells, sound, strict=True) if not good)
            if any(good and not dates.kind(cell) for cell, good in zip(cells, sound, strict=True)) and len(cells) > 1:
                by_width[len(cells)] += 100 + 100 * (sum(sound) > 1) - 30 * min(mangled, 3)
        return max(by_width.values(), default=0)

    return max(DELIMITERS, key=score)
