"""Times with no zone, from a clock that may have been changed for summer time.

Times are arrays of datetime64, in the order of their rows, with NaT for a missing one. A record may run forward or
backward, and may hold several series, end to end or with a row for each at every time.
"""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import cache, partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.records import Array

AS_WRITTEN = "UTC"  # the zone that takes times as they are

# One for each of the common rules of summer time, by which a change is told from a gap or a repeated reading.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "Europe/Moscow", "Atlantic/Azores"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago", "America/Sao_Paulo"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran", "Africa/Cairo"),
)

# Times are whole microseconds since 1970.
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_MINUTE = 60 * 10**6
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR

# All chosen.
_JITTER = 0.1  # of a step or of an hour, whichever is less, by which even steps may differ
_LEAST_IN_ORDER = 0.75  # the share of steps that go one way; in unsorted times, half do
_COMMON_GAPS = 0.01  # If more than this share of steps skip an hour, one more says nothing of the clock,
_FEW_GAPS = 3  # unless they are as few as this.
_ROWS_AROUND = 2000  # a repeated hour, in which the record's step is looked for: two times of 1,000 series


class ClockChange(NamedTuple):
    row: int  # the first after the change, in the order of the rows
    hours: int  # -1 if the clock goes back, and +1 if forward
    zone: str | None  # one whose clocks changed just then

    @property
    def what(self) -> str:
        """For a message."""
        how = "goes back" if self.hours < 0 else "jumps forward"
        return f"the clock {how} an hour" + (f", as clocks did in {self.zone}" if self.zone else "")


class UnclearTime(InputError):
    """The time at `row` has no one meaning in the zone. `why` follows the time in a sentence."""

    def __init__(self, row: int, why: str) -> None:
        super().__init__(f"The time at index {row} {why}.")
        self.row = row
        self.why = why


@cache
def known_zones() -> dict[str, str]:
    """The names in the IANA database, by their lower case. Listing them walks its folders."""
    return {zone.lower(): zone for zone in available_timezones()}


def checked_zone(name: Any) -> str:
    """Its name in the IANA database, whatever the letter case."""
    known = known_zones()
    if str(name).lower() not in known:
        near = suggestion(str(name), known.values())
        hint = near if near.startswith("Did") else "Name a city's zone, such as Europe/Berlin, or UTC."
        raise InputError(f"Unknown time zone {name!r}. {hint}")
    return known[str(name).lower()]


def find_clock_change(times: Array) -> ClockChange | None:
    """The first place at which the clock seems to have been changed by an hour."""
    return min(_changes(*_in_order(times)), default=None, key=lambda change: change.row)


def in_utc(times: Array, zone: str) -> Array:
    """From the local times of a zone. In the hour that comes twice, the order of the rows tells which is meant.

    Raises:
        UnclearTime: If it does not, if a time never was, or if the clock goes back where the zone's did not.
    """
    if zone == AS_WRITTEN:
        return times
    rows, local = _in_order(times)
    early, late = (local - offsets for offsets in _offsets(local, ZoneInfo(zone)))
    for i in np.flatnonzero(early > late):
        raise UnclearTime(int(rows[i]), f"is in the hour that clocks skipped in {zone}")
    moments = early.copy()
    twice = np.flatnonzero(early < late)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else []:
        resolved = _repeated_hour(early, late, int(run[0]), int(run[-1]) + 1)
        if resolved is None:
            raise UnclearTime(
                int(rows[run[0]]), f"came twice in {zone}, and the rows around it do not tell which it is"
            )
        moments[run] = resolved
    utc = np.full(len(times), np.datetime64("NaT", "us"))
    utc[rows] = moments.astype("M8[us]")
    for change in _changes(rows, local):
        before = rows[rows < change.row].max()
        if change.hours < 0 and times[before] - utc[before] == times[change.row] - utc[change.row]:
            raise UnclearTime(change.row, f"is where the clock goes back an hour, which it did not in {zone}")
    return utc


def _in_order(times: Array) -> tuple[Array, Array]:
    """The rows that have a time, and their times, turned round if the newest is first."""
    rows = np.flatnonzero(~np.isnat(times))
    local = times[rows].astype("M8[us]").view(np.int64)
    way = -1 if np.sign(np.diff(local)).sum() < 0 else 1
    return rows[::way], local[::way]


