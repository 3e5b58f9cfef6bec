"""Who is in command of a MAVLink vehicle.

| The vehicle                    | The daemon is told | The vehicle is sent        |
|--------------------------------|--------------------|----------------------------|
| has no heartbeat               | offline            | nothing                    |
| is no armed rover in GUIDED    | incidental         | nothing                    |
| has no fix                     | a robot of speed 0 | a hold, if it was under way|
| has no valid target            | a robot            | a hold, if it was under way|
| otherwise                      | a robot            | its next waypoint          |

Whatever its state, it gets our heartbeat, and requests for telemetry that is missing.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from fieldfleet.bridges.loop import Loop
from fieldfleet.bridges.mavlink import commands
from fieldfleet.bridges.mavlink.legs import Legs
from fieldfleet.bridges.mavlink.port import Port
from fieldfleet.bridges.mavlink.telemetry import DEPTH, Telemetry, place_of
from fieldfleet.bridges.orders import Orders
from fieldfleet.bridges.uplink import OFFLINE, Uplink
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.settings import MqttSettings
from fieldfleet.wire.encode import Document

OWN_SYSTEM = 191  # not 255, or the vehicle would not notice the loss of its ground station
ARRIVAL = 5.0  # metres

_COMPONENT = mavlink.MAV_COMP_ID_ONBOARD_COMPUTER
_HEARTBEAT_EVERY = 1.0
_INTERVALS = {
    "GLOBAL_POSITION_INT": 0.2,
    "GPS_RAW_INT": 1.0,
    "BATTERY_STATUS": 2.0,
    "HOME_POSITION": 10.0,
}
_TOO_SLOW = 0.9  # seconds between positions; a ground station may have lowered the rate
_ASKS_EVERY = 5.0
_SENSOR_SILENT = 30.0
_LAST_WORDS = 3.0  # seconds


@dataclass(frozen=True)
class MavlinkOptions:
    url: str
    sensor: str | Mapping[str, str]  # by quantity, if there are several
    lag: float = 0.0
    speed: float | None = None  # None leaves the vehicle its own
    arrival: float = ARRIVAL
    system: int | None = None
    own_system: int = OWN_SYSTEM
    signing_key: bytes | None = None
    own_home: bool = True  # false if the config names one


class MavlinkBridge:
    def __init__(
        self, options: MavlinkOptions, orders: Orders, send: Callable[[Any], None]
    ) -> None:
        self._options, self._orders, self._send = options, orders, send
        self.telemetry = Telemetry(options.sensor, options.lag, options.system)
        self.legs = Legs(send, options.arrival, options.speed)
        self._beat_at = self._asked_at = -math.inf
        self._linked_at: float | None = None
        self._throttle = Throttle(1)

    def hear(self, message: Any, now: float) -> None:
        self.telemetry.hear(message, now)
        answer = message.get_type() == "COMMAND_ACK" and self.telemetry.is_from_autopilot(message)
        if answer and message.target_system in (0, self._options.own_system):
            self.legs.hear(message)

    def act(self, now: float) -> Document:
        """Sends the vehicle what is due, and returns its status."""
        self._beat(now)
        telemetry, orders = self.telemetry, self._orders
        if not telemetry.is_linked(now):
            # It runs on to the end of its leg, and is halted if it is heard before that.
            self._linked_at = None
            orders.stop("the vehicle's link is lost")
            return OFFLINE
        to = telemetry.system or 0, telemetry.component
        self._ask_for_telemetry(to, now)
        cause, doubt = telemetry.why_not_ours(), telemetry.why_in_doubt()
        if doubt is not None and cause is None and (self.legs.under_way or self.legs.busy):
            orders.stop(doubt)  # what was set going is halted first
        elif cause := doubt or cause:
            self.legs.let_go()
            orders.forget()
            return self._status("incidental", cause, now)
        if orders.route and not telemetry.has_fix(now):
            orders.stop("the fix is lost")
        if telemetry.position is not None:
            self.legs.follow(orders, telemetry.position, telemetry.has_fix(now), to, now)
        problem = telemetry.why_no_fix(now) or self.legs.problem
        return self._status("robot", problem, now)

    def _beat(self, now: float) -> None:
        if abs(now - self._beat_at) >= _HEARTBEAT_EVERY:
            self._beat_at = now
            kind, autopilot = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
            self._send(
                mavlink.MAVLink_heartbeat_message(
                    kind, autopilot, 0, 0, mavlink.MAV_STATE_ACTIVE, 3
                )
            )

    def _ask_for_telemetry(self, to: commands.Address, now: float) -> None:
        telemetry = self.telemetry
        slow = now - telemetry.heard.get("GLOBAL_POSITION_INT", -math.inf) > _TOO_SLOW
        if self._linked_at is None or (slow and now - self._asked_at > _ASKS_EVERY):
            self._asked_at = now
            sounds = any(name.startswith(DEPTH) for name in telemetry.quantities)
            wanted = _INTERVALS | ({DEPTH: 0.5} if sounds else {})
            for name, seconds in wanted.items():
                self._send(commands.message_interval(to, name, seconds))
        if self._linked_at is None:
            self._linked_at = now
            log.info("the vehicle is heard", system=telemetry.system)
        silent = [
            name
            for name, sensed_at in telemetry.sensed_at.items()
            if now - max(self._linked_at, sensed_at) > _SENSOR_SILENT
        ]
        if silent and self._throttle.allows("sensor"):
            heard = sorted(telemetry.other_names)
            log.warning("no value from the sensor", name=",".join(silent), heard=heard)

    def _status(self, kind: str, problem: str | None, now: float) -> Document:
        telemetry, fixed = self.telemetry, self.telemetry.has_fix(now)
        steered = kind == "robot" and fixed
        status = {
            "online": True,
            "kind": kind,
            "speed": (self._options.speed or telemetry.track.speed) if steered else 0,
            "passed": self._orders.passed,
            "battery": telemetry.battery,
            "problem": problem,
            "quantities": list(filter(None, telemetry.quantities.values())) or None,
            **telemetry.fix_quality,
        }
        if fixed and telemetry.position is not None:
            status |= place_of(telemetry.position)
        if self._options.own_home and telemetry.home is not None:
            status["home"] = place_of(telemetry.home)
        return status


def run(options: MavlinkOptions, mqtt: MqttSettings, node: str, state: Path, loop: Loop) -> None:
    """Until the loop is stopped. A vehicle that is under way is then told to hold."""

    def deliver(message: Any) -> None:
        now = time.time()
        loop.post(lambda: bridge.hear(message, now))

    def tick(now: float) -> str:
        uplink.check(now)
        status = bridge.act(now)
        for reading in bridge.telemetry.readings(now):
            uplink.add_reading(reading)
        uplink.send(status, now)
        vehicle = status.get("problem") if status["online"] else "the vehicle is not heard"
        return uplink.problem or port.problem or vehicle or "steering"

    def last_tick(now: float) -> str:
        if orders.route:
            orders.stop("the bridge is stopping")
        return tick(now)

    orders = Orders(in_degrees=True)
    port = Port(options.url, (options.own_system, _COMPONENT), deliver, options.signing_key)
    bridge = MavlinkBridge(options, orders, port.send)
    uplink = Uplink(mqtt, node, state, orders, loop)
    uplink.start()
    port.start()
    log.info("started; waiting for the vehicle", link=options.url, broker=mqtt.url)
    try:
        loop.run(tick)
        loop.linger(last_tick, lambda: bridge.legs.busy or uplink.busy, _LAST_WORDS)
    finally:
        uplink.close()
        port.close()
