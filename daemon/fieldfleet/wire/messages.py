"""The shapes of the messages that the daemon receives.

They are strict, so that `true` is no number. A key that they do not know is ignored, and null
counts as absent. A reading is a TypedDict because that validates several times faster.
"""

from typing import Annotated, Literal, NotRequired

from pydantic import ConfigDict, Field, TypeAdapter, with_config
from typing_extensions import TypedDict

from fieldfleet.engine.events import Command, Kind

STRICT = ConfigDict(strict=True, allow_inf_nan=False)

# Squares and sums of numbers this size stay far from overflow.
LARGEST = 1e15

_DECIMAL = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"

Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Amount = Annotated[float, Field(ge=0, le=LARGEST)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=360)]
Censored = Annotated[str, Field(max_length=40, pattern=f"^ *([<>]=?|[≤≥]) *{_DECIMAL} *$")]
Short = Annotated[str, Field(max_length=128)]
Value = Annotated[Number | Censored, Field(union_mode="left_to_right")]


@with_config(STRICT)
class Position(TypedDict, total=False):
    x: Number | None
    y: Number | None
    lat: Latitude | None
    lon: Longitude | None


@with_config(STRICT)
class _Occasion(Position):
    time: NotRequired[Number | Short | None]
    id: NotRequired[Short | Annotated[int, Field(ge=-(2**64), le=2**64)] | None]


@with_config(STRICT)
class ReadingMessage(_Occasion):
    """One reading, at x and y or at lat and lon. Its value may be text such as "<0.5"."""

    value: Value
    variance: NotRequired[Amount | None]


@with_config(STRICT)
class ValuesMessage(_Occasion):
    """Readings of several quantities at once, by name. One that is null was not read."""

    values: dict[str, Value | None]
    variances: NotRequired[dict[str, Amount | None] | None]


@with_config(STRICT)
class StatusMessage(Position, total=False):
    """A node's state. What is left out stays as it was."""

    online: bool
    kind: Kind | None
    speed: Amount | None
    battery: Annotated[float, Field(ge=0, le=1)] | None
    noise_std: Amount | None
    range: Amount | None
    home: Position | None
    passed: Annotated[int, Field(ge=0, le=2**53)] | None
    time: Number | Short | None
    quantities: Annotated[list[Short], Field(max_length=100)] | None


@with_config(STRICT | ConfigDict(extra="forbid"))
class ControlMessage(TypedDict):
    """For one node, or without `node` for all robots. A misspelt key must not pause them all."""

    command: Literal[Command, "good", "bad", "auto"]
    node: NotRequired[Annotated[str, Field(min_length=1, max_length=128)] | None]
    quantity: NotRequired[Short | None]


@with_config(STRICT)
class WindMessage(TypedDict):
    """Wind or current over the whole area, in m/s."""

    east: Annotated[float, Field(ge=-1e4, le=1e4)]
    north: Annotated[float, Field(ge=-1e4, le=1e4)]


@with_config(STRICT)
class TickMessage(TypedDict):
    """In lockstep: close this step, once that many messages have come since the last tick."""

    step: Annotated[int, Field(ge=0, le=2**53)]
    messages: NotRequired[Annotated[int, Field(ge=0)]]


READING = TypeAdapter(ReadingMessage)
READINGS = TypeAdapter(list[ReadingMessage])
STATUS = TypeAdapter(StatusMessage)
TICK = TypeAdapter(TickMessage)
CONTROL = TypeAdapter(ControlMessage)
WIND = TypeAdapter(WindMessage)
