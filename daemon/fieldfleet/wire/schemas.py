"""JSON Schemas of the native messages, made from their models."""

from typing import Any, Literal, NotRequired

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from fieldfleet.engine.conduct import State
from fieldfleet.planning.placement import Certificate
from fieldfleet.wire.messages import (
    ControlMessage,
    ReadingMessage,
    StatusMessage,
    TickMessage,
    ValuesMessage,
    WindMessage,
)


class Place(TypedDict):
    x: float
    y: float
    lat: NotRequired[float]
    lon: NotRequired[float]


class TargetMessage(Place):
    """Follow the waypoints and take a reading at the last, before the Unix time `expires`.

    `first` and `stops` matter only to a robot whose status gives `passed`.
    """

    step: int
    pixel: int
    expires: float
    hold: bool
    waypoints: list[Place]
    first: int
    stops: list[bool]
    state: State


class DutyMessage(TypedDict):
    """Whether a fixed node should measure, from this step on."""

    step: int
    awake: bool


class Hole(Place):
    cell: int
    age: float | None


class CoverageMessage(TypedDict):
    step: int
    dense: bool
    delta: float
    window: float
    cells: int
    empty_cells: int
    smallest_delta: float | None
    alert: bool
    holes: list[Hole]


class WantedMessage(TypedDict):
    """Cells count row by row from the north-west corner; each run is a first cell and a count."""

    step: int
    crs: str
    bounds: tuple[float, float, float, float]
    rows: int
    cols: int
    runs: list[tuple[int, int]]


class LinkMessage(TypedDict):
    """The errors are on hidden readings, and on the scale of the quantity's transform."""

    guide: str
    error: float
    error_alone: float
    pairs: int


class QuantityStepMessage(TypedDict):
    step: int
    time: float
    readings: int
    mean: float | None
    mse: float | None
    claimed_rmse: float | None
    nodes: dict[str, int]
    dense: bool
    provisional: bool
    error_bar_factor: float
    faults: dict[str, str]
    suspects: list[str]
    events: int
    offsets: dict[str, float]
    targets: int
    plan: Certificate | None
    link: NotRequired[LinkMessage]


class StepMessage(QuantityStepMessage):
    """Of the first quantity."""

    quantities: NotRequired[dict[str, QuantityStepMessage]]


class Peak(Place):
    pixel: int


class FieldEventMessage(TypedDict):
    """`radius` is in metres from `place`; `bounds` holds the pixels in which it was read."""

    id: str
    kind: Literal["high", "low"]
    state: Literal["confirmed", "unconfirmed"]
    place: Peak
    peak: float
    radius: float
    bounds: tuple[float, float, float, float]
    since: float
    last_seen: float
    nodes: list[str]


class EventsMessage(TypedDict):
    step: int
    events: list[FieldEventMessage]


class DaemonStatusMessage(TypedDict):
    online: bool
    mode: NotRequired[str]
    step_seconds: NotRequired[float]
    next_step: NotRequired[int]


_BY_TOPIC: dict[str, Any] = {
    "nodes/ID/reading": ReadingMessage | ValuesMessage | list[ReadingMessage | ValuesMessage],
    "nodes/ID/status": StatusMessage,
    "nodes/ID/target": TargetMessage,
    "nodes/ID/duty": DutyMessage,
    "step": StepMessage,
    "quantity/NAME/step": QuantityStepMessage,
    "events": EventsMessage,
    "coverage": CoverageMessage,
    "wanted": WantedMessage,
    "status": DaemonStatusMessage,
    "control": ControlMessage,
    "wind": WindMessage,
    "tick": TickMessage,
}


def schemas() -> dict[str, dict[str, Any]]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {topic: dialect | TypeAdapter(kind).json_schema() for topic, kind in _BY_TOPIC.items()}
