"""Time zones by name, and times as text."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from fieldfleet.arrays import Floats

AUTO = "auto"  # in place of a zone's name

_AS_SHIPPED = 3600.0  # Tasmota's, all year
_ZONES_APART, _FURTHEST_ZONE, _ON_TIME = 900.0, 14 * 3600, 120.0  # seconds
_YEAR_2000 = 946_684_800
_YEARS_1_TO_9999 = (-62135596800, 253402300799)


class DeviceZones:
    """The zones of clocks that state none, found by comparing them with the time of arrival."""

    def __init__(self) -> None:
        self.offsets: dict[str, float] = {}  # seconds ahead of UTC, by node

    def time_of(self, node: str, as_utc: float, now: float | None) -> float | None:
        """`now` is given if it was just sent. None for a clock that has not been set."""
        if as_utc < _YEAR_2000:
            return None
        if now is not None:
            offset = round((as_utc - now) / _ZONES_APART) * _ZONES_APART
            if abs(as_utc - now - offset) < _ON_TIME and abs(offset) <= _FURTHEST_ZONE:
                self.offsets[node] = offset
        return as_utc - self.offsets.get(node, _AS_SHIPPED)


def zone_named(name: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(span if offset[1] == "+" else -span)
    try:
        return ZoneInfo("UTC" if name.lower() == "utc" else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'unknown time zone {name!r}; write it like "UTC", "Europe/Berlin" or "+05:30"'
        ) from None


def known_zone(name: str) -> str:
    zone_named(name)
    return name


def rfc3339(times: Floats) -> list[str]:
    micros = np.rint(np.clip(times, *_YEARS_1_TO_9999) * 1e6).astype(np.int64)
    text = np.datetime_as_string(micros.view("datetime64[us]"), timezone="UTC")
    return [each.replace(".000000Z", "Z") for each in text.tolist()]
