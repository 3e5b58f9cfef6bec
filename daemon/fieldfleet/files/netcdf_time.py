"""The time axis of a CF NetCDF file, as Unix times and as steps."""

from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.model.readings import start_of, steps_of
from fieldfleet.section import MONTH, SECONDS, whole_months

_DAY = SECONDS["day"]
_UNEVEN_SHARE = 0.12  # of a step; February is a tenth shorter than January
_MONTHS_MISS_BY = 3 * _DAY  # the most by which some calendar months differ from as many mean ones
_UNIX = "seconds since 1970-01-01"
_UNIT_NAMES = {"hrs": "hours", "mins": "minutes", "secs": "seconds", "yr": "years", "yrs": "years"}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def unix_times(time: Any) -> Floats:
    """The frames' times. A model calendar's dates become the real dates of the same name."""
    unit, since = _unit_and_origin(time)
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    try:
        if unit in SECONDS and since:
            times = _since(np.asarray(time, float) * SECONDS[unit], unit, since, calendar)
            if np.isfinite(times).all():
                return times
    except (ValueError, OverflowError, TypeError):
        pass
    raise InputError(
        f"'{time.name}' cannot be read as dates (its units are '{time.attrs.get('units', '')}'); "
        'give it a value for each frame, and units like "hours since 2024-01-01"'
    )


def frame_steps(time: Any) -> tuple[int, float]:
    """The first frame's step, and the step's length."""
    unit, since = _unit_and_origin(time)
    seconds = np.asarray(time, float) * SECONDS.get(unit, 1.0)
    gaps = np.diff(seconds)
    step = float(np.median(gaps)) if len(gaps) else SECONDS.get(unit, 1.0)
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
    step = round(step, 3) if step < 60 else float(round(step))
    return int(np.floor((seconds[0] + _epoch(since)) / step + 1e-6)), step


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


def _unit_and_origin(time: Any) -> tuple[str, str]:
    unit, _, since = str(time.attrs.get("units", "")).strip().lower().partition(" since ")
    return _UNIT_NAMES.get(unit.strip(), unit.strip()), since


def _since(seconds: Floats, unit: str, since: str, calendar: str) -> Floats:
    import cftime

    units = f"seconds since {since.upper()}"
    origin = cftime.num2date(0, units, calendar)
    if whole_months(SECONDS[unit]):
        # CF defines these as mean months, but those who write them count calendar months.
        months = np.round(_months_since_1970(origin) + seconds / MONTH, 6)
        return np.array([start_of(month, MONTH) for month in months])
    if calendar in _REAL_CALENDARS:
        return seconds + float(cftime.date2num(origin, _UNIX, calendar))
    dates = cftime.num2date(seconds, units, calendar)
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


def _epoch(since: str) -> float:
    import cftime

    try:
        date = cftime.num2date(0, f"seconds since {since.upper()}", "standard")
        return float(cftime.date2num(date, _UNIX, "standard"))
    except ValueError:
        return 0.0
