"""Cells as dates and times, and a column of them as an axis."""

import re
from array import array
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.tables.hints import Hints, option
from ensemble.formats.tables.numerals import Refusal, is_missing
from ensemble.problem.curves.summer_time import AS_WRITTEN, UnclearTime, find_clock_change, in_utc
from ensemble.problem.curves.times import SECONDS, Clock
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

# Moments are whole microseconds, so that their differences are exact.
_SECOND = 10**6
_MINUTE = 60 * _SECOND
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR

_LONGEST = 80  # characters, which no date reaches
_CENTURY_PIVOT = 69  # as in Python's strptime: 68 is 2068, and 69 is 1969
_LONGEST_SPAN = 60 * 365 * _DAY  # of years with two digits. More suggests that they lie across the pivot.


class Axis(NamedTuple):
    values: Array
    origin: str
    unit: str
    caveat: str  # to follow them in the notes
    counting: dict[str, str]  # for the results file, to count other dates in the same way; empty for times of day


class _Cells(NamedTuple):
    """Those of a column that are not empty."""

    first: re.Match[str]
    rows: Array
    clocks: Array  # from midnight
    dates: dict[str, int]  # each that is written, and the first row that has it
    date_of: Array  # the place of each cell's date among those


def kind(cell: str) -> str | None:
    """One of KINDS, or None."""
    found = _MOMENT.fullmatch(cell) if 0 < len(cell) < _LONGEST else None
    if not found:
        return None
    if found["date"]:
        return "moment" if found["hour"] else "date"
    return "clock" if found["hour"] else None


def spelled_out(cells: list[str]) -> list[str] | None:
    """2024-01-31 for 20240131, if most cells are such dates."""
    if 2 * sum(bool(_COMPACT.fullmatch(cell)) for cell in cells) <= sum(not is_missing(cell) for cell in cells):
        return None
    found = map(_COMPACT.fullmatch, cells)
    return ["{}-{}-{} {}:{}:{}".format(*m.groups("00")) if m else cell for m, cell in zip(found, cells, strict=True)]


def read_axis(cells: list[str], hints: Hints, refuse: Refusal) -> Axis:
    """Dates count in days from the earliest. Times alone count in seconds, from zero if they begin within its hour."""
    read = _read(cells, refuse)
    first = read.first
    moments = read.clocks
    orders = ["ymd"]
    caveat = ""
    if first["date"]:
        orders, days = _days(read.dates, hints.date_order, refuse)
        days = days[read.date_of]
        moments += days
        if not first["hour"] and np.unique(days).size < days.size:
            caveat = ", with no time of day, though rows share a date"
        if not first["zone"]:
            _check_clock(moments, read, hints.time_zone, refuse)
            moments = _from_local(moments, read.rows, hints.time_zone, refuse)
    else:
        period = _HOUR if first["fraction"] and not first["second"] else _DAY
        _check_clock(_gone_round(moments, period), read, hints.time_zone, refuse)
        moments = _unwrapped(moments, period)
        if not (first["second"] or first["fraction"]):
            caveat = ", with times read as hours:minutes"
        if np.any(np.diff(moments) < 0):
            caveat += ". They are out of order, so all are taken to be on one day"

    if hints.origin is not None:
        origin = _origin(hints.origin, first, orders, hints.time_zone)
        origin_text = hints.origin
        if not first["date"] and origin > moments.max() + _DAY // 2:  # It was the evening before.
            origin -= _DAY
    elif not first["date"] and moments.min() < _HOUR:
        origin = 0
        origin_text = "0:00:00"
    else:
        origin = moments.min()
        origin_text = _as_text(int(origin), cells[read.rows[moments.argmin()]], orders, hints.time_zone)

    unit = hints.time_unit or ("days" if first["date"] else "seconds")
    values = np.full(len(cells), np.nan)
    values[read.rows] = (moments - origin) / (SECONDS[unit] * _SECOND)
    clock = Clock(unit, np.datetime64(int(origin), "us"), hints.time_zone, has_read=True)
    counting = clock.description if first["date"] else {}
    return Axis(values, origin_text, unit, caveat, counting)