def _changes(rows: Array, local: Array) -> Iterator[ClockChange]:
    starts = np.flatnonzero(np.diff(local, prepend=local[:1] - 1))  # of each run of rows with one time
    times = local[starts]
    steps = np.diff(times)
    if steps.size < 2 or np.mean(steps > 0) < min(_LEAST_IN_ORDER, 1 - 1 / steps.size):
        return
    usual = np.median(steps[steps > 0])
    before = np.r_[usual, steps[:-1]]
    after = np.r_[steps[1:], usual]
    tolerance = _JITTER * np.minimum(before, _HOUR)
    is_even = np.abs(after - before) < tolerance
    falls = (steps >= -_HOUR) & (steps < 0) & (before > 0) & (after > 0)
    short = is_even & (np.abs(steps + _HOUR - before) < tolerance)
    long = is_even & (np.abs(steps - _HOUR - before) < tolerance)
    if long.sum() > max(_FEW_GAPS, _COMMON_GAPS * steps.size):
        long[:] = False

    def row_after(i: int) -> int:
        return int(max(rows[i - 1], rows[i]))

    for hours, suspects in (-1, falls | short), (1, long):
        for i in np.flatnonzero(suspects):
            zone = _zone_that_changed(times[i], times[i + 1], hours)
            # A clock may be set back by hand on any day. But a new series starts afresh.
            if zone or (falls[i] and short[i] and _runs_through(times, i)):
                yield ClockChange(row_after(starts[i + 1]), hours, zone)
    counts = np.diff(starts, append=local.size)
    for i in np.flatnonzero(counts[1:] == 2 * counts[:-1]) + 1:  # Hourly readings only repeat a time.
        if steps[i - 1] > 0 and (zone := _zone_that_changed(times[i], times[i], -1)):
            yield ClockChange(row_after(starts[i] + counts[i] // 2), -1, zone)


def _runs_through(times: Array, fall: int) -> bool:
    """Whether the record begins before the hour that it repeats, and goes on after it."""
    return bool(times[: fall + 1].min() < times[fall + 1] and times[fall + 1 :].max() > times[fall])


def _zone_that_changed(earlier: int, later: int, hours: int) -> str | None:
    """One whose clocks were moved by so many hours between two local times."""
    first_fold, second_fold = (0, 1) if hours < 0 else (1, 0)
    for name in _ZONES:
        zone = ZoneInfo(name)
        if _offset(later, zone, second_fold) - _offset(earlier, zone, first_fold) == hours * _HOUR:
            return name
    return None


def _offset(local: int, zone: ZoneInfo, fold: int) -> int:
    """By how much a local time is ahead of UTC. In a repeated or skipped hour, fold 0 is before the change."""
    moment = (_EPOCH + int(local) * _MICROSECOND).replace(fold=fold)
    return (zone.utcoffset(moment) or timedelta()) // _MICROSECOND


def _offsets(local: Array, zone: ZoneInfo) -> Iterator[Array]:
    """Under fold 0, and under fold 1. The zone is asked for each day, and for each minute of a day with a change."""
    days = local // _DAY * _DAY
    at_midnight = _for_each(days, lambda day: _offset(day, zone, 0))
    changing = at_midnight != _for_each(days, lambda day: _offset(day + _DAY - 1, zone, 1))
    minutes = local[changing] // _MINUTE * _MINUTE
    for fold in 0, 1:
        offsets = at_midnight.copy()
        offsets[changing] = _for_each(minutes, partial(_offset, zone=zone, fold=fold))
        yield offsets


def _for_each(values: Array, function: Callable[[int], int]) -> Array:
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([function(value) for value in distinct], np.int64)[places]


def _repeated_hour(early: Array, late: Array, start: int, end: int) -> Array | None:
    """The moments of a run of rows in that hour: `early` ones until the clock goes back, and `late` ones after."""

    def changed_at(split: int) -> Array:
        return np.concatenate([early[start:split], late[split:end]])

    falls = np.flatnonzero(np.diff(early[start:end]) < 0)
    if falls.size:
        return changed_at(start + int(falls[0]) + 1) if falls.size == 1 else None
    # No time falls, so the reading is the one that keeps the record's own step.
    before = np.unique(early[max(start - _ROWS_AROUND, 0) : start])
    after = np.unique(early[end : end + _ROWS_AROUND])
    before = before[before < early[start]][-2:]
    after = after[after > early[end - 1]][:2]
    even = []
    for split in {start, (start + end) // 2, end}:
        steps = np.diff(np.unique(np.concatenate([before, changed_at(split), after])))
        if steps.size > 1 and np.ptp(steps) < _JITTER * min(steps.min(), _HOUR):
            even.append(changed_at(split))
    return even[0] if len(even) == 1 else None
