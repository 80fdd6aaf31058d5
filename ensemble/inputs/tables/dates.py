"""Cells as dates and times, and a column of them as an axis."""

import calendar
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.tables.hints import SECONDS, Hints, option
from ensemble.inputs.tables.numerals import MISSING, Refusal
from ensemble.records import Array

KINDS = "date", "clock", "moment"  # the last is both together

_MONTHS = "january february march april may june july august september october november december"
_NUMBERS = {name[:k]: i for i, name in enumerate(_MONTHS.split(), 1) for k in (3, 4, len(name))}
_NUMBERS |= {"mär": 3, "märz": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_MONTH = rf"(?:{'|'.join(_NUMBERS)})\.?"
_DAY_OF_MONTH = r"[0-9]{1,2}(?:st|nd|rd|th|\.)?"

WORDED = rf"{_DAY_OF_MONTH}[ -]?{_MONTH}[ ,-]{{0,2}}(?:[0-9]{{2}}){{1,2}}|{_MONTH} {_DAY_OF_MONTH},? [0-9]{{4}}"
_DATE = (
    r"[0-9]{1,4}-[0-9]{1,2}-[0-9]{1,4}|[0-9]{1,4}/[0-9]{1,2}/[0-9]{1,4}|[0-9]{1,4}\.[0-9]{1,2}\.[0-9]{1,4}"
    rf"|{WORDED}|[0-9]{{4}}-{_MONTH}-[0-9]{{1,2}}|{_MONTH}[ -][0-9]{{4}}|[0-9]{{4}}-[01][0-9]"
)
_CLOCK = (
    r"(?P<hour>[0-9]{1,5}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9]))?(?:[.,](?P<fraction>[0-9]+))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+][0-9]{2}(?::?[0-9]{2})?)?"
)
_MOMENT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?(?:(?(date)(?:t|_|,? +)){_CLOCK})?", re.IGNORECASE
)
_COMPACT = re.compile(r"((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])(?:T?([0-2][0-9])([0-5][0-9])([0-5][0-9])?)?")
_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400 * 10**6  # Moments are whole microseconds, so that their differences are exact.


class Axis(NamedTuple):
    values: Array
    origin: str
    unit: str


def kind(cell: str) -> str | None:
    if not (0 < len(cell) < 80 and (found := _MOMENT.fullmatch(cell))) or not (found["date"] or found["hour"]):
        return None
    return "clock" if not found["date"] else "moment" if found["hour"] else "date"


def spelled_out(cells: list[str]) -> list[str] | None:
    """2024-01-31 for 20240131, if every cell is such a date."""
    found = [_COMPACT.fullmatch(cell) for cell in cells]
    if not any(found) or not all(match or cell.lower() in MISSING for match, cell in zip(found, cells, strict=True)):
        return None
    return ["" if not m else "{}-{}-{} {}:{}:{}".format(*m.groups("00")) for m in found]