def _check_clock(moments: Array, read: _Cells, zone: str | None, refuse: Refusal) -> None:
    """Refuses a clock that seems to have been changed, unless the user has said how to read it."""
    as_written = f"To take the times as written, give {option('time_zone', AS_WRITTEN)}"
    if zone not in (None, AS_WRITTEN) and not read.first["date"]:
        refuse(int(read.rows[0]), f"has no date, so its offset in {zone} is unknown. {as_written}")
    change = None if zone or not read.first["hour"] else find_clock_change(moments.view("M8[us]"))
    if change is not None:
        cure = "If it was reset, correct the times"
        if change.zone:
            cure = f"If it keeps summer time, name its zone, as with {option('time_zone', change.zone)}"
        refuse(int(read.rows[change.row]), f"is where {change.what}. {cure}. {as_written}")


def _from_local(moments: Array, rows: Array, zone: str | None, refuse: Refusal) -> Array:
    try:
        return in_utc(moments.view("M8[us]"), zone or AS_WRITTEN).view(np.int64)
    except UnclearTime as error:
        refuse(
            int(rows[error.row]),
            f"{error.why}. Write the times with their offsets, such as +01:00. If the clock was never changed, give "
            + option("time_zone", AS_WRITTEN),
        )


def _as_text(moment: int, cell: str, orders: list[str], zone: str | None) -> str:
    """As year-month-day, if the cell has a date beyond doubt and no offset. Otherwise as it was written."""
    match = _MOMENT.fullmatch(cell[:_LONGEST])
    if not (match and match["date"]) or match["zone"] or len({_day(match["date"], order) for order in orders}) > 1:
        return cell
    written = _EPOCH + timedelta(microseconds=moment)
    if zone in (None, AS_WRITTEN):
        return str(written).removesuffix(" 00:00:00")
    return str(written.replace(tzinfo=UTC).astimezone(ZoneInfo(str(zone))))


def _read(cells: list[str], refuse: Refusal) -> _Cells:
    """They must be all dates or all times. No match is kept, for a long column of them would fill the memory."""
    first = next(filter(None, (match for _, match in _matches(cells))), None)
    if first is None:
        refuse(next((i for i, _ in _matches(cells)), 0), "is not a date with a time, such as 2024-03-11 09:00")
    numbers = array("q")
    dates: dict[str, int] = {}
    places: dict[str, int] = {}
    for i, match in _matches(cells):
        if match is None or bool(match["date"]) != bool(first["date"]) or not (match["date"] or match["hour"]):
            refuse(i, f"is not a {'date' if first['date'] else 'time'} such as {first[0]!r}")
        alike_in_zone = bool(match["zone"]) == bool(first["zone"]) and match["region"] == first["region"]
        if match["hour"] and first["hour"] and not alike_in_zone:
            refuse(i, f"and {first[0]!r} cannot be compared. Give each time zone as an offset, such as -05:00")
        if match["date"] and int(match["hour"] or 0) > (12 if match["half"] else 24):
            refuse(i, "is not a time of day")
        dates.setdefault(match["date"], i)
        numbers.extend((i, _clock(match), places.setdefault(match["date"], len(places))))
    rows, clocks, date_of = np.frombuffer(numbers, np.int64).reshape(-1, 3).T
    return _Cells(first, rows, clocks.copy(), dates, date_of)


def _matches(cells: list[str]) -> Iterator[tuple[int, re.Match[str] | None]]:
    return ((i, _MOMENT.fullmatch(cell[:_LONGEST])) for i, cell in enumerate(cells) if not is_missing(cell))


