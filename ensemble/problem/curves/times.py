"""Dates and durations as an independent variable. As in a table, dates count in days from the earliest."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice
from ensemble.problem.curves.summer_time import AS_WRITTEN, checked_zone, find_clock_change, in_utc, known_zones
from ensemble.problem.observations import mask_of
from ensemble.problem.units import check_bare
from ensemble.records import Array

# In each unit. A year is 365.25 days.
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "years": 31_557_600}
_SHORT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}


def checked_unit(unit: Any) -> str:
    name = _SHORT.get(unit, unit) if isinstance(unit, str) else unit
    check_choice("time unit", name, SECONDS)
    return str(name)


@dataclass
class Clock:
    """Turns times into numbers. What it is not given, it takes from the first times that it reads."""

    unit: str | None = None
    origin: Any = None
    zone: str | None = None  # of the dates that have none; if it is not given, that of the first dates
    is_set: bool = False  # by an earlier fit: the origin is in UTC, and the dates need not be a record
    has_read: bool = False

    def numbers(self, values: Any) -> Any:
        """NaN stands for a missing time. Anything but times comes back as it is."""
        times = _as_times(values)
        if times is None or np.isnat(times).all():
            return values
        times = np.where(mask_of(values), np.array("NaT", times.dtype), times)
        is_first = not (self.has_read or self.is_set)
        self.has_read = True
        are_dates = times.dtype.kind == "M"
        self.unit = checked_unit(self.unit or ("days" if are_dates else "seconds"))
        if are_dates:
            own_zone = _zone_of(values)
            self.zone = self.zone or (own_zone if is_first else None)
            times = times if own_zone else self._in_utc(times)
            self.origin = np.nanmin(times) if self.origin is None else self._origin_in_utc(is_first)
            times = times - self.origin
        return np.asarray(times / np.timedelta64(1, "s") / SECONDS[self.unit])

    def _in_utc(self, dates: Array) -> Array:
        if self.zone is not None:
            self.zone = self._named_zone()
            return in_utc(dates.ravel(), self.zone).reshape(dates.shape)
        if not self.is_set and (change := find_clock_change(dates.ravel())):
            named = f"name its zone, as with time_zone='{change.zone or 'Europe/Berlin'}'"
            raise InputError(
                f"At index {change.row} of x, {change.what}. If it keeps summer time, {named}. To take the times as "
                f"written, give time_zone='{AS_WRITTEN}'."
            )
        return dates

    def _origin_in_utc(self, is_as_given: bool) -> Any:
        origin = _checked_origin(self.origin)
        is_local = is_as_given and self.zone is not None and not _zone_of(self.origin)
        return in_utc(np.array([origin]), self._named_zone())[0] if is_local else origin

    def _named_zone(self) -> str:
        if str(self.zone).startswith(("UTC+", "UTC-")):
            raise InputError(
                f"A date has no zone, and an offset such as {self.zone} may not hold at it. Give each date its offset, "
                "or name the zone, as with time_zone='Europe/Berlin'."
            )
        return checked_zone(self.zone)

    @property
    def description(self) -> dict[str, str]:
        """For the file's /model."""
        if not self.has_read:
            return {}
        origin = {} if self.origin is None else {"time_origin": str(np.datetime_as_string(self.origin, unit="auto"))}
        zone = {} if self.zone in (None, AS_WRITTEN) else {"time_zone": str(self.zone)}
        return {"time_unit": str(self.unit)} | origin | zone

    @property
    def note(self) -> str:
        origin = self.description.get("time_origin")
        zone = " UTC" if "time_zone" in self.description else ""
        return f"Dates count in {self.unit} since {origin}{zone}." if origin else f"Times count in {self.unit}."


def _as_times(values: Any) -> Array | None:
    check_bare("x", values)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "mM":
        return array.astype(f"{array.dtype.kind}8[us]") if np.datetime_data(array.dtype)[0] != "ns" else array
    present = [item for item in array.ravel() if item is not None and item == item] if array.dtype == object else []
    if not present or not all(isinstance(item, date | timedelta) for item in present):
        return None
    kind = "M8[us]" if isinstance(present[0], date) else "m8[us]"
    return np.array([_plain(item) for item in array.ravel()], kind).reshape(array.shape)


def _zone_of(values: Any) -> str | None:
    """The name of the first date's zone; or its offset, such as UTC+02:00, if that is all that it tells."""
    array = np.asarray(values)
    items = array.flat if array.dtype == object else ()
    if (first := next((item for item in items if getattr(item, "tzinfo", None)), None)) is None:
        return None
    return str(first.tzinfo) if str(first.tzinfo) in known_zones().values() else str(timezone(first.utcoffset()))


def _plain(item: Any) -> Any:
    """A time in a zone is taken in UTC."""
    if item != item:
        return None
    return item.astimezone(UTC).replace(tzinfo=None) if isinstance(item, datetime) and item.tzinfo else item


def _checked_origin(origin: Any) -> Any:
    try:
        return origin if isinstance(origin, np.datetime64) else np.datetime64(_plain(origin), "us")
    except (TypeError, ValueError):
        raise InputError(f"origin must be a date, such as '2024-01-31', not {origin!r}.") from None
