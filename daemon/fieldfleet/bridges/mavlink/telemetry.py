"""What a MAVLink vehicle has said of itself, and its sensor's values with their places."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink
from pyproj import Geod

from fieldfleet.bridges.track import Fix, Point, Track
from fieldfleet.errors import InputError
from fieldfleet.model.quantities import by_quantity
from fieldfleet.wire.encode import Document, stated_value

GUIDED = 15  # ArduPilot Rover's number for the mode
DEPTH, WATER_TEMPERATURE = "WATER_DEPTH", "WATER_DEPTH.temperature"
DEGREES = 1e7

_NAME_BYTES = 10
_USUAL_SPEED = 2.0  # m/s, until its own has been seen
_LINK_LOST = 5.0  # seconds without a heartbeat
_POSITION_LOST = 3.0
_FIX_NAMES = ("no GPS", "none", "2D", "3D", "DGPS", "RTK float", "RTK fixed", "static", "PPP")
_CLOCK_SAMPLES = 200
_REBOOTED = 5.0  # seconds by which its clock goes back
_OTHER_CLOCK = 30.0  # seconds by which a value's time is off, if it is not on the autopilot's clock
_MOST_NAMES = 20
_UNKNOWN = 255
_STEERED_TYPES = (mavlink.MAV_TYPE_GROUND_ROVER, mavlink.MAV_TYPE_SURFACE_BOAT)
_EARTH = Geod(ellps="WGS84")


def metres_between(first: Point, second: Point) -> float:
    return float(_EARTH.inv(*first, *second)[2])


def require_sensor(name: str) -> None:
    if name not in (DEPTH, WATER_TEMPERATURE) and not 0 < len(name.encode()) <= _NAME_BYTES:
        raise InputError(
            f"--sensor: MAVLink cuts a name to {_NAME_BYTES} characters; give it as it is sent, "
            f"or {DEPTH} or {WATER_TEMPERATURE}"
        )


class Telemetry:
    """It follows one system: the given one, or else the first whose autopilot is heard."""

    def __init__(self, sensor: str | Mapping[str, str], lag: float, system: int | None) -> None:
        """`sensor` is the name of a value, or those of several by quantity."""
        self.quantities = {name: quantity for quantity, name in by_quantity(sensor).items()}
        for name in self.quantities:
            require_sensor(name)
        self._chosen = system is not None
        self.system, self.component = system, 0
        self.track = Track(metres_between, lag, _USUAL_SPEED)  # on the vehicle's clock
        self.rivals: set[int] = set()  # other vehicles on the link, if none was chosen
        self.other_names: set[str] = set()  # of values that are not the sensor's
        self.heard: dict[str, float] = {}  # when each type of message last came
        self.position: Point | None = None  # the last one with a good fix
        self.home: Point | None = None
        self.sensed_at = dict.fromkeys(self.quantities, -math.inf)
        self._heartbeat: Any = None
        self._gps: Any = None
        self._unvouched: list[Fix] = []  # since the receiver last said that its fix is good
        self._vouched: Point | None = None
        self._located_at = -math.inf
        self._charges: dict[int, int] = {}  # percent, by battery
        self._overall_charge = -1
        self._delays: deque[float] = deque(maxlen=_CLOCK_SAMPLES)  # arrival less its clock
        self._booted_for = 0.0

    def hear(self, message: Any, now: float) -> None:
        kind, system = message.get_type(), message.get_srcSystem()
        if kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self._hear_autopilot(message)
        if system != self.system or self._heartbeat is None:
            return
        if kind in ("NAMED_VALUE_FLOAT", DEPTH):
            self._hear_value(message, now)
        elif self.is_from_autopilot(message):
            self.heard[kind] = now
            self._hear_state(kind, message, now)

    def is_from_autopilot(self, message: Any) -> bool:
        return (message.get_srcSystem(), message.get_srcComponent()) == (
            self.system,
            self.component,
        )

    def _hear_autopilot(self, heartbeat: Any) -> None:
        if heartbeat.type == mavlink.MAV_TYPE_GCS:
            return
        system = heartbeat.get_srcSystem()
        self.system = self.system or system
        if system == self.system:
            self.component = self.component or heartbeat.get_srcComponent()
            if self.is_from_autopilot(heartbeat):
                self._heartbeat = heartbeat
        elif not self._chosen:
            self.rivals.add(system)

    def _hear_state(self, kind: str, message: Any, now: float) -> None:
        if kind == "GPS_RAW_INT":
            self._gps = message
            self._vouch(self._gps_is_good)
        elif kind == "GLOBAL_POSITION_INT":
            self._hear_position(message, now)
        elif kind == "BATTERY_STATUS":
            self._charges[message.id] = message.battery_remaining
        elif kind == "SYS_STATUS":
            self._overall_charge = message.battery_remaining
        elif kind == "HOME_POSITION":
            self.home = _point(message.longitude, message.latitude)

    def _hear_position(self, message: Any, now: float) -> None:
        time = message.time_boot_ms / 1000
        if time < self._booted_for - _REBOOTED:
            self._delays.clear()
            self.track.restart()
            self._unvouched = []
        elif time < self._booted_for:
            return  # it was overtaken on the way
        self._booted_for = time
        self._delays.append(now - time)
        point = _point(message.lon, message.lat)
        # Without a fix the autopilot goes on sending its guess.
        if point is None or not self._gps_is_good:
            self._located_at = -math.inf
            return
        if self.position is not None:  # so that the track has no jump at the date line
            point = self.position[0] + math.remainder(point[0] - self.position[0], 360), point[1]
        self.position, self._located_at = point, now
        self._unvouched.append(Fix(time, point))
        if now - self.heard.get("GPS_RAW_INT", -math.inf) > _POSITION_LOST:
            self._vouch(True)  # nothing is known against it

    @property
    def _gps_is_good(self) -> bool:
        return self._gps is None or self._gps.fix_type >= mavlink.GPS_FIX_TYPE_3D_FIX

    def _vouch(self, good: bool) -> None:
        """Positions run wild just before the receiver admits that it has lost its fix."""
        if good:
            for fix in self._unvouched:
                self.track.add(*fix)
                self._vouched = fix.point
        else:
            self.position, self._located_at = self._vouched, -math.inf
        self._unvouched = []

    def _hear_value(self, message: Any, now: float) -> None:
        for name, value in _values_in(message).items():
            if name not in self.quantities:
                if value is not None and len(self.other_names) < _MOST_NAMES:
                    self.other_names.add(name)
            elif value is not None and math.isfinite(value) and self._delays:
                self.sensed_at[name] = now
                # Seven figures are all that a 32-bit float holds.
                rounded = float(f"{value:.7g}")
                self.track.sense(self._time_of(message, now), rounded, self.quantities[name])

    def _time_of(self, message: Any, now: float) -> float:
        """On the vehicle's clock."""
        stated, arrived = message.time_boot_ms / 1000, now - min(self._delays)
        on_its_clock = self.is_from_autopilot(message) and abs(stated - arrived) < _OTHER_CLOCK
        return float(stated if on_its_clock else arrived)

    def readings(self, now: float) -> Iterator[Document]:
        if not self._delays:
            return
        offset = min(self._delays)  # the message that was delayed least
        for time, value, point, quantity in self.track.placed(now - offset):
            when = round(time + offset, 3)
            yield {**stated_value(quantity, value), "time": when, **place_of(point)}

    def is_linked(self, now: float) -> bool:
        return now - self.heard.get("HEARTBEAT", -math.inf) < _LINK_LOST

    def has_fix(self, now: float) -> bool:
        return now - self._located_at < _POSITION_LOST

    def why_not_ours(self) -> str | None:
        """What keeps the bridge from steering, once the vehicle has been heard."""
        beat = self._heartbeat
        if beat.autopilot != mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA or beat.type not in _STEERED_TYPES:
            return "only ArduPilot rovers and boats are steered"
        if beat.custom_mode != GUIDED:
            return "it is not in GUIDED"
        if not beat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED:
            return "it is not armed"
        return None

    def why_in_doubt(self) -> str | None:
        if not self.rivals:
            return None
        systems = ", ".join(map(str, sorted({self.system or 0, *self.rivals})))
        return f"systems {systems} share the link; choose one with --system"

    def why_no_fix(self, now: float) -> str | None:
        if self.has_fix(now):
            return None
        return "it sends no position" if self._gps_is_good else "it has no 3D fix"

    @property
    def battery(self) -> float | None:
        """The emptiest that is known."""
        known = [each for each in self._charges.values() if each >= 0]
        percent = min(known, default=self._overall_charge)
        return min(percent / 100, 1.0) if percent >= 0 else None

    @property
    def fix_quality(self) -> Document:
        if (gps := self._gps) is None:
            return {}
        return {
            "fix": _FIX_NAMES[min(gps.fix_type, len(_FIX_NAMES) - 1)],
            "satellites": None if gps.satellites_visible == _UNKNOWN else gps.satellites_visible,
            "hdop": None if gps.eph == 2**16 - 1 else gps.eph / 100,
        }


def _values_in(message: Any) -> dict[str, float | None]:
    if message.get_type() != DEPTH:
        return {message.name: message.value}
    # ArduPilot sends exactly zero for a sounder that has no thermometer.
    depth = message.distance if message.healthy else None
    return {DEPTH: depth, WATER_TEMPERATURE: message.temperature or None}


def place_of(point: Point) -> Document:
    return {"lat": round(point[1], 8), "lon": round(math.remainder(point[0], 360), 8)}


def _point(lon: int, lat: int) -> Point | None:
    """Zeros mean that it does not know."""
    if lon == lat == 0 or abs(lat) > 90 * DEGREES or abs(lon) > 180 * DEGREES:
        return None
    return lon / DEGREES, lat / DEGREES
