"""Cells as dates and times, and a column of them as an axis."""

import re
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
    r"(?:(?P<days>[0-9]{1,5}) days?,? )?"
    r"(?P<hour>[0-9]{1,5}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9]))?(?:[.,](?P<fraction>[0-9]+))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+][0-9]{2}(?::?[0-9]{2})?)?"
    r"(?P<region>(?-i:[A-Z]{2,3}T))?"
)
_MOMENT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?(?:(?(date)(?:t|_|,? +)){_CLOCK})?", re.IGNORECASE
)
_COMPACT = re.compile(r"((?:19|20)[0-9]{2})([01][0-9])([0-3][0-9])(?:T?([0-2][0-9])([0-5][0-9])([0-5][0-9])?)?")
_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400 * 10**6  # Moments are whole microseconds, so that their differences are exact.


class Axis(NamedTuple):
    values: Array
    origin: str
    unit: str
    caveat: str


def kind(cell: str) -> str | None:
    if not (0 < len(cell) < 80 and (found := _MOMENT.fullmatch(cell))) or not (found["date"] or found["hour"]):
        return None
    return "clock" if not found["date"] else "moment" if found["hour"] else "date"


def spelled_out(cells: list[str]) -> list[str] | None:
    """2024-01-31 for 20240131, if most cells are such dates."""
    found = [_COMPACT.fullmatch(cell) for cell in cells]
    if 2 * sum(map(bool, found)) <= sum(cell.lower() not in MISSING for cell in cells):
        return None
    return ["{}-{}-{} {}:{}:{}".format(*m.groups("00")) if m else cell for m, cell in zip(found, cells, strict=True)]


