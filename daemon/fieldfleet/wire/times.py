"""Time zones by name, and times as text."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from fieldfleet.arrays import Floats

_YEARS_1_TO_9999 = (-62135596800, 253402300799)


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
