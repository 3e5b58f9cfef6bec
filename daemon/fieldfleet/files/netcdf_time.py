"""The time axis of a CF NetCDF file, as Unix times and as steps."""

import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.model.readings import start_of, steps_of
from fieldfleet.section import MONTH, SECONDS, whole_months

_DAY = SECONDS["day"]
_UNEVEN_SHARE = 0.12  # of a step; February is a tenth shorter than January
_MONTHS_MISS_BY = 3 * _DAY  # the most by which some calendar months differ from as many mean ones
_UNIX = "seconds since 1970-01-01"
_UNITS = SECONDS | {"msec": 1e-3, "microsecond": 1e-6, "usec": 1e-6, "us": 1e-6, "mon": MONTH}
_UNITS |= {
    "nanosecond": 1e-9,
    "nsec": 1e-9,
    "ns": 1e-9,
    "yr": 12 * MONTH,
    "common_year": 365 * _DAY,
}
_SINCE = re.compile(r"\s*(.+?)\s+(?:since|after|from|ref|@)\s*(.*)", re.IGNORECASE)
_ORIGIN = re.compile(
    r"(-?\d{1,4}?)(?:[-/]|(?=\d{4}(?!\d)))(\d\d?)(?:[-/]?(\d\d?))?"
    r"(?:[T _]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([+-]?)(\d\d?)(?::?(\d\d))?)?\s*",
    re.IGNORECASE,
)
_LONGEST = 3e11  # seconds, or nearly ten thousand years
_DATES_AS_NUMBERS = "day as %y%m%d"  # as CDO writes them
TIMELESS_STEP = 60.0  # seconds, of a single frame
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


class _Origin(NamedTuple):
    date: str  # as cftime reads it
    later_by: float  # seconds: a fraction, less its zone's offset


def _seconds_in(unit: str) -> float | None:
    unit = unit.strip().lower()
    return _UNITS.get(unit) or _UNITS.get(unit.removesuffix("s"))


def _origin(text: str) -> _Origin | None:
    if re.fullmatch(r"\d{1,4}", text.strip()):
        text = f"{text.strip()}-1-1"
    if (found := _ORIGIN.fullmatch(text.strip())) is None:
        return None
    year, month, day, hour, minute, second, sign, zone_hours, zone_minutes = found.groups()
    offset = 3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)
    date = f"{int(year):04d}-{int(month):02d}-{int(day or 1):02d}"
    clock = f"{int(hour or 0):02d}:{int(minute or 0):02d}:00"
    return _Origin(f"{date} {clock}", float(second or 0) - (-offset if sign == "-" else offset))


def _unit_and_origin(time: Any) -> tuple[float | None, _Origin | None]:
    """The seconds in a unit. With none in its units, the origin may be in its long name."""
    units = str(time.attrs.get("units", ""))
    if found := _SINCE.fullmatch(units):
        origin = _origin(found[2])
        return _seconds_in(found[1]) if origin else None, origin
    stated = " ".join(str(time.attrs.get(key, "")) for key in ("long_name", "time_origin"))
    found = re.search(
        r"(?<!\d)(?:19|20)\d\d-?[01]\d-?[0-3]\d(?:[T ]?\d\d(?::?\d\d){0,2})?(?!\d)", stated
    )
    compact = found and re.sub(r"^(\d{8})(?=\d)", r"\1 ", found[0])
    return _seconds_in(units), _origin(compact) if compact else None


def _is_spelt(time: Any) -> bool:
    units = str(time.attrs.get("units", "")).lower()
    return time.dtype.kind in "SUO" or units.startswith(_DATES_AS_NUMBERS)


def has_origin(time: Any) -> bool:
    return _is_spelt(time) or None not in _unit_and_origin(time)


def counted_since(counts: Floats, units: str) -> Floats | None:
    """For units like "hours since 2024-01-01"; None for any others."""
    found = _SINCE.fullmatch(units)
    unit, origin = (_seconds_in(found[1]), _origin(found[2])) if found else (None, None)
    if unit is None or origin is None:
        return None
    known, times = np.abs(counts * unit) < _LONGEST, np.full(len(counts), np.nan)
    try:
        times[known] = _since(counts[known] * unit, unit, origin, "standard")
    except ValueError:
        return None
    return times


def _spelt_times(time: Any) -> Floats:
    """WRF's "2024-05-14_06:00:00", other ISO texts, or numbers like 20240514.25."""
    import pandas

    cells, fractions = np.atleast_1d(time.values).tolist(), np.zeros(time.size)
    if time.dtype.kind in "fiu":
        days, fractions = np.divmod(np.array(cells, float), 1)
        cells = [f"{each:.0f}" for each in days]
    texts = [
        (each.decode() if isinstance(each, bytes) else each).replace("_", "T") for each in cells
    ]
    moments = pandas.to_datetime(texts, format="ISO8601", utc=True) - pandas.Timestamp(0, tz="UTC")
    return np.asarray(moments.total_seconds() + np.round(fractions * _DAY), float)