def read_axis(cells: list[str], hints: Hints, refuse: Refusal) -> Axis:
    """Dates count in days from the earliest. Times alone count in seconds, from zero if they begin within its hour."""
    matches = _matches(cells, refuse)
    first, moments = next(iter(matches.values())), np.array([_clock(match) for match in matches.values()])
    orders, caveat = ["ymd"], ""
    if first["date"]:
        orders, days = _days(matches, hints.date_order, refuse)
        moments += days
        if not first["hour"] and np.unique(days).size < days.size:
            caveat = ", with no time of day, though rows share a date"
    else:
        moments = _unwrapped(moments, _DAY // 24 if first["fraction"] and not first["second"] else _DAY)
        caveat = ", with times read as hours:minutes" * (not (first["second"] or first["fraction"]))
        caveat += ". They are out of order, so all are taken to be on one day" * bool(np.any(np.diff(moments) < 0))
    if hints.origin is not None:
        origin, words = _origin(hints.origin, first, orders), hints.origin
        origin -= _DAY * (not first["date"] and origin > moments.max() + _DAY // 2)  # It was the evening before.
    elif not first["date"] and moments.min() < _DAY // 24:
        origin, words = 0, "0:00:00"
    else:
        origin, earliest = moments.min(), list(matches.values())[moments.argmin()]
        plain = first["date"] and len({_day(earliest["date"], order) for order in orders}) == 1 and not earliest["zone"]
        words = str(_EPOCH + timedelta(microseconds=int(origin))).removesuffix(" 00:00:00") if plain else earliest[0]
    unit, values = hints.time_unit or ("days" if first["date"] else "seconds"), np.full(len(cells), np.nan)
    values[list(matches)] = (moments - origin) / (SECONDS[unit] * 10**6)
    return Axis(values, words, unit, caveat)


def _matches(cells: list[str], refuse: Refusal) -> dict[int, re.Match[str]]:
    """Of the cells that are not empty, which must be all dates or all times."""
    found = {i: _MOMENT.fullmatch(cell[:80]) for i, cell in enumerate(cells) if cell.lower() not in MISSING}
    first = next(filter(None, found.values()), None)
    if first is None:
        refuse(next(iter(found), 0), "is not a date with a time, such as 2024-03-11 09:00")
    for i, match in found.items():
        if match is None or bool(match["date"]) != bool(first["date"]) or not (match["date"] or match["hour"]):
            refuse(i, f"is not a {'date' if first['date'] else 'time'} such as {first[0]!r}")
        if (
            match["hour"]
            and first["hour"]
            and (bool(match["zone"]), match["region"]) != (bool(first["zone"]), first["region"])
        ):
            refuse(i, f"and {first[0]!r} cannot be compared. Give each time zone as an offset, such as -05:00")
        if match["date"] and int(match["hour"] or 0) > (12 if match["half"] else 24):
            refuse(i, "is not a time of day")
    return {i: match for i, match in found.items() if match}


def _unwrapped(moments: Array, period: int) -> Array:
    """A clock that only ever rises, but for falls of half its period or more, has gone round at each of those."""
    steps = np.diff(moments, prepend=moments[0])
    falls = steps <= -period // 2
    if moments.max() >= period or np.any((steps < 0) & ~falls) or steps.max() > period // 2:
        return moments
    return np.asarray(moments + period * np.cumsum(falls))


def _clock(match: re.Match[str]) -> int:
    """From midnight, in UTC if it has a zone. With a fraction, 12:30.5 is minutes and seconds."""
    if not match["hour"]:
        return 0
    hour, minute, second = (int(match[key] or 0) for key in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"]:
        hour, minute, second = 0, hour, minute
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    seconds = 86_400 * int(match["days"] or 0) + 3600 * hour + 60 * minute + second
    return seconds * 10**6 + int((match["fraction"] or "").ljust(6, "0")[:6]) - _zone(match)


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
        day = datetime(year, int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None
    return (day - _EPOCH).days * _DAY if len(fields["y"]) in (2, 4) else None


def _orders(texts: list[str]) -> list[str]:
    """Dates with points have the day first. 24/03/11 may have its year first only if that is what stays the same."""
    leading, trailing = ({re.split("[-/.]", text)[i] for text in texts} for i in (0, -1))
    year_first = "-" in texts[0] or len(leading) < len(trailing)
    return ["dmy", *["mdy"] * ("." not in texts[0]), *["ymd"] * year_first]


def _days(matches: dict[int, re.Match[str]], given: str | None, refuse: Refusal) -> tuple[list[str], Array]:
    """The orders that fit, all of which give the same axis, and each cell's day."""
    rows = {match["date"]: i for i, match in reversed(matches.items())}  # the first with each date
    readings = {
        order: {text: _day(text, order) for text in rows} for order in ([given] if given else _orders(list(rows)))
    }
    faults = {order: [rows[text] for text, day in days.items() if day is None] for order, days in readings.items()}
    order, *others = sorted(readings, key=lambda order: len(faults[order]))
    if faults[order]:
        refuse(min(faults[order]), f"is not a date in the calendar{f', in the order {given}' * bool(given)}")
    days, others = np.array(list(readings[order].values())), [other for other in others if not faults[other]]
    for other in others:
        if np.ptp(apart := np.array(list(readings[other].values())) - days):  # Within one day, say, it is all the same.
            row = min(row for row, shift in zip(rows.values(), apart, strict=True) if shift)
            refuse(
                row, f"is ambiguous: its order may be {order} or {other}. Say which with {option('date_order', order)}"
            )
    if np.ptp(days) > 60 * 365 * _DAY and not re.search("[0-9]{4}", next(iter(rows))):
        refuse(min(rows.values()), "has a year of two digits, and the century is in doubt. Write the years in full")
    return [order, *others], np.array([readings[order][match["date"]] for match in matches.values()])


def _origin(text: str, first: re.Match[str], orders: list[str]) -> int:
    """With no date, it is on the first row's, and with no zone, in the first row's."""
    match = _MOMENT.fullmatch(text.strip()[:80])
    if not (match and kind(match[0])) or (match["date"] and not first["date"]):
        example = "a date such as '2024-03-01 08:30'" if first["date"] else "a time such as 08:30:00"
        raise InputError(f"The origin must be {example}, not {text!r}.")
    if not match["date"]:
        day = _day(first["date"], orders[0]) if first["date"] else 0
    else:
        readings = {(_day(match["date"], order), _day(first["date"], order)): order for order in orders}
        valid = [pair for pair in readings if pair[0] is not None]
        if len({own - (rows or 0) for own, rows in valid if own is not None}) > 1:
            cure = option("date_order", readings[valid[0]])
            raise InputError(f"With the origin {text!r}, the order of day and month is in doubt. Give {cure}.")
        day = valid[0][0] if valid else None
    if day is None:
        raise InputError(f"The origin {text!r} is not a date in the calendar.")
    return day + _clock(match) - (0 if match["zone"] else _zone(first))
