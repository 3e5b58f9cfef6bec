"""Who is in command of a VDA 5050 vehicle.

| The vehicle                                            | The daemon is told | It is sent    |
|--------------------------------------------------------|--------------------|---------------|
| is not connected, or has sent no state                 | offline            | nothing       |
| is driven by hand, or on another controller's order    | incidental         | nothing       |
| is stopped, paused by a person, charging or lost       | a robot of speed 0 | no new order  |
| otherwise                                              | a robot            | see driver.py |
"""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from paho.mqtt.client import MQTTMessage
from pydantic import ValidationError

from fieldfleet.bridges.loop import Loop
from fieldfleet.bridges.orders import Orders
from fieldfleet.bridges.track import Point, Track
from fieldfleet.bridges.uplink import OFFLINE, Uplink
from fieldfleet.bridges.vda5050.driver import Driver, Send
from fieldfleet.bridges.vda5050.frame import Frame
from fieldfleet.bridges.vda5050.messages import (
    OURS,
    Connection,
    Position,
    Spelling,
    State,
    Visualization,
    Writer,
)
from fieldfleet.bridges.vda5050.order import Layout
from fieldfleet.errors import InputError
from fieldfleet.model.quantities import MOST_QUANTITIES
from fieldfleet.service.link import Link
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.settings import MqttSettings
from fieldfleet.wire.decode import Refused, unix_time, validated
from fieldfleet.wire.encode import Document, dumps, stated_value
from fieldfleet.wire.messages import READING
from fieldfleet.wire.topics import valid_node_name

_FROM_THE_VEHICLE = ("state", "connection", "visualization")
_USUAL_SPEED = 1.0  # m/s, until its own has been seen
_ASKS_AFTER = 3.0  # seconds without a position
_LOST_AFTER = 65.0  # seconds without a state, which is due every 30
_AUTOMATIC = ("AUTOMATIC", "SEMIAUTOMATIC")
_LARGEST_MESSAGE = 2_000_000
_LAST_WORDS = 4.0  # seconds


@dataclass(frozen=True)
class VdaOptions:
    manufacturer: str
    serial: str
    frame: Frame
    interface: str = "uagv/v2"
    map_id: str | None = None  # None takes the first that it reports
    speed: float | None = None
    piece: float = 10.0  # metres
    deviation: float = 0.5
    sensor_topic: str | None = None
    lag: float = 0.0
    spelling: Spelling = field(default_factory=Spelling)

    def __post_init__(self) -> None:
        levels = [*self.interface.split("/"), self.manufacturer, self.serial]
        if not all(map(valid_node_name, levels)):
            raise InputError("--manufacturer, --serial and --interface must be plain topic levels")
        if self.sensor_topic is not None and (
            not self.sensor_topic or {*"+#"} & {*self.sensor_topic}
        ):
            raise InputError("--sensor-topic must be one topic, without + or #")

    def topic(self, leaf: str) -> str:
        return f"{self.interface}/{self.manufacturer}/{self.serial}/{leaf}"


