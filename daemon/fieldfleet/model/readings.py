"""Readings, and the steps that they fall in. Positions are in the area's CRS, times Unix time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Floats


def step_of(time: float, step_seconds: float) -> int:
    """Step n covers [n·step, (n + 1)·step); a time within rounding of a start belongs to it."""
    return math.floor(time / step_seconds * (1 + 2**-51))


def steps_of(time: Floats, step_seconds: float) -> NDArray[np.int64]:
    steps: Floats = np.clip(time / step_seconds * (1 + 2**-51), -2e18, 2e18)
    return np.floor(steps).astype(np.int64)


class Reading(NamedTuple):
    node: str
    time: float
    x: float
    y: float
    value: float
    variance: float | None = None
    id: str | None = None


class Readings(NamedTuple):
    """Readings as columns. A variance that was not stated is NaN."""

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
