"""One order: the nodes that have been released, which cannot be taken back, and how to add more.

A vehicle may stop only at a node, so legs are cut into short pieces and two are released at a time.
"""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from fieldfleet.bridges.orders import Waypoint
from fieldfleet.bridges.track import Point
from fieldfleet.bridges.vda5050.messages import OURS, State
from fieldfleet.wire.encode import Document

_BASE, _HORIZON = 2, 8  # nodes


class Node(NamedTuple):
    sequence: int
    point: Point  # on the vehicle's map
    leads_to: Waypoint | None  # None for the place from which the order starts
    is_waypoint: bool = False


@dataclass(frozen=True)
class Layout:
    to_map: Callable[[Point], Point]
    piece: float  # metres, at most, between nodes
    deviation: float  # metres within which a node is reached
    speed: float | None


class Order:
    def __init__(self, start: Point, map_id: str, layout: Layout) -> None:
        self.id, self.update = OURS + secrets.token_hex(6), -1
        self._map_id, self._layout = map_id, layout
        self._end = Node(0, start, None)  # of the base
        self._ahead: list[Node] = []  # released, and not yet passed

    @property
    def finished(self) -> bool:
        return not self._ahead

    def is_taken(self, state: State) -> bool:
        return state.order_id == self.id and state.order_update_id >= self.update

    def passed_in(self, state: State) -> list[Waypoint]:
        """Those that it has reached since the last call."""
        if state.last_node_id != self._name(state.last_node_sequence_id):
            return []  # it still names a node of an earlier order
        passed = [each for each in self._ahead if each.sequence <= state.last_node_sequence_id]
        del self._ahead[: len(passed)]
        return [each.leads_to for each in passed if each.leads_to and each.is_waypoint]

    def suits(self, route: Sequence[Waypoint]) -> bool:
        """Whether what is released is the beginning of this route."""
        promised = [e.leads_to for e in self._ahead if e.is_waypoint or e is self._ahead[-1]]
        return list(route[: len(promised)]) == promised

    def extended(self, route: Sequence[Waypoint], deviation_key: str) -> Document | None:
        """The next update for a route that it `suits`, if the base is short and can be longer."""
        wanted = _BASE - len(self._ahead)
        rest = route[sum(each.is_waypoint for each in self._ahead) :]
        if wanted <= 0 or not rest:
            return None
        nodes = [self._end, *islice(self._beyond(rest), wanted + _HORIZON)]
        self._ahead += nodes[1 : wanted + 1]
        self._end, self.update = self._ahead[-1], self.update + 1
        return {
            "orderId": self.id,
            "orderUpdateId": self.update,
            "nodes": [self._node(each, deviation_key) for each in nodes],
            "edges": [self._edge(*ends) for ends in pairwise(nodes)],
        }

    def _beyond(self, route: Sequence[Waypoint]) -> Iterator[Node]:
        sequence, (x, y) = self._end.sequence, self._end.point
        for waypoint in route:
            goal = self._layout.to_map(waypoint[:2])
            pieces = max(math.ceil(math.dist((x, y), goal) / self._layout.piece), 1)
            for index in range(1, pieces + 1):
                sequence, share = sequence + 2, index / pieces
                point = x + share * (goal[0] - x), y + share * (goal[1] - y)
                yield Node(sequence, point, waypoint, index == pieces)
            x, y = goal

    def _name(self, sequence: int) -> str:
        return f"{self.id}-{sequence}"

    def _node(self, node: Node, deviation_key: str) -> Document:
        x, y = node.point
        position = {"x": x, "y": y, "mapId": self._map_id, deviation_key: self._layout.deviation}
        return {
            "nodeId": self._name(node.sequence),
            "sequenceId": node.sequence,
            "released": node.sequence <= self._end.sequence,
            "nodePosition": position,
            "actions": [],
        }

    def _edge(self, start: Node, end: Node) -> Document:
        speed = self._layout.speed
        return {
            "edgeId": self._name(start.sequence + 1),
            "sequenceId": start.sequence + 1,
            "released": end.sequence <= self._end.sequence,
            "startNodeId": self._name(start.sequence),
            "endNodeId": self._name(end.sequence),
            "actions": [],
            **({} if speed is None else {"maxSpeed": speed}),
        }
