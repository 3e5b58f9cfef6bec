"""A stand-in for ArduPilot Rover on a boat, written from its documentation, with its traps.

- DO_REPOSITION is denied outside GUIDED, unless param2 forces the mode. A speed in it fails
  until DO_CHANGE_SPEED has been sent. Its target never expires.
- In GUIDED it keeps station when it arrives. In HOLD, or disarmed, it drifts with the current.
- Telemetry is slow until it is asked for. The second battery's charge is unknown, and so is the
  one in SYS_STATUS.
- With no fix it goes on sending a position, which wanders.
- The sensor lags, and its values have a boot time and no place.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import Target
from fieldfleet_sim.settings import BoatSettings, Happening
from fieldfleet_sim.vessel import Vessel

MANUAL, HOLD, GUIDED = 0, 4, 15

_BOOTED_FOR = 42.0  # seconds, when the rehearsal starts
_SLOW = {"HEARTBEAT": 1.0, "GLOBAL_POSITION_INT": 2.0, "GPS_RAW_INT": 2.0, "SYS_STATUS": 2.0}
_ON_REQUEST = ("BATTERY_STATUS", "HOME_POSITION", "WATER_DEPTH")
_SENSOR = "NAMED_VALUE_FLOAT"
_WANDERS = 3.0  # m/s, of the position without a fix
_ACCEPTED, _DENIED = mavlink.MAV_RESULT_ACCEPTED, mavlink.MAV_RESULT_DENIED


class Autopilot:
    """Times are seconds since the start. `sense` gives the field at a place, or NaN."""

    def __init__(
        self, vessel: Vessel, settings: BoatSettings, sense: Callable[[Floats], float]
    ) -> None:
        self.vessel, self._settings, self._sense = vessel, settings, sense
        self.mode, self.armed, self.linked = HOLD, False, True
        self.overrides = 0  # times that a command took it from its pilot
        self.values_sent = 0
        self._script = deque(sorted(settings.script, key=lambda each: each.at))
        self._intervals = _SLOW | {_SENSOR: settings.every}
        self._sent_at: dict[str, float] = {}
        self._now, self._speed_is_set = 0.0, False
        self._fix_lost_at: float | None = None
        self._wake = deque([(0.0, vessel.place)])

    def happen(self, what: Happening) -> None:
        if what in ("guided", "manual", "hold"):
            self.armed = True
            self._enter({"guided": GUIDED, "manual": MANUAL, "hold": HOLD}[what])
        elif what in ("lose_link", "regain_link"):
            self.linked = what == "regain_link"
        elif what in ("lose_fix", "regain_fix"):
            self._fix_lost_at = self._now if what == "lose_fix" else None
        else:
            self._intervals = _SLOW | {_SENSOR: self._settings.every}

    def _enter(self, mode: int) -> None:
        self.mode, self._speed_is_set = mode, False
        self.vessel.receive(None, self._now)
        if mode == MANUAL:  # the pilot brings it back to the dock
            roads = self.vessel.roads
            if (way := roads.way(self.vessel.place, self.vessel.home)) is not None:
                self._steer(np.column_stack(roads.grid.coordinates(*way.T)))

    def _steer(self, points: Floats) -> None:
        waypoints = tuple((x, y) for x, y in points.tolist())
        target = Target(self.vessel.name, 0, 0, *waypoints[-1], math.inf, False, waypoints)
        self.vessel.receive(target, self._now)

    def hear(self, message: Any) -> list[Any]:
        """Its answers."""
        if not self.linked or message.get_type() not in ("COMMAND_INT", "COMMAND_LONG"):
            return []
        result = self._obey(message)
        if self.vessel.rng.random() < self._settings.lost_acks:
            return []
        sender = message.get_srcSystem(), message.get_srcComponent()
        return [mavlink.MAVLink_command_ack_message(message.command, result, 0, 0, *sender)]

    def _obey(self, command: Any) -> int:
        result = _ACCEPTED
        if command.command == mavlink.MAV_CMD_DO_REPOSITION and command.get_type() == "COMMAND_INT":
            result = self._reposition(command)
        elif command.command == mavlink.MAV_CMD_DO_CHANGE_SPEED and command.param2 > 0:
            self.vessel.settings = self.vessel.settings.model_copy(update={"speed": command.param2})
            self._speed_is_set = True
        elif command.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            kind = mavlink.mavlink_map.get(int(command.param1))
            if kind is not None and kind.msgname in (*_SLOW, *_ON_REQUEST) and command.param2 > 0:
                self._intervals[kind.msgname] = command.param2 / 1e6
            else:
                result = _DENIED
        elif command.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            self.armed = command.param1 == 1
        elif command.command == mavlink.MAV_CMD_DO_SET_MODE:
            self._enter(int(command.param2))
        else:
            result = mavlink.MAV_RESULT_UNSUPPORTED
        return int(result)

    def _reposition(self, command: Any) -> int:
        if self.mode != GUIDED:
            if command.param2 != 1:
                return int(_DENIED)
            self.overrides += 1
            self._enter(GUIDED)
        if command.param1 > 0 and not self._speed_is_set:
            return int(mavlink.MAV_RESULT_FAILED)
        projection = self.vessel.model.grid.projection
        self._steer(np.column_stack(projection.from_lonlat([command.y / 1e7], [command.x / 1e7])))
        return int(_ACCEPTED)

    def advance(self, now: float) -> list[Any]:
        """Lives until then, and returns the telemetry that is due."""
        while self._script and self._script[0].at <= now:
            self.happen(self._script.popleft().do)
        if self.armed and self.mode != HOLD:
            self.vessel.sail(self._now, now)
        else:
            self.vessel.drift(now - self._now)
        self._now = now
        self._wake.append((now, self.vessel.place))
        while len(self._wake) > 1 and self._wake[1][0] <= now - self._settings.lag:
            self._wake.popleft()
        due = [
            name
            for name, interval in self._intervals.items()
            if now - self._sent_at.get(name, -math.inf) >= interval
        ]
        self._sent_at |= dict.fromkeys(due, now)
        return [each for name in due for each in self._telemetry(name)] if self.linked else []

    def _telemetry(self, name: str) -> list[Any]:
        boot = round(1000 * (_BOOTED_FOR + self._now))
        here, fixed = self._degrees(self._believed_place()), self._fix_lost_at is None
        if name == "HEARTBEAT":
            armed = mavlink.MAV_MODE_FLAG_SAFETY_ARMED if self.armed else 0
            fields = {
                "type": mavlink.MAV_TYPE_SURFACE_BOAT,
                "autopilot": mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA,
                "base_mode": mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | armed,
                "custom_mode": self.mode,
                "system_status": mavlink.MAV_STATE_ACTIVE,
            }
            return [message_of(name, mavlink_version=3, **fields)]
        if name == "GLOBAL_POSITION_INT":
            return [message_of(name, time_boot_ms=boot, **here)]
        if name == "GPS_RAW_INT":
            quality = {"fix_type": 3, "satellites_visible": 14} if fixed else {"fix_type": 1}
            return [message_of(name, time_usec=1000 * boot, eph=80, **quality, **here)]
        if name == "SYS_STATUS":
            return [message_of(name, battery_remaining=-1)]
        if name == "BATTERY_STATUS":
            charge = -1 if self.vessel.battery is None else round(100 * self.vessel.battery)
            return [
                message_of(name, id=index, battery_remaining=each, voltages=[0] * 10)
                for index, each in enumerate((charge, -1))
            ]
        if name == "HOME_POSITION":
            home = self._degrees(self.vessel.home)
            return [message_of(name, latitude=home["lat"], longitude=home["lon"], q=[1, 0, 0, 0])]
        value = self._sense(self._wake[0][1])
        if name == "WATER_DEPTH":
            sound = {"healthy": math.isfinite(value), "distance": np.nan_to_num(value)}
            return [message_of(name, time_boot_ms=boot, lat=here["lat"], lng=here["lon"], **sound)]
        self.values_sent += 1
        own = message_of(name, time_boot_ms=boot, name=self._settings.sensor.encode(), value=value)
        return [own, message_of(name, time_boot_ms=boot, name=b"ESC_TEMP", value=55.0)]

    def _believed_place(self) -> Floats:
        if self._fix_lost_at is None:
            return self.vessel.fix
        wandered = _WANDERS * (self._now - self._fix_lost_at)
        return np.asarray(self.vessel.fix + wandered / self.vessel.roads.waters.scale)

    def _degrees(self, place: Floats) -> dict[str, int]:
        grid = self.vessel.model.grid
        lon, lat = grid.projection.to_lonlat(*grid.coordinates(*place))
        return {"lat": round(float(lat) * 1e7), "lon": round(float(lon) * 1e7)}


def message_of(kind: str, /, **fields: Any) -> Any:
    """With zero in the fields that must be given and are not."""
    made = getattr(mavlink, f"MAVLink_{kind.lower()}_message")
    optional = len(made.__init__.__defaults__ or ())
    needed = made.fieldnames[: len(made.fieldnames) - optional]
    return made(**dict.fromkeys(needed, 0) | fields)
