"""What goes into a step and what comes out. Positions are in the area's CRS, times in Unix time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Floats
from fieldfleet.model.dynamics import Wind

Kind = Literal["robot", "incidental", "fixed"]
Command = Literal["pause", "resume", "recall"]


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


@dataclass(frozen=True)
class Status:
    """What a node says of itself. What it leaves out stays as it was."""

    node: str
    time: float
    online: bool = True
    kind: Kind | None = None
    x: float | None = None
    y: float | None = None
    speed: float | None = None
    battery: float | None = None
    noise_std: float | None = None
    range: float | None = None  # metres on a full battery
    home: tuple[float, float] | None = None


@dataclass(frozen=True)
class Control:
    time: float
    command: Command
    node: str | None = None  # None is every robot


@dataclass(frozen=True)
class WindChange:
    """Applies from the move into the step after the one it came in."""

    time: float
    wind: Wind | None  # None goes back to the model's


@dataclass(frozen=True)
class NoGo:
    time: float
    name: str
    polygon: Any  # shapely; None lifts the zone


Instruction: TypeAlias = Control | WindChange | NoGo
Event: TypeAlias = Status | Instruction


@dataclass(frozen=True)
class Target:
    node: str
    step: int  # in which to take the reading
    pixel: int
    x: float
    y: float
    expires: float
    hold: bool = False  # stay, and take no reading
    waypoints: tuple[tuple[float, float], ...] = ()  # the last is x, y
    state: str = "active"
