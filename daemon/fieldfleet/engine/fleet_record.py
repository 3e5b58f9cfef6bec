"""The robots as JSON, in two forms.

One has what safety needs, in the area's CRS, and opens on any grid. The other has every field to
the last bit, so that a restart with the same grid and step goes on as if there had been none.
"""

import json
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.engine.conduct import Conduct
from fieldfleet.engine.pace import Pace
from fieldfleet.engine.passage import Passage, Route
from fieldfleet.engine.right_of_way import Precedence
from fieldfleet.engine.robot import Plan, Robot, Told
from fieldfleet.engine.roster import Node
from fieldfleet.planning.roads import Roads

_CLASSES: dict[str, Any] = {
    each.__name__: each
    for each in (Conduct, Node, Pace, Passage, Plan, Precedence, Robot, Route, Told)
}

_PLAIN = {type(None), bool, int, float, str}  # nearly every field, so they are tried first


class Fleet(NamedTuple):
    robots: dict[str, Robot]
    nodes: list[Node]  # as the helm has heard of them


def _layout(roads: Roads, step_seconds: float) -> list[Any]:
    return [*roads.grid.bounds, *roads.grid.shape, step_seconds]


class _Texts(NamedTuple):
    node: Node  # the robot's, when they were written
    safe: str
    exact: str


class FleetWriter:
    """The fleet is stored at every step and route, so what cannot have changed is written once."""

    def __init__(self) -> None:
        self._offline: dict[str, _Texts] = {}
        self._nodes: dict[str, tuple[Node, str]] = {}

    def text(self, fleet: Fleet, roads: Roads, step_seconds: float) -> str:
        robots = {name: self._of_robot(each, roads) for name, each in fleet.robots.items()}
        self._offline = {name: robots[name] for name, e in fleet.robots.items() if _is_let_be(e)}
        self._nodes = {node.name: (node, self._of_node(node)) for node in fleet.nodes}
        exact = _object(
            layout=json.dumps(_layout(roads, step_seconds)),
            robots=_list(each.exact for each in robots.values()),
            nodes=_list(text for _, text in self._nodes.values()),
        )
        safe = _object(**{name: each.safe for name, each in robots.items()})
        return _object(crs=json.dumps(roads.grid.projection.name), robots=safe, exact=exact)

    def _of_robot(self, robot: Robot, roads: Roads) -> _Texts:
        known = self._offline.get(robot.node.name)
        if known is not None and known.node is robot.node:
            return known
        return _Texts(robot.node, json.dumps(robot.saved(roads.grid)), json.dumps(_spelt(robot)))

    def _of_node(self, node: Node) -> str:
        earlier, text = self._nodes.get(node.name, (None, ""))
        return text if earlier is node else json.dumps(_spelt(node))


def _is_let_be(robot: Robot) -> bool:
    """Nothing changes it then but a report, which gives it a new node."""
    return not robot.node.online and robot.told is None


def _object(**texts: str) -> str:
    return "{" + ", ".join(f"{json.dumps(key)}: {text}" for key, text in texts.items()) + "}"


def _list(texts: Iterable[str]) -> str:
    return "[" + ", ".join(texts) + "]"


def restored_fleet(
    saved: Mapping[str, Any],
    nodes: Mapping[str, Node],
    roads: Roads,
    step_seconds: float,
    arrival: float,
) -> Fleet:
    """`nodes` are the latest that is known of them otherwise."""
    if saved["crs"] != roads.grid.projection.name:
        return Fleet({}, [])
    # A release with other fields still has the first form.
    with suppress(KeyError, TypeError):
        if (exact := saved["exact"])["layout"] == _layout(roads, step_seconds):
            robots = {each.node.name: each for each in _read(exact["robots"], roads)}
            return Fleet(robots, _read(exact["nodes"], roads))
    robots = {}
    for name, record in saved["robots"].items():
        if (node := nodes.get(name)) is None:
            continue
        x, y = record["places"][1]
        then = replace(node, x=x, y=y, located=record["located"], passed=record["passed"])
        then = replace(then, read=min(node.read, then.located))
        robot = robots[name] = Robot.restored(then, record, roads.grid)
        # So that it hears of an instruction before the first step.
        robot.told = Told("active", hold=False)
        if node.located > then.located:
            robot.hear(node, roads, step_seconds, arrival)
    return Fleet(robots, [each.node for each in robots.values()])


def _spelt(thing: Any) -> Any:
    """Each object has one key, which says what it is."""
    if type(thing) in _PLAIN:
        return thing
    if isinstance(thing, np.ndarray):
        return {"array": [thing.dtype.name, thing.shape, thing.ravel().tolist()]}
    if isinstance(thing, Roads):
        return {"roads": thing.waters.identity}
    if is_dataclass(thing) or isinstance(thing, Told):
        fields = thing._asdict() if isinstance(thing, Told) else vars(thing)
        return {type(thing).__name__: {name: _spelt(each) for name, each in fields.items()}}
    if isinstance(thing, deque):
        return {"deque": [thing.maxlen, _spelt(list(thing))]}
    if isinstance(thing, tuple):
        return {"tuple": _spelt(list(thing))}
    if isinstance(thing, list):
        return list(map(_spelt, thing))
    return thing.item() if isinstance(thing, np.generic) else thing


def _read(spelt: Any, roads: Roads) -> Any:
    if isinstance(spelt, list):
        return [_read(each, roads) for each in spelt]
    if not isinstance(spelt, dict):
        return spelt
    ((kind, content),) = spelt.items()
    if kind == "array":
        return np.array(content[2], content[0]).reshape(content[1])
    if kind == "roads":
        return roads if content == roads.waters.identity else None
    if kind == "deque":
        return deque(_read(content[1], roads), content[0])
    if kind == "tuple":
        return tuple(_read(content, roads))
    return _CLASSES[kind](**{name: _read(each, roads) for name, each in content.items()})
