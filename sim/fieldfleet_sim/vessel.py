"""A simulated robot that moves in continuous time, and not quite as it is told.

It steers by its own fix, turns no tighter than its radius, is set by the current, and goes at
another speed than it states. Its track is kept, to be judged against the real polygons.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import Target
from fieldfleet_sim.robot import Robot

_LOOKS_AHEAD = 2.0  # turning radii
_LEAST_LOOK = 0.02  # pixels
_GPS_MEMORY = 5.0  # steps
_MOST_CRAB = 0.95  # sine of the angle at which it heads into the current


class Waypoint(NamedTuple):
    point: Floats  # metres
    number: int
    read: bool


@dataclass(eq=False)
class Vessel(Robot):
    """`settings.protocol` says how it takes targets:

    - "finishes": it drives a route to its end, reads there, and then takes the latest target.
    - "switches": it drops its route for a new target, a hold, or its expiry.
    - "reports": the same, and it sends its position as it goes.
    - "counts": it also gives the last waypoint that it passed, and skips those.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._scale = self.roads.waters.scale
        self._heading = self.rng.uniform(0, 2 * math.pi)
        self._fix_error: Floats = self.rng.normal(0, self.settings.gps_std, 2)
        self._route: list[Waypoint] = []
        self._leg_from, self._expires = self.place * self._scale, math.inf
        self._waiting: Target | None = None
        self._since_sample = 0.0
        self.passed, self.seconds_under_way = 0, 0.0
        self.track: list[Floats] = [self.place]
        grid, (east, north) = self.model.grid, self.settings.current
        self._current = grid.pixels_crossed(np.array([[east, north]]))[0] * self._scale

    @property
    def fix(self) -> Floats:
        """The place at which it believes that it is."""
        return np.asarray(self.place + self._fix_error / self._scale)

    def receive(self, target: Target | None, now: float) -> None:
        """None withdraws its target."""
        self._waiting = target
        if self.settings.protocol != "finishes":
            self._route = []
        self._take_next(now)

    def _take_next(self, now: float) -> None:
        if self._route or (target := self._waiting) is None:
            return
        self._waiting = None
        if target.hold or target.expires < now:
            return
        spelt = np.reshape(target.waypoints, (-1, 2)).T
        points = np.column_stack(self.model.grid.row_col(*spelt)) * self._scale
        self._leg_from, self._expires = self.fix * self._scale, target.expires
        if not len(points):
            self._route = [Waypoint(self._leg_from, self.passed, True)]
        elif self.settings.protocol == "counts":
            numbered = zip(
                points, range(target.first, target.first + len(points)), target.stops, strict=True
            )
            self._route = [Waypoint(*each) for each in numbered if each[1] > self.passed]
        else:
            self._route = [
                Waypoint(each, 0, at == len(points) - 1) for at, each in enumerate(points)
            ]

    def sail(self, start: float, end: float) -> list[tuple[float, Floats, Floats]]:
        """Lives from one time to another. Returns the time, place and fix of each reading."""
        settings, seconds = self.settings, self.model.step_seconds
        kept = math.exp(-max(end - start, 0) / (_GPS_MEMORY * seconds))
        renewed = self.rng.normal(0, settings.gps_std * math.sqrt(1 - kept**2), 2)
        self._fix_error = kept * self._fix_error + renewed
        now, taken = start, []
        while now < end:
            if settings.protocol != "finishes" and now > self._expires:
                self._route = []
            self._take_next(now)
            if not self._route or self.battery == 0:
                self.rest(end - now)
                break
            spent, read = self._move(end - now)
            now, self.seconds_under_way = now + spent, self.seconds_under_way + spent
            if read:
                taken.append((min(now, math.nextafter(end, start)), self.place, self.fix))
        return taken

    def drift(self, seconds: float) -> None:
        """With its motor off."""
        if self._current.any():
            self.place = self.place + self._current * seconds / self._scale
            self.track.append(self.place)

    def _move(self, most: float) -> tuple[float, bool]:
        """A short way along its leg. Returns the seconds that took, and whether to read there."""
        settings, goal = self.settings, self._route[0]
        speed, radius = (settings.speed or 0) * settings.speed_factor, settings.turning_radius
        look = max(_LOOKS_AHEAD * radius, _LEAST_LOOK * self.roads.waters.pixel)
        here, leg = self.fix * self._scale, goal.point - self._leg_from
        length = math.hypot(*leg)
        along = float((here - self._leg_from) @ leg) / length if length else 0.0
        left = math.hypot(*(goal.point - here))
        if left <= look / 2 or (along >= length and left <= 2 * look):
            self._leg_from, self.passed = goal.point, max(self.passed, goal.number)
            del self._route[0]
            self._since_sample *= not goal.read
            return 0.0, goal.read
        aim = goal.point
        if along + look < length:
            aim = self._leg_from + leg * (max(along, 0) + look) / length
        wanted = self._heading_for(aim - here, speed)
        turn = (wanted - self._heading + math.pi) % (2 * math.pi) - math.pi
        # On its line it can go a long way before it need look again.
        stride = max(look / 4, min(left - look, 20 * look)) if abs(turn) < 0.01 else look / 8
        seconds = min(most, stride / speed)
        most_turn = speed * seconds / radius if radius else math.pi
        self._heading += min(max(turn, -most_turn), most_turn)
        through_water = speed * np.array([math.cos(self._heading), math.sin(self._heading)])
        moved = (through_water + self._current) * seconds
        self.place = self.place + moved / self._scale
        self.track.append(self.place)
        self.drain(distance := math.hypot(*moved))
        self._since_sample += distance
        if sample := self._since_sample >= (settings.sample_every or math.inf):
            self._since_sample = 0.0
        return seconds, sample

    def _heading_for(self, way: Floats, speed: float) -> float:
        """That makes good this way over the ground."""
        bearing = math.atan2(way[1], way[0])
        across = self._current[1] * math.cos(bearing) - self._current[0] * math.sin(bearing)
        return bearing - math.asin(min(max(across / speed, -_MOST_CRAB), _MOST_CRAB))
