"""What goes into a step and what comes out. Positions are in the area's CRS, times in Unix time."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel

Kind = Literal["robot", "incidental", "fixed"]
Command = Literal["pause", "resume", "recall"]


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
    passed: int | None = None  # the number of the last waypoint that it has reached
    dated: bool = False  # the node gave the time, so an older status can be told from a newer
    quantities: tuple[str, ...] | None = None  # that it has probes for


@dataclass(frozen=True)
class Control:
    time: float
    command: Command
    node: str | None = None  # None is every robot


@dataclass(frozen=True)
class Ruling:
    """An operator's word on a sensor. It applies from the step that it came in."""

    time: float
    node: str
    good: bool | None  # None leaves it to the checks again
    quantity: str | None = None  # None is every probe of the node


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


@dataclass(frozen=True)
class ModelChange:
    """Applies at the end of the step that it came in."""

    time: float
    model: FieldModel
    quantity: str = ""  # the first, if it is not named


Change: TypeAlias = WindChange | ModelChange | Ruling
Instruction: TypeAlias = Control | NoGo | Change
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
    first: int = 0  # the number of the first waypoint
    stops: tuple[bool, ...] = ()  # at which waypoints to take a reading
