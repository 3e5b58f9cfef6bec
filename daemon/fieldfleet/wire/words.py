"""Times, lengths, numbers and places as people read them."""

import math
from collections.abc import Sequence

import numpy as np

from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import start_of
from fieldfleet.wire.times import rfc3339

_DAY = 86400.0
_UNITS = (("year", 365.25 * _DAY), ("month", 30.44 * _DAY), ("day", _DAY), ("hour", 3600.0))
_UNITS_BELOW = (("minute", 60.0), ("second", 1.0))
_UNBROKEN = 0.95  # of a period
_COUNTED_WITHIN = 365 * _DAY  # of zero: times of a simulator or a laboratory, and no dates


def number(value: float, resolution: float | None = None) -> str:
    """With enough decimals to tell apart values that differ by `resolution`."""
    resolution = resolution or abs(value) / 100 or 1.0
    decimals = int(np.clip(-math.floor(math.log10(resolution)), 0, 9))
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")


def rough(value: float) -> str:
    """To two figures."""
    return number(float(f"{value:.2g}"), abs(value) / 10)


def duration(seconds: float) -> str:
    units = (*_UNITS, *_UNITS_BELOW)
    name, size = next((each for each in units if seconds >= 0.99 * each[1]), units[-1])
    count = f"{float(f'{seconds / size:.2g}'):g}"
    return f"{count} {name}" if count == "1" else f"{count} {name}s"


def length(metres: float) -> str:
    value, unit = (metres / 1000, "km") if metres >= 995 else (metres, "m")
    return f"{float(f'{value:.2g}'):,g} {unit}"


def are_dates(last_time: float, step_seconds: float) -> bool:
    return abs(last_time) > _COUNTED_WITHIN or step_seconds >= _DAY


def moment(time: float, step_seconds: float) -> str:
    """As finely as the step calls for."""
    if not are_dates(time, step_seconds):
        return f"{time:,.10g} s"
    date, _, clock = rfc3339(np.array([time]))[0].partition("T")
    if step_seconds >= _DAY and clock.startswith("00:00:00"):
        return date
    return f"{date} {clock[: 5 if step_seconds % 60 == 0 else 8]} UTC"


def period(first: int, last: int, step_seconds: float) -> str:
    """Of those steps, from the start of the first to the end of the last."""
    start, end = (moment(start_of(step, step_seconds), step_seconds) for step in (first, last + 1))
    return f"{start.removesuffix(' UTC')} to {end}"


def surveyed(steps: Sequence[int], step_seconds: float) -> str | None:
    """How much of their period the steps cover, if there are gaps between them."""
    if len(steps) >= _UNBROKEN * (steps[-1] - steps[0] + 1):
        return None
    return f"the {duration(len(steps) * step_seconds)} that were surveyed"


def place(grid: Grid, site: int) -> str:
    """Latitude and longitude on Earth, to a tenth of a pixel."""
    x, y = map(float, grid.centres(grid.pixel_of_site[site]))
    fine = min(grid.spacing) / 10
    if not grid.projection.on_earth:
        return f"x {number(x, fine)}, y {number(y, fine)}"
    lon, lat = map(float, grid.projection.to_lonlat(x, y))
    return f"{degrees(lat, 'NS', fine / 1e5)}, {degrees(lon, 'EW', fine / 1e5)}"


def degrees(angle: float, sides: str, resolution: float) -> str:
    angle = math.remainder(angle, 360)
    return f"{number(abs(angle), resolution)}° {sides[angle < 0]}"
