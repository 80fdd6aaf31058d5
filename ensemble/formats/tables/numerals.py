"""Cells as numbers, with a decimal point or a decimal comma, and with or without thousands separators."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ensemble.formats.tables.hints import CURE, option
from ensemble.records import Array
from ensemble.text.fortran_numbers import read_number

# A spreadsheet's error cell, in any language. Most are like #DIV/0!, #¡VALOR! and #ИМЯ?, and the rest mean #N/A.
ERROR_CELL = (
    r"(?:#[¡¿]?(?:(?![a-z])[^\W\d]|[./0]){2,20}[!?]|#(?:N/[ABDV]|NV|I/T|Н/Д|Δ/Υ|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI|GETTING_DATA)"  # noqa: RUF001
    r"|(?:Err|Fehler):[57][0-9]{2})"
)
_ERROR_CELL = re.compile(ERROR_CELL)
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "null", "none", "<na>", "nat", "-", "--", "---", "–", "—"}
)
OTHER = {".": ",", ",": "."}

_VOTING_CELLS = 2000  # on a column's decimal mark
_LARGE = 99  # A whole number above this may stand beside others that have thousands separators.

_FULL_WIDTH_OFFSET = 0xFEE0  # in Unicode, from an ASCII character to its East Asian form
_FULL_WIDTH = {_FULL_WIDTH_OFFSET + ord(c): ord(c) for c in "+-.,0123456789"}
_SPELLING = str.maketrans("−–dDE’\xa0\u202f\u2007\u2009\u200a", "--eee'     ") | _FULL_WIDTH
_AMBIGUOUS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = re.compile(r"[-+.0-9eE\n]*")
# By decimal mark. Digits may be grouped in threes, or in twos before the last three, as in India.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}(?P<separator>[ '{other}])([0-9]{{2,3}}(?P=separator))*[0-9]{{3}})"
        rf"(?!,$)([{mark}][0-9]*)?|[{mark}][0-9]+)(?P<exponent>e[-+]?[0-9]+|(?<=[0-9])[-+][0-9]{{3}})?"
    )
    for mark, other in OTHER.items()
}

Refusal = Callable[[int, str], NoReturn]  # of a row, and why


class WorkbookNumber(str):
    """A number that a workbook holds as one, so that no convention applies to it."""

    __slots__ = ()


class Numbers(NamedTuple):
    values: Array  # NaN for an empty cell
    mark: str
    note: str  # how they were read, unless that is plain


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] in "#EF" and bool(_ERROR_CELL.fullmatch(cell)))


def number(cell: str, mark: str) -> float | None:
    """Its value under this decimal mark, if it is a number."""
    if type(cell) is WorkbookNumber:
        return float(cell)
    text = cell.translate(_SPELLING)
    found = _NUMBER[mark].fullmatch(text)
    if not found:
        return None
    separator, exponent = found.group("separator", "exponent")
    if exponent and exponent[0] != "e" and mark not in text:  # 12-345 is no Fortran number.
        return None
    if separator:
        text = text.replace(separator, "")
    return read_number(text.replace(mark, "."))


def any_number(cell: str) -> float | None:
    value = number(cell, ".")
    return number(cell, ",") if value is None else value


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Those under which alone some cell is a number."""
    return {
        mark
        for mark, other in OTHER.items()
        if any(number(cell, mark) is not None and number(cell, other) is None for cell in cells)
    }


def read_numbers(
    cells: list[str], given: str | None, elsewhere: set[str], delimiter: str | None, refuse: Refusal
) -> Numbers:
    """A column. Its decimal mark is the `given` one, or its own, or else the one that the table uses `elsewhere`."""
    mark = given or _mark(cells, elsewhere, delimiter, refuse)
    if mark == "." and _PLAIN.fullmatch("\n".join(cells)):
        try:
            values = np.array([cell or "nan" for cell in cells], float)
            if not np.isinf(values).any():
                return Numbers(values, mark, "")
        except ValueError:
            pass
    values = np.fromiter((np.nan if (value := number(cell, mark)) is None else value for cell in cells), float)
    for i in np.flatnonzero(np.isnan(values)).tolist():
        if not is_missing(cells[i]):
            if number(cells[i], OTHER[mark]) is not None:
                refuse(i, f"is not a number with '{mark}' as the decimal mark, as the others have it. {CURE}")
            if np.isnan(values).all():
                refuse(
                    i, "is not a number such as 1.5 or a date such as 2024-03-11 09:00, nor is any cell of its column"
                )
            if cells[i].lstrip().startswith(tuple("<>≤≥")):
                sides = option("censored", "COLUMN")
                refuse(i, f"is not a number. Write the limit alone, and mark its side in another column: see {sides}")
            refuse(i, f"is not a number. {CURE}")
    text = [cell for cell in cells if type(cell) is not WorkbookNumber]
    notes = []
    if mark == "," and any("," in cell for cell in text):
        notes.append("decimal commas")
    if any(OTHER[mark] in cell and cell[-1].isdigit() for cell in text):
        notes.append(f"'{OTHER[mark]}' between thousands")
    return Numbers(values, mark, f"has {' and '.join(notes)}" if notes else "")


def _mark(cells: list[str], elsewhere: set[str], delimiter: str | None, refuse: Refusal) -> str:
    """A column's decimal mark. A cell such as 1,234 is doubtful, since it is a number under either."""
    doubtful = {}
    clear = []
    for i, cell in enumerate(cells):
        if ("." in cell or "," in cell) and type(cell) is not WorkbookNumber:
            if _AMBIGUOUS.fullmatch(cell):
                doubtful[i] = cell[-4]
            else:
                clear.append(cell)
    votes = {mark: sum(number(cell, mark) is not None for cell in clear[:_VOTING_CELLS]) for mark in OTHER}
    if any(votes.values()):
        mark = max(votes, key=votes.__getitem__)
        # Unless the column groups its thousands elsewhere, 1,234 among decimal points may as well be a slip.
        settled = OTHER[mark] not in doubtful.values() or any(OTHER[mark] in cell for cell in clear)
    elif doubtful:
        mark, settled = _by_context(cells, doubtful, elsewhere, delimiter)
    else:
        return "," if elsewhere == {","} else "."
    if not settled:
        i = next((i for i in doubtful if doubtful[i] != mark), next(iter(doubtful)))
        hint = option("decimal", ".").replace("--decimal .", "--decimal '.' or ','")
        refuse(
            i, f"is ambiguous: its '{doubtful[i]}' may mark decimals or thousands. Name the decimal mark with {hint}"
        )
    return mark


def _by_context(
    cells: list[str], doubtful: dict[int, str], elsewhere: set[str], delimiter: str | None
) -> tuple[str, bool]:
    """The mark of a column whose every separator stands before three digits, and whether that is beyond doubt."""
    sign, *more = sorted(set(doubtful.values()), reverse=True)
    if more or len(elsewhere) > 1:
        return sign, not more and sign == "." and delimiter != ";"
    if elsewhere:
        (mark,) = elsewhere
        return mark, mark == sign or sign == "," or delimiter != ","
    # 950 beside 1.020 speaks for thousands. Otherwise the country shows in the delimiter, but for commas among tabs.
    if sign == "." and delimiter == ",":
        return sign, True
    sizes = [abs(number(cell, sign) or 0) for cell in cells]
    largest_doubtful = max(sizes[i] for i in doubtful)
    largest_other = max((size for i, size in enumerate(sizes) if i not in doubtful), default=0)
    jumps = largest_other > max(2 * largest_doubtful, _LARGE)
    return sign, not jumps and (sign == ",") == (delimiter == ";")
