"""What an operator can tell the running daemon."""

from typing import Any, cast

from fieldfleet.engine.events import Command, Control, Instruction, NoGo, Ruling, WindChange
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid
from fieldfleet.model.polygons import polygon_from_geojson, polygons_in, require_plain
from fieldfleet.wire.decode import Refused, validated
from fieldfleet.wire.messages import CONTROL, WIND
from fieldfleet.wire.settings import LimitSettings
from fieldfleet.wire.topics import valid_node_name

SUBSCRIPTIONS = ("control", "wind", "nogo/+")
_RULINGS = {"good": True, "bad": False, "auto": None}


def kind_of(instruction: Instruction, topic: str) -> str:
    """Of two instructions of one kind, the later replaces the earlier."""
    if isinstance(instruction, Control):
        return f"control/{instruction.node or ''}"
    if isinstance(instruction, Ruling):
        probe = "" if instruction.quantity is None else f"/{instruction.quantity}"
        return f"ruling/{instruction.node}{probe}"
    return topic


def topic_of(kind: str) -> str:
    return "control" if kind.startswith(("control/", "ruling/")) else kind


def decode_instruction(
    topic: str, document: Any, time: float, grid: Grid, limits: LimitSettings | None = None
) -> Instruction:
    """`topic` is what follows the prefix. An empty payload is the document None.

    With no `limits`, a zone is taken whatever that costs, as one that was stored must be.
    """
    if topic == "control":
        message = validated(CONTROL, document)
        command, node = message["command"], message.get("node")
        if command not in _RULINGS:
            if message.get("quantity") is not None:
                raise Refused("invalid", f"quantity: '{command}' is for a whole robot")
            return Control(time, cast(Command, command), node)
        if node is None:
            raise Refused("invalid", f"node: '{command}' needs the name of a node")
        return Ruling(time, node, _RULINGS[command], message.get("quantity"))
    if topic == "wind":
        wind = None if document is None else validated(WIND, document)
        return WindChange(time, None if wind is None else (wind["east"], wind["north"]))
    name = topic.removeprefix("nogo/")
    if name == topic or not valid_node_name(name):
        raise Refused(
            "bad_topic", "a zone's name is 1 to 128 printable characters, without /, + or #"
        )
    if document is None:
        return NoGo(time, name, None)
    try:
        if limits is not None:
            require_plain(polygons_in(document), limits.zone_corners)
        return NoGo(time, name, polygon_from_geojson(document, grid.projection, grid.centre[0]))
    except InputError as error:
        raise Refused("invalid", str(error)) from None
