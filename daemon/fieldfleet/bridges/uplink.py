"""A bridge's connection to the daemon: targets in, status and readings out."""

import json
import math
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from paho.mqtt.client import MQTTMessage, MQTTMessageInfo

from fieldfleet.bridges.loop import Loop
from fieldfleet.bridges.orders import Orders
from fieldfleet.bridges.outbox import Outbox
from fieldfleet.errors import InputError
from fieldfleet.service.link import Link
from fieldfleet.service.logs import log
from fieldfleet.service.settings import MqttSettings
from fieldfleet.wire.encode import Document, dumps
from fieldfleet.wire.topics import Topics, valid_node_name

OFFLINE: Document = {"online": False}

_IN_FLIGHT = 200  # readings
_STATUS_EVERY = 1.0  # seconds
# A change in one of these is sent at once, and at QoS 1.
_PRESSING = ("online", "kind", "speed", "passed", "problem")


class Uplink:
    def __init__(
        self, settings: MqttSettings, node: str, state: Path, orders: Orders, loop: Loop
    ) -> None:
        if not valid_node_name(node):
            raise InputError("--node must be 1 to 128 printable characters, without /, + or #")
        self._topics, self._node, self._orders = Topics(settings.prefix), node, orders
        self._outbox = Outbox(state)
        self._in_flight: dict[int, MQTTMessageInfo] = {}
        self._sent_up_to = self._connection = 0
        self._reported: Document = {}
        self._reported_at = -math.inf
        self._link = Link(
            settings,
            f"fieldfleet-bridge:{settings.prefix}:{node}".replace("/", ":"),
            [self._topics.node(node, "target"), self._topics.of("status")],
            lambda _, message: loop.post(partial(self._hear, message)),
            will=(self._topics.node(node, "status"), dumps(OFFLINE)),
        )

    def start(self) -> None:
        self._link.start()

    @property
    def problem(self) -> str | None:
        return self._link.problem

    @property
    def busy(self) -> bool:
        return bool(self._in_flight) and self._link.ready.is_set()

    def _hear(self, message: MQTTMessage) -> None:
        if message.retain:
            return  # it is from before this connection, and for another position
        if message.topic != self._topics.of("status"):
            self._orders.hear(bytes(message.payload), time.time())
            return
        with suppress(ValueError, TypeError, KeyError):
            if not json.loads(message.payload)["online"]:
                self._orders.stop("the daemon is gone")

    def add_reading(self, reading: Document) -> None:
        self._outbox.add(dumps(reading))

    def check(self, now: float) -> None:
        """Stops a route that the daemon can no longer answer for."""
        self._orders.check_expiry(now)
        if self._orders.route and not self._link.ready.is_set():
            self._orders.stop("the broker is out of reach")

    def send(self, status: Document, now: float) -> None:
        """The readings that are waiting, and the status if it is due."""
        if self._connection != self._link.connections:
            # The daemon counts a reading once, however often it comes.
            self._connection, self._sent_up_to = self._link.connections, 0
            self._in_flight, self._reported = {}, {}
        done = [seq for seq, sent in self._in_flight.items() if not sent.rc and sent.is_published()]
        if self._outbox.commit(done):
            for seq in done:
                del self._in_flight[seq]
        if not self._link.ready.is_set():
            return
        self._report(status, now)
        topic = self._topics.node(self._node, "reading")
        for seq, payload in self._outbox.after(self._sent_up_to, _IN_FLIGHT - len(self._in_flight)):
            self._in_flight[seq], self._sent_up_to = self._link.publish(topic, payload, qos=1), seq

    def _report(self, status: Document, now: float) -> None:
        changed = any(status.get(key) != self._reported.get(key) for key in _PRESSING)
        if not changed and (not status["online"] or 0 <= now - self._reported_at < _STATUS_EVERY):
            return
        if (problem := status.get("problem")) and problem != self._reported.get("problem"):
            log.warning("the vehicle is not being steered", cause=problem)
        self._reported, self._reported_at = status, now
        # Routine ones must not fill the queue that the broker keeps for a daemon that is down.
        self._publish_status(status | {"time": now} if status["online"] else status, int(changed))

    def _publish_status(self, status: Document, qos: int) -> MQTTMessageInfo:
        stated = {key: value for key, value in status.items() if value is not None}
        topic = self._topics.node(self._node, "status")
        sent: MQTTMessageInfo = self._link.publish(topic, dumps(stated), retain=True, qos=qos)
        return sent

    def close(self) -> None:
        if self._link.ready.is_set():
            with suppress(RuntimeError):  # the broker has gone, and the will speaks for us
                self._publish_status(OFFLINE, 1).wait_for_publish(2)
        self._link.close()
        self._outbox.close()