def unix_times(time: Any) -> Floats:
    """The frames' times. A model calendar's dates become the real dates of the same name."""
    unit, origin = _unit_and_origin(time)
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    times = np.array([np.nan])
    with suppress(ValueError, OverflowError, TypeError, AttributeError):
        if _is_spelt(time):
            times = _spelt_times(time)
        elif unit is not None and origin is not None:
            seconds = np.atleast_1d(np.asarray(time, float)) * unit
            if (np.abs(seconds) < _LONGEST).all():
                times = _since(seconds, unit, origin, calendar)
    if not np.isfinite(times).all():
        raise _unreadable(time)
    return times


def _unreadable(time: Any) -> InputError:
    return InputError(
        f"'{time.name}' cannot be read as dates (its units are '{time.attrs.get('units', '')}'); "
        'give it a value for each frame, and units like "hours since 2024-01-01"'
    )


def frame_steps(time: Any) -> tuple[int, float]:
    """The first frame's step, and the step's length. With no origin, they count from 1970."""
    unit, dated = _unit_and_origin(time)[0], has_origin(time)
    if not dated and unit is None:
        if time.size > 1:
            raise _unreadable(time)
        return 0, TIMELESS_STEP
    # A model calendar's frames are evenly spaced in its own days, and not in the real ones.
    seconds = (
        unix_times(time)
        if _is_spelt(time)
        else np.atleast_1d(np.asarray(time, float)) * (unit or 1)
    )
    gaps = np.diff(seconds)
    step = float(np.median(gaps)) if len(gaps) else max(unit or 0, TIMELESS_STEP)
    uneven = np.flatnonzero(~(np.abs(gaps - step) <= _UNEVEN_SHARE * step) | (gaps <= 0))
    if len(uneven):
        raise InputError(
            f"time is not evenly spaced and rising between frames {uneven[0]} and {uneven[0] + 1}; "
            "sort it, and fill gaps with empty frames"
        )
    if calendar := _calendar_steps(time, step):
        return calendar
    if abs(step - MONTH) < _MONTHS_MISS_BY and len(np.unique(gaps)) > 1:
        step = MONTH  # months with no origin, or stamped now before the first and now after it
    step = max(round(step, 3), 1e-3) if step < 60 else float(round(step))
    first = unix_times(time)[0] if dated else seconds[0]
    if not abs(first) < _LONGEST:
        raise _unreadable(time)
    return int(np.floor(first / step + 1e-6)), step


def _calendar_steps(time: Any, gap: float) -> tuple[int, float] | None:
    """As `frame_steps`, if there is just one frame in each month, quarter, year or the like."""
    step = round(gap / MONTH) * MONTH
    # A year of the 360-day calendar is five days short.
    if not step or abs(gap - step) > max(_MONTHS_MISS_BY, 0.02 * step):
        return None
    try:
        steps = steps_of(unix_times(time), step)
    except InputError:
        return None
    return (int(steps[0]), step) if (np.diff(steps) == 1).all() else None


def _since(seconds: Floats, unit: float, origin: _Origin, calendar: str) -> Floats:
    import cftime

    units = f"seconds since {origin.date}"
    with warnings.catch_warnings(action="ignore"):  # of a year zero, which old files count from
        start = cftime.num2date(0, units, calendar)
        if whole_months(unit):
            # CF defines these as mean months, but those who write them count calendar months.
            months = np.round(_months_since_1970(start) + seconds / MONTH, 6)
            return np.array([start_of(month, MONTH) for month in months])
        if calendar in _REAL_CALENDARS:
            return seconds + origin.later_by + float(cftime.date2num(start, _UNIX, calendar))
        dates = cftime.num2date(seconds + origin.later_by, units, calendar)
    return np.array([_real_time(date) for date in dates])


def _months_since_1970(date: Any) -> float:
    return float(12 * (date.year - 1970) + date.month - 1 + _into_month(date) / _month_length(date))


def _into_month(date: Any) -> float:
    return float((date.day - 1) * _DAY + date.hour * 3600 + date.minute * 60 + date.second)


def _month_length(date: Any) -> float:
    return float(date.daysinmonth * _DAY)


def _real_time(date: Any) -> float:
    """A month that is longer than the real one, as a February of 30 days is, is squeezed in."""
    month = 12 * (date.year - 1970) + date.month - 1
    start, end = start_of(month, MONTH), start_of(month + 1, MONTH)
    return start + _into_month(date) * min((end - start) / _month_length(date), 1.0)
