"""What the user can say of a table, where the file does not settle it."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ensemble.errors import InputError, check_choice
from ensemble.problem.curves.missing_codes import NO_CODES
from ensemble.problem.curves.summer_time import checked_zone
from ensemble.problem.curves.times import checked_unit
from ensemble.text.fortran_numbers import read_number

_NO_LAST_LINE = 10**12


@dataclass(frozen=True)
class Hints:
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    origin: str | None = None
    sheet: str | None = None
    lines: str | None = None
    encoding: str | None = None
    missing: Sequence[str] = ()
    time_zone: str | None = None
    names: Sequence[str] = ()  # that may be looked for among the headers

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.date_order is not None:
            check_choice("date order", self.date_order, ["dmy", "mdy", "ymd"])
        if self.time_unit is not None:
            object.__setattr__(self, "time_unit", checked_unit(self.time_unit))
        if self.time_zone is not None:
            object.__setattr__(self, "time_zone", checked_zone(self.time_zone))
        for text in self.missing:
            if text != NO_CODES and _code(text) is None:
                raise InputError(f"missing must be a number, such as -9999, or {NO_CODES}, not {text!r}.")
        if self.lines is not None and not (
            re.fullmatch(r"[0-9]{0,12}[:–-][0-9]{0,12}", self.lines) and self.span[0] <= self.span[1]
        ):
            raise InputError(f"lines must have the form FIRST:LAST, such as 6:400 or 6:, not {self.lines!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
            b"1234".decode(self.encoding or "utf-8", "replace")  # This refuses a codec that is not for text.
        except (LookupError, ValueError):
            raise InputError(f"Unknown encoding {self.encoding!r}. Try one such as cp1251 or shift_jis.") from None

    @property
    def codes(self) -> list[float]:
        """The numbers that stand for a missing value."""
        return [code for code in map(_code, self.missing) if code is not None]

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last line that may hold data."""
        first, last = re.split("[:–-]", self.lines or ":")
        return max(int(first or 1), 1), int(last or _NO_LAST_LINE)


def _code(text: str) -> float | None:
    return read_number(text.replace("−", "-").replace(",", "."))


def option(key: str, value: str) -> str:
    """How a hint is given, on the command line and in a campaign."""
    return f'--{key.replace("_", "-")} {value} ({key} = "{value}" under [data])'


CURE = f"Mend or empty it, or choose the lines with {option('lines', 'FIRST:LAST')}"