class VdaBridge:
    def __init__(self, options: VdaOptions, orders: Orders, send: Send, state: Path) -> None:
        self._options, self._orders, self._map_id = options, orders, options.map_id
        self._writer = Writer(options.manufacturer, options.serial, options.spelling)
        layout = Layout(options.frame.to_map, options.piece, options.deviation, options.speed)
        self.driver = Driver(self._writer, layout, send, state / "paused")
        self._track = Track(math.dist, options.lag, _USUAL_SPEED)
        self._state: State | None = None
        self._place: Point | None = None
        self._stated_at = self._located_at = -math.inf
        self._throttle = Throttle(2)

    def hear(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        leaf = topic.rpartition("/")[2]
        if not payload or len(payload) > _LARGEST_MESSAGE or (retained and leaf != "connection"):
            return
        try:
            if topic == self._options.sensor_topic:
                for sensed in _sensed(payload, now):
                    self._track.sense(*sensed)
            elif leaf == "connection":
                # A will bears the time at which it connected, so only the order of arrival counts.
                connection = Connection.model_validate_json(payload)
                self._writer.version = connection.version or self._writer.version
                if connection.connection_state != "ONLINE":
                    self.lose()
            elif leaf == "state":
                self._state, self._stated_at = State.model_validate_json(payload), now
                self._writer.version = self._state.version
                self.driver.hear(self._state)
                self._locate(self._state.agv_position, now)
            elif position := Visualization.model_validate_json(payload).agv_position:
                self._locate(position, now)
        except (ValueError, RecursionError, Refused) as error:
            if self._throttle.allows(leaf):
                log.warning("cannot read a message", topic=topic, cause=_cause(error))

    def lose(self) -> None:
        self._state = self._place = None

    def _locate(self, position: Position | None, now: float) -> None:
        self._place = None
        if position is not None and position.position_initialized:
            if self._map_id is None:
                self._map_id = position.map_id
            if position.map_id == self._map_id:
                self._place, self._located_at = (position.x, position.y), now
                self._track.add(now, self._place)

    def act(self, now: float) -> Document:
        """Sends the vehicle what is due, and returns its status."""
        state, orders, driver = self._state, self._orders, self.driver
        if state is None or now - self._located_at > _ASKS_AFTER:
            driver.request_state(now)
        if state is None or now - self._stated_at > _LOST_AFTER:
            driver.let_go()
            orders.forget()
            return OFFLINE
        if (cause := _why_not_ours(state)) is not None:
            driver.let_go()
            orders.forget()
            return self._status(state, "incidental", cause, 0)
        if (cause := self._why_it_stands(state)) is not None:
            orders.stop(cause)
        driver.drive(state, orders, now)
        speed = 0 if cause else self._options.speed or self._track.speed
        return self._status(state, "robot", cause or driver.problem, speed)

    def _why_it_stands(self, state: State) -> str | None:
        fatal = [each for each in state.errors if each.error_level == "FATAL"]
        if fatal:
            return f"it has a fatal error: {fatal[0]}"
        if state.safety_state.e_stop != "NONE":
            return "its emergency stop is on"
        if state.paused and not self.driver.paused_by_us:
            return "somebody has paused it"
        if state.battery_state.charging:
            return "it is charging"
        if self._place is None:
            return f"it reports no position on the map {self._map_id or 'of the area'}"
        return None

    def _status(self, state: State, kind: str, problem: str | None, speed: float) -> Document:
        percent = state.battery_state.battery_charge
        return {
            "online": True,
            "kind": kind,
            "speed": speed,
            "passed": self._orders.passed,
            "battery": None if percent is None or percent < 0 else min(percent / 100, 1.0),
            "problem": problem,
            **({} if self._place is None else self._in_area(self._place)),
        }

    def _in_area(self, point: Point) -> Document:
        return dict(zip("xy", self._options.frame.to_area(point), strict=True))

    def readings(self, now: float) -> Iterator[Document]:
        for moment, value, point, quantity in self._track.placed(now):
            yield {
                **stated_value(quantity, value),
                "time": round(moment, 3),
                **self._in_area(point),
            }


def _why_not_ours(state: State) -> str | None:
    if state.operating_mode not in _AUTOMATIC:
        return f"its operating mode is {state.operating_mode[:40]}"
    if state.node_states and not state.order_id.startswith(OURS):
        return "it is on another controller's order"
    return None


def _sensed(payload: bytes, now: float) -> Iterator[tuple[float, float | str, str]]:
    """When, what and which, of a number or an object with a `value` or `values`, and a `time`."""
    document = json.loads(payload)
    if not isinstance(document, dict):
        document = {"value": document}
    when = now if document.get("time") is None else min(unix_time(document["time"]), now)
    values = {"": document.get("value")}
    if isinstance(document.get("values"), dict):
        values = {name: each for name, each in document["values"].items() if each is not None}
    refusals = []
    for name, value in islice(values.items(), MOST_QUANTITIES):
        try:
            yield when, validated(READING, {"value": value})["value"], name
        except Refused as refusal:
            refusals.append(refusal)  # a broken probe costs only its own quantity
    if refusals:
        raise refusals[0]


def _cause(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return str(error)[:200]
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, first['loc']))}: {first['msg']}"


def run(
    options: VdaOptions,
    mqtt: MqttSettings,
    vehicle_mqtt: MqttSettings,
    node: str,
    state: Path,
    loop: Loop,
) -> None:
    """Until the loop is stopped. The vehicle's order is then cancelled."""

    def deliver(_connection: int, message: MQTTMessage) -> None:
        now = time.time()
        loop.post(lambda: bridge.hear(message.topic, bytes(message.payload), message.retain, now))

    def send(leaf: str, document: Document) -> None:
        link.publish(options.topic(leaf), dumps(document))

    def tick(now: float) -> str:
        uplink.check(now)
        if not link.ready.is_set():
            bridge.lose()
        status = bridge.act(now)
        for reading in bridge.readings(now):
            uplink.add_reading(reading)
        uplink.send(status, now)
        vehicle = status.get("problem") if status["online"] else "the vehicle is not heard"
        return uplink.problem or link.problem or vehicle or "steering"

    def last_tick(now: float) -> str:
        orders.stop("the bridge is stopping")
        return tick(now)

    orders = Orders(in_degrees=False)
    uplink = Uplink(mqtt, node, state, orders, loop)
    bridge = VdaBridge(options, orders, send, state)
    topics = [options.topic(leaf) for leaf in _FROM_THE_VEHICLE]
    if options.sensor_topic is not None:
        topics.append(options.sensor_topic)
    name = f"fieldfleet-vda5050:{options.manufacturer}:{options.serial}"
    link = Link(vehicle_mqtt, name, topics, deliver)
    uplink.start()
    link.start()
    log.info("started; waiting for the vehicle", topics=options.topic("#"), broker=vehicle_mqtt.url)
    try:
        loop.run(tick)
        loop.linger(last_tick, lambda: bridge.driver.busy or uplink.busy, _LAST_WORDS)
    finally:
        uplink.close()
        link.close()