def _gone_round(moments: Array, period: int) -> Array:
    """With a period more after each fall of half a period or more."""
    return np.asarray(moments + period * np.cumsum(np.diff(moments, prepend=moments[0]) <= -period // 2))


def _unwrapped(moments: Array, period: int) -> Array:
    """A clock that only ever rises, but for falls of half its period or more, has gone round at each of those."""
    rising = _gone_round(moments, period)
    if moments.max() >= period or np.any(np.diff(rising) < 0) or np.any(np.diff(moments) > period // 2):
        return moments
    return rising


def _clock(match: re.Match[str]) -> int:
    """From midnight, in UTC if it has a zone. With a fraction, 12:30.5 is minutes and seconds."""
    if not match["hour"]:
        return 0
    hour, minute, second = (int(match[key] or 0) for key in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"]:
        second = minute
        minute = hour
        hour = 0
    if match["half"]:
        hour %= 12
        if match["half"][0] in "pP":
            hour += 12
    microseconds = int((match["fraction"] or "").ljust(6, "0")[:6])
    local = int(match["days"] or 0) * _DAY + hour * _HOUR + minute * _MINUTE + second * _SECOND + microseconds
    return local - _zone(match)


def _zone(match: re.Match[str]) -> int:
    """By how much it is ahead of UTC."""
    found = re.search(r"([-+])([0-9]{2}):?([0-9]*)", match["zone"] or "")
    if not found:
        return 0
    sign, hours, minutes = found.groups()
    offset = int(hours) * _HOUR + int(minutes or 0) * _MINUTE
    return -offset if sign == "-" else offset


def _day(text: str, order: str) -> int | None:
    """From 1970. `order` applies only where neither a month's name nor a leading year settles it."""
    parts = re.findall(r"[0-9]+|[^\W\d]{3,}", text.lower())
    numbers = [part for part in parts if part.isdigit()]
    named_months = [_NUMBERS[part] for part in parts if part in _NUMBERS]
    year_leads = len(numbers[0]) == 4
    padded = [*numbers, "1"]  # A month with no day stands for its first.
    if named_months:
        order = "ydm" if year_leads else "dym"
        numbers = [*padded[:2], str(named_months[0])]
    elif year_leads:
        order = "ymd"
        numbers = padded[:3]
    fields = dict(zip(order, numbers, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    elif len(fields["y"]) != 4:
        return None
    try:
        day = datetime(year, int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None
    return (day - _EPOCH).days * _DAY


def _orders(texts: list[str]) -> list[str]:
    """Dates with points have the day first. 24/03/11 may have its year first only if that is what stays the same."""
    fields = [re.split("[-/.]", text) for text in texts]
    leading = {numbers[0] for numbers in fields}
    trailing = {numbers[-1] for numbers in fields}
    orders = ["dmy"]
    if "." not in texts[0]:
        orders.append("mdy")
    if "-" in texts[0] or len(leading) < len(trailing):
        orders.append("ymd")
    return orders


def _days(rows: dict[str, int], given: str | None, refuse: Refusal) -> tuple[list[str], Array]:
    """Of dates with their first rows: the orders that fit, all of which give the same axis, and each date's day."""
    readings = {
        order: {text: _day(text, order) for text in rows} for order in ([given] if given else _orders(list(rows)))
    }
    faults = {order: [rows[text] for text, day in days.items() if day is None] for order, days in readings.items()}
    order, *others = sorted(readings, key=lambda order: len(faults[order]))
    if faults[order]:
        in_order = f", in the order {given}" if given else ""
        refuse(min(faults[order]), f"is not a date in the calendar{in_order}")
    days = np.array(list(readings[order].values()))
    others = [other for other in others if not faults[other]]
    for other in others:
        apart = np.array(list(readings[other].values())) - days
        if np.ptp(apart):  # Within one day, say, it is all the same.
            row = min(row for row, shift in zip(rows.values(), apart, strict=True) if shift)
            refuse(
                row, f"is ambiguous: its order may be {order} or {other}. Say which with {option('date_order', order)}"
            )
    if np.ptp(days) > _LONGEST_SPAN and not re.search("[0-9]{4}", next(iter(rows))):
        refuse(min(rows.values()), "has a year of two digits, and the century is in doubt. Write the years in full")
    return [order, *others], days


def _origin(text: str, first: re.Match[str], orders: list[str], zone: str | None) -> int:
    """With no date, it is on the first row's. With no offset, it is in `zone`, or else in the first row's."""
    match = _MOMENT.fullmatch(text.strip()[:_LONGEST])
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
    if match["zone"]:
        return day + _clock(match)
    if zone in (None, AS_WRITTEN):
        return day + _clock(match) - _zone(first)
    try:
        return int(in_utc(np.array([day + _clock(match)], "M8[us]"), str(zone)).view(np.int64)[0])
    except UnclearTime:
        raise InputError(f"Clocks changed in {zone} at the origin {text!r}. Add its offset, such as +01:00.") from None