def read_axis(cells: list[str], hints: Hints, refuse: Refusal) -> Axis:
    """Dates count in days from the earliest. Times alone count in seconds, from zero if they begin within its hour."""
    found = {i: _MOMENT.fullmatch(cell[:80]) for i, cell in enumerate(cells) if cell.lower() not in MISSING}
    first = next(filter(None, found.values()))
    for i, match in found.items():
        if match is None or bool(match["date"]) != bool(first["date"]) or not (match["date"] or match["hour"]):
            refuse(i, f"is not a {'date' if first['date'] else 'time'} such as {first[0]!r}")
        if match["hour"] and first["hour"] and bool(match["zone"]) != bool(first["zone"]):
            refuse(i, f"and {first[0]!r} cannot be compared, as only one has a time zone")
    matches = {i: match for i, match in found.items() if match}
    moments = np.array([_clock(match) for match in matches.values()])
    order, sure = "ymd", True
    if first["date"]:
        order, sure, days = _days(matches, hints.date_order, refuse)
        moments += days
        for i, match in matches.items():
            if int(match["hour"] or 0) > (12 if match["half"] else 24):
                refuse(i, "is not a time of day")
    elif moments.max() < _DAY:  # A clock that falls by over 12 hours has passed midnight, unless it ever rises so.
        steps = np.diff(moments, prepend=moments[0])
        moments += (
            _DAY
            * np.cumsum(steps < -_DAY // 2)
            * (steps.max() < _DAY // 2 and np.all((steps >= 0) | (steps < -_DAY // 2)))
        )
    if hints.origin is not None:
        origin, words = _origin(hints.origin, first, order), hints.origin
    elif not first["date"] and moments.min() < _DAY // 24:
        origin, words = 0, "0:00:00"
    else:
        origin, earliest = moments.min(), list(matches.values())[moments.argmin()]
        plain = first["date"] and sure and not earliest["zone"]
        words = str(_EPOCH + timedelta(microseconds=int(origin))).removesuffix(" 00:00:00") if plain else earliest[0]
    unit, values = hints.time_unit or ("days" if first["date"] else "seconds"), np.full(len(cells), np.nan)
    values[list(matches)] = (moments - origin) / (SECONDS[unit] * 10**6)
    return Axis(
        values, words, unit + " (read as hours:minutes)" * (not (first["date"] or first["second"] or first["fraction"]))
    )


def _clock(match: re.Match[str]) -> int:
    """From midnight, in UTC if it has a zone. With a fraction, 12:30.5 is minutes and seconds."""
    if not match["hour"]:
        return 0
    hour, minute, second = (int(match[key] or 0) for key in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"]:
        hour, minute, second = 0, hour, minute
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    return (
        (3600 * hour + 60 * minute + second) * 10**6 + int((match["fraction"] or "").ljust(6, "0")[:6]) - _zone(match)
    )


def _zone(match: re.Match[str]) -> int:
    shift = re.search(r"([-+])([0-9]{2}):?([0-9]*)", match["zone"] or "")
    return int(f"{shift[1]}1") * (60 * int(shift[2]) + int(shift[3] or 0)) * 60 * 10**6 if shift else 0


def _day(text: str, order: str) -> int | None:
    """From 1970. `order` applies only where neither a month's name nor a leading year settles it."""
    parts = re.findall(r"[0-9]+|[^\W\d]{3,}", text.lower())
    numbers, named = [part for part in parts if part.isdigit()], [_NUMBERS[p] for p in parts if p in _NUMBERS]
    if named:
        order, numbers = "ydm" if len(numbers[0]) == 4 else "dym", [*[*numbers, "1"][:2], str(named[0])]
    elif len(numbers[0]) == 4:
        order, numbers = "ymd", [*numbers, "1"][:3]
    fields = dict(zip(order, numbers, strict=True))
    year = int(fields["y"]) + (len(fields["y"]) == 2) * (2000 if int(fields["y"]) < 69 else 1900)
    try:
        return (
            calendar.timegm(datetime(year, int(fields["m"]), int(fields["d"])).timetuple()) * 10**6
            if len(fields["y"]) in (2, 4)
            else None
        )
    except ValueError:
        return None


def _days(matches: dict[int, re.Match[str]], given: str | None, refuse: Refusal) -> tuple[str, bool, Array]:
    """The order, whether it is the only one that fits, and each cell's day. Dates with points have the day first."""
    texts = {match["date"]: i for i, match in reversed(matches.items())}
    sample = next(iter(texts))
    orders: Sequence[str] = (
        [given] if given else ["dmy"] if "." in sample else ["dmy", "mdy", *["ymd"] * ("-" in sample)]
    )
    readings = {order: [_day(text, order) for text in texts] for order in orders}
    order = min(orders, key=lambda order: readings[order].count(None))
    if None in readings[order]:
        row = min(texts[text] for text, day in zip(texts, readings[order], strict=True) if day is None)
        refuse(row, f"is not a date in the calendar, if the order is {order}")
    days = np.array(readings[order])
    others = [other for other in orders if None not in readings[other] and readings[other] != readings[order]]
    for other in others:
        if np.ptp(np.array(readings[other]) - days):  # Within one day, say, the axis is the same either way.
            row = min(texts[text] for text, a, b in zip(texts, days, readings[other], strict=True) if a != b)
            refuse(
                row, f"is ambiguous: its order may be {order} or {other}. Say which with {option('date_order', order)}"
            )
    by_text = dict(zip(texts, days, strict=True))
    return order if not others else "", not others, np.array([by_text[match["date"]] for match in matches.values()])


def _origin(text: str, first: re.Match[str], order: str) -> int:
    """With no date, it is on the first row's, and with no zone, in the first row's."""
    match = _MOMENT.fullmatch(text.strip()[:80])
    if not (match and kind(match[0])) or (match["date"] and not first["date"]):
        example = "2024-03-01 08:30" if first["date"] else "08:30:00"
        raise InputError(
            f"The origin must be a {'date' if first['date'] else 'time'} such as '{example}', not {text!r}."
        )
    if match["date"] and not order:
        raise InputError(
            f"The order of {first[0]!r} matters, with an origin. Give it with {option('date_order', 'dmy')}."
        )
    if (day := _day(date, order or "dmy") if (date := match["date"] or first["date"]) else 0) is None:
        raise InputError(f"The origin {text!r} is not a date in the calendar.")
    return day + _clock(match) - (0 if match["zone"] else _zone(first))
