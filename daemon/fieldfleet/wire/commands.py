"""What an operator can tell the running daemon."""

from typing import Any

from fieldfleet.engine.events import Control, Instruction, NoGo, WindChange
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid
from fieldfleet.model.polygons import polygon_from_geojson
from fieldfleet.wire.decode import Refused, validated
from fieldfleet.wire.messages import CONTROL, WIND
from fieldfleet.wire.topics import valid_node_name

SUBSCRIPTIONS = ("control", "wind", "nogo/+")


def decode_instruction(topic: str, document: Any, time: float, grid: Grid) -> Instruction:
    """`topic` is what follows the prefix. An empty payload is the document None."""
    if topic == "control":
        message = validated(CONTROL, document)
        return Control(time, message["command"], message.get("node"))
    if topic == "wind":
        wind = None if document is None else validated(WIND, document)
        return WindChange(time, None if wind is None else (wind["east"], wind["north"]))
    name = topic.removeprefix("nogo/")
    if name == topic or not valid_node_name(name):
        raise Refused("bad_topic", "a zone's name is 1 to 128 printable characters")
    if document is None:
        return NoGo(time, name, None)
    try:
        return NoGo(time, name, polygon_from_geojson(document, grid.projection, grid.centre[0]))
    except InputError as error:
        raise Refused("invalid", str(error)) from None
