"""The fleet's side of MQTT: it sends what nodes send, and collects what the daemon says."""

import json
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress

from paho.mqtt.client import MQTTMessage

from fieldfleet.engine.events import Status, Target
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import Projection
from fieldfleet.model.readings import Reading
from fieldfleet.service.link import Link
from fieldfleet.service.settings import MqttSettings
from fieldfleet.wire.encode import Document, dumps
from fieldfleet.wire.topics import Topics
from fieldfleet_sim.world import Orders, Traffic

# paho uses select(), which fails near 1,024 descriptors, so a larger fleet shares connections.
# A shared connection can have no will for its nodes.
MAX_CONNECTIONS = 64

_FROM_DAEMON = ("status", "step", "map", "wanted", "quantity/+/map")
_TARGET_KEYS = ("step", "pixel", "x", "y", "expires", "hold")
_OFFLINE = dumps({"online": False})


def _stated(event: Reading | Status, *left_out: str) -> Document:
    fields = event._asdict() if isinstance(event, Reading) else vars(event)
    return {k: v for k, v in fields.items() if v is not None and k not in ("node", *left_out)}


class Radio:
    def __init__(self, settings: MqttSettings, nodes: list[str]) -> None:
        self._topics, self._news = Topics(settings.prefix), threading.Condition()
        self.heard: dict[str, Document] = {}  # the daemon's latest message on each of its topics
        self._targets: dict[str, Target] = {}
        self._duties: dict[str, Document] = {}
        run = secrets.token_hex(4)
        listened = [self._topics.of(name) for name in _FROM_DAEMON]
        self._base = Link(settings, f"sim-{run}", listened, self._deliver)
        self._link_of: dict[str, Link] = {}
        self._links = [self._base]
        for index in range(min(len(nodes), MAX_CONNECTIONS)):
            sharing = nodes[index::MAX_CONNECTIONS]
            will = (
                (self._topics.node(sharing[0], "status"), _OFFLINE) if len(sharing) == 1 else None
            )
            wanted = [self._topics.node(n, leaf) for n in sharing for leaf in ("target", "duty")]
            link = Link(settings, f"sim-{run}-{index}", wanted, self._deliver, will=will)
            self._links.append(link)
            self._link_of.update(dict.fromkeys(sharing, link))

    def connect(self, timeout: float) -> str | None:
        """What is wrong, if not every connection is up in time."""
        for links in (self._links[:1], self._links[1:]):
            for link in links:
                link.start()
            for link in links:
                if not link.ready.wait(timeout):
                    return link.problem
        return None

    def close(self) -> None:
        goodbyes = [
            link.publish(self._topics.node(node, "status"), _OFFLINE, retain=True, qos=1)
            for node, link in self._link_of.items()
            if link.ready.is_set()
        ]
        with suppress(RuntimeError):  # the broker has gone, and the wills speak for us
            for goodbye in goodbyes:
                goodbye.wait_for_publish(2)
        for link in self._links:
            link.close()

    def _deliver(self, _connection: int, message: MQTTMessage) -> None:
        node, leaf = self._topics.split(message.topic)
        with self._news:
            try:
                document = json.loads(message.payload)
                if node is None:
                    self.heard[leaf] = dict(document)
                elif leaf == "duty":
                    self._duties[node] = {key: document[key] for key in ("step", "awake")}
                else:
                    self._targets[node] = _target(node, document)
            except (ValueError, KeyError, TypeError):
                self._targets.pop(node or "", None)
            self._news.notify_all()

    def wait(self, condition: Callable[[], bool], timeout: float) -> bool:
        with self._news:
            return self._news.wait_for(condition, timeout)

    def has(self, topic: str, step: int) -> bool:
        return self.heard.get(topic, {}).get("step") == step

    def orders(self) -> Orders:
        with self._news:
            awake = {node: duty["awake"] for node, duty in self._duties.items()}
            wanted = _wanted(self.heard["wanted"]) if "wanted" in self.heard else None
            return Orders(dict(self._targets), awake, wanted)

    def orders_after(self, step: int) -> tuple[int, int]:
        """How many targets and duties have come for later steps."""
        targets = sum(each.step > step for each in self._targets.values())
        return targets, sum(each["step"] > step for each in self._duties.values())

    def forget_orders(self) -> None:
        with self._news:
            self._targets.clear()

    def send(self, traffic: Traffic) -> int:
        """Returns the number of messages."""
        for status in traffic.statuses:
            topic, payload = self._topics.node(status.node, "status"), _stated(status, "dated")
            if not status.dated:
                del payload["time"]
            if status.home:
                payload["home"] = dict(zip("xy", status.home, strict=True))
            self._link_of[status.node].publish(topic, dumps(payload), retain=True, qos=1)
        messages: dict[tuple[str, float, str | None], Document] = {}
        for each in traffic.readings:
            occasion = _stated(each, "value", "quantity")
            message = messages.setdefault((each.node, each.time, each.id), occasion)
            if each.quantity:
                message.setdefault("values", {})[each.quantity] = each.value
            else:
                message["value"] = each.value
        for (node, _, _), message in messages.items():
            self._link_of[node].publish(self._topics.node(node, "reading"), dumps(message), qos=1)
        return len(traffic.statuses) + len(messages)

    def tick(self, step: int, messages: int) -> None:
        tick = dumps({"step": step, "messages": messages})
        self._base.publish(self._topics.of("tick"), tick, qos=1)


def _target(node: str, document: Document) -> Target:
    step, pixel, x, y, expires, hold = map(document.__getitem__, _TARGET_KEYS)
    waypoints = tuple((each["x"], each["y"]) for each in document["waypoints"])
    first, stops = document.get("first", 0), tuple(document.get("stops", ()))
    state = document.get("state", "active")
    return Target(node, step, pixel, x, y, expires, hold, waypoints, state, first, stops)


def _wanted(document: Document) -> tuple[Grid, set[int]]:
    (west, south, east, north), rows, cols = (document[key] for key in ("bounds", "rows", "cols"))
    size = (east - west) / cols, (north - south) / rows
    cells = Grid(west, north, *size, rows, cols, Projection(document["crs"]))
    return cells, {first + k for first, count in document["runs"] for k in range(count)}
