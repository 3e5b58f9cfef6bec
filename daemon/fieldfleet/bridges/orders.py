"""What the daemon wants of one vehicle, which counts its waypoints as docs/robots.md says."""

from typing import NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from fieldfleet.service.logs import log


class Waypoint(NamedTuple):
    x: float  # or longitude
    y: float
    number: int | None  # None if its target did not number them


class _Place(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    x: float | None = None
    y: float | None = None
    lat: float | None = None
    lon: float | None = None


class _Target(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    expires: float
    hold: bool = False
    waypoints: list[_Place] = []
    first: int = 0


class Orders:
    def __init__(self, in_degrees: bool) -> None:
        """With `in_degrees`, waypoints are taken from lon and lat, and else from x and y."""
        self._in_degrees = in_degrees
        self._expires = 0.0
        self._halt = False
        self.route: list[Waypoint] = []  # that it has yet to pass
        self.passed = 0

    def hear(self, payload: bytes, now: float) -> None:
        """A target that was just sent. One that cannot be followed stops the vehicle."""
        if not payload:
            self.stop("its target was withdrawn")
            return
        try:
            target = _Target.model_validate_json(payload)
        except ValidationError as error:
            self.stop(f"a target is malformed: {error.errors()[0]['msg']}")
            return
        if target.hold or not target.waypoints:
            self.stop("the daemon says to hold")
        elif target.expires < now:
            log.warning("a target had expired when it came; check both clocks, and clock.mode")
            self.stop("its target expired")
        else:
            self._take(target)

    def _take(self, target: _Target) -> None:
        route = []
        for index, place in enumerate(target.waypoints):
            x, y = (place.lon, place.lat) if self._in_degrees else (place.x, place.y)
            if x is None or y is None or (self._in_degrees and (abs(y) > 90 or abs(x) > 360)):
                self.stop("a waypoint has no usable coordinates; check the daemon's area.crs")
                return
            number = target.first + index if target.first else None
            if number is None or number > self.passed:
                route.append(Waypoint(x, y, number))
        self.route, self._expires, self._halt = route, target.expires, False

    def check_expiry(self, now: float) -> None:
        if self.route and now > self._expires:
            self.stop("its target expired")

    def stop(self, cause: str) -> None:
        """Drops the route, and asks for the vehicle to be halted."""
        if self.route:
            log.info("holding", cause=cause)
        self.route, self._halt = [], True

    def forget(self) -> None:
        """For a vehicle that is not ours to steer. The route may not be safe from where it goes."""
        self.route, self._halt = [], False

    def take_halt(self) -> bool:
        """True once after each `stop`."""
        halt, self._halt = self._halt, False
        return halt

    def reach(self, waypoint: Waypoint) -> None:
        self.passed = max(self.passed, waypoint.number or 0)
        if self.route[:1] == [waypoint]:
            del self.route[0]
