"""Readings, and the steps that they fall in. Positions are in the area's CRS, times Unix time.

Step n covers [n·step, (n + 1)·step), unless the step is a whole number of mean months. Then it is
that many calendar months, counted from January 1970, so that quarters and years start in January.
Such a step is dated by its first midnight in UTC (`start_of`), but takes readings from the moment
at which that date begins anywhere on Earth (`opening_of`). A stamp at local midnight on the first
thus falls in the month that it names, with summer time or without.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Floats
from fieldfleet.section import whole_months

_EARLIEST_ZONE_SECONDS = 14 * 3600.0  # UTC+14
_FARTHEST_SECONDS = 1e15  # a wild time must not overflow NumPy's dates

# In place of a variance: the true value is anywhere above the one read, or anywhere below it.
AT_LEAST, AT_MOST = math.inf, -math.inf
CENSORED = {">": AT_LEAST, "≥": AT_LEAST, "<": AT_MOST, "≤": AT_MOST}


def is_censored(variance: Floats) -> Bools:
    return np.isinf(variance)


def split_censored(text: str) -> tuple[str, float | None]:
    """From "<0.5" or ">= 9", the number's text and `AT_MOST` or `AT_LEAST`."""
    text = text.strip()
    if text[:1] not in CENSORED:
        return text, None
    return text[1:].removeprefix("=").strip(), CENSORED[text[0]]


def spell_censored(value: float, variance: float | None) -> float | str:
    """The value as it was written: text if it is censored, else the number."""
    if variance not in (AT_LEAST, AT_MOST):
        return value
    return f"{'>' if variance == AT_LEAST else '<'}{float(value)!r}"


def step_of(time: float, step_seconds: float) -> int:
    """The step that takes a reading. A time within rounding of its opening belongs to it."""
    if whole_months(step_seconds):
        return int(steps_of(np.array([time], float), step_seconds)[0])
    return math.floor(time / step_seconds * (1 + 2**-51))


def steps_of(time: Floats, step_seconds: float) -> NDArray[np.int64]:
    if months := whole_months(step_seconds):
        local = np.clip(time + _EARLIEST_ZONE_SECONDS, -_FARTHEST_SECONDS, _FARTHEST_SECONDS)
        dates = np.floor(local).astype(np.int64).astype("datetime64[s]")
        month: NDArray[np.int64] = dates.astype("datetime64[M]").astype(np.int64)
        return month // months
    steps: Floats = np.clip(time / step_seconds * (1 + 2**-51), -2e18, 2e18)
    return np.floor(steps).astype(np.int64)


def start_of(step: float, step_seconds: float) -> float:
    """The time by which a step is dated. A fraction goes that far towards the next step."""
    months = whole_months(step_seconds)
    if not months:
        return step * step_seconds
    whole = math.floor(step)
    start, end = _month_start(whole * months), _month_start((whole + 1) * months)
    return start + (step - whole) * (end - start)


def opening_of(step: int, step_seconds: float) -> float:
    """The earliest time that falls in a step: its start, or 14 hours before a calendar month's."""
    if whole_months(step_seconds):
        return start_of(step, step_seconds) - _EARLIEST_ZONE_SECONDS
    return start_of(step, step_seconds)


def length_of(step: int, step_seconds: float) -> float:
    """In seconds. Only calendar months differ from step to step."""
    if whole_months(step_seconds):
        return start_of(step + 1, step_seconds) - start_of(step, step_seconds)
    return step_seconds


def _month_start(month: int) -> float:
    return float(np.datetime64(month, "M").astype("datetime64[s]").astype(np.int64))


class Reading(NamedTuple):
    node: str
    time: float
    x: float
    y: float
    value: float
    variance: float | None = None
    id: str | None = None
    quantity: str = ""  # the first, if it is not named


class Readings(NamedTuple):
    """Readings as columns. A variance that was not stated is NaN; see also `AT_MOST`."""

    node: NDArray[np.object_]
    time: Floats
    x: Floats
    y: Floats
    value: Floats
    variance: Floats

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> "Readings":
        columns = list(zip(*readings, strict=True)) or [()] * len(cls._fields)
        numbers = (np.array(column, float) for column in columns[1:6])
        return cls(np.array(columns[0], object), *numbers)

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else cls.of([])

    def where(self, chosen: NDArray[np.bool_ | np.int64]) -> "Readings":
        return Readings._make(column[chosen] for column in self)

    def as_points(self) -> "Readings":
        """With a censored value at its limit, or at half of a positive detection limit."""
        halved = (self.variance == AT_MOST) & (self.value > 0)
        return self._replace(
            value=np.where(halved, self.value / 2, self.value),
            variance=np.where(is_censored(self.variance), np.nan, self.variance),
        )
