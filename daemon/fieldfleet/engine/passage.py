"""The routes that a robot has been sent and may still be on, and so where it may be.

Between reports nothing is assumed of its speed, nor of which messages it got. It may finish a route
before it takes the next, or drop one for the next at once. So it may be anywhere on any open route,
and on the straight way from anywhere on one to the first waypoint of a later one.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import shapely

from fieldfleet.arrays import Bools, Floats
from fieldfleet.planning.roads import Roads


@dataclass(frozen=True, eq=False)
class Route:
    waypoints: Floats  # places that it has yet to pass
    stops: Bools  # at which of them to take a reading
    first: int  # the number of the first
    sent: float
    expires: float

    def after(self, passed: int) -> "Route":
        """Without its first so many waypoints."""
        return replace(
            self,
            waypoints=self.waypoints[passed:],
            stops=self.stops[passed:],
            first=self.first + passed,
        )


class Progress(NamedTuple):
    """What a report showed."""

    gained: float  # along its routes
    since: float  # when the first of them was sent
    arrived: bool  # at the end of one
    skipped: bool  # an earlier one's end


@dataclass(eq=False)
class Passage:
    place: Floats  # as last reported
    located: float  # when
    routes: list[Route] = field(default_factory=list)
    short_of: Floats | None = None  # an end that it was near enough to, and may still go on to
    halted: float | None = None  # when it was told to stop, if no route has been sent since
    numbered: int = 0  # the last waypoint's number

    @property
    def end(self) -> Floats:
        return self.routes[-1].waypoints[-1] if self.routes else self.place

    def _start(self) -> Floats:
        return self.place[None] if self.short_of is None else np.array([self.place, self.short_of])

    def pieces(self, more: Floats | None = None) -> list[Floats]:
        """Sets of places whose hulls hold wherever it may be, if it is also sent `more`."""
        pieces, ways = [self._start()], [each.waypoints for each in self.routes]
        for waypoints in ways if more is None else [*ways, more]:
            pieces = [np.vstack([piece, waypoints[0]]) for piece in pieces]
            pieces += [waypoints[at : at + 2] for at in range(len(waypoints) - 1)]
        return pieces

    def left(self, roads: Roads) -> float:
        """The length of what it has yet to do, if it does every route."""
        if not self.routes:
            return 0.0
        return roads.length(self.place, np.vstack([each.waypoints for each in self.routes]))

    def send(self, waypoints: Floats, stops: Bools, now: float, expires: float) -> Route:
        last = self.routes[-1] if self.routes else None
        if (
            last
            and len(last.waypoints) == 1 == len(waypoints)
            and (last.waypoints == waypoints).all()
        ):
            self.routes[-1] = replace(last, expires=expires)
        else:
            self.routes.append(Route(waypoints, stops, self.numbered + 1, now, expires))
            self.numbered += len(waypoints)
        self.halted = None
        return self.routes[-1]

    def extend(self, waypoints: Floats, stops: Bools, expires: float) -> Route:
        """Adds to the last route, for a robot that skips the waypoints that it has passed."""
        last = self.routes[-1]
        self.routes[-1] = replace(
            last,
            waypoints=np.vstack([last.waypoints, waypoints]),
            stops=np.r_[last.stops, stops],
            expires=expires,
        )
        self.numbered += len(waypoints)
        return self.routes[-1]

    def forget(self) -> None:
        self.routes, self.short_of, self.halted = [], None, None

    def hear_passed(self, place: Floats, time: float, passed: int, roads: Roads) -> Progress | None:
        """From a robot that gives the number of the last waypoint that it has passed."""
        before, left = self.routes, self.left(roads)
        open_ = [each for each in before if each.first + len(each.waypoints) - 1 > passed]
        self.routes = [each.after(max(passed + 1 - each.first, 0)) for each in open_]
        self.place, self.located, self.short_of = place, time, None
        self.numbered = max(self.numbered, passed)
        if not before:
            return None
        return Progress(left - self.left(roads), before[0].sent, not self.routes, False)

    def hear(
        self, place: Floats, time: float, read: bool, near: float, roads: Roads, there: float
    ) -> Progress | None:
        """Takes the robot to be at the earliest point of its routes within `near` metres.

        `read` says that it took a reading there. Without one, it has not arrived until it is
        within `there` metres. None if it is on none of its routes.
        """
        if not self.routes:
            self.place, self.located, self.short_of = place, time, None
            return None
        left, since, earlier = self.left(roads), self.routes[0].sent, self.place
        found = self._locate(place, read, near, roads)
        if found is None:
            onward = self.routes[0].waypoints[:1]
            # Pushed off its way it will carry on. Beyond a shore it has been somewhere else.
            waters = roads.waters
            if waters.afloat(place) and not waters.gaps(waters.legs(place, onward))[0] > 0:
                self.forget()
            self.place, self.located = place, time
            return None
        index, leg = found
        self.routes = [self.routes[index].after(leg), *self.routes[index + 1 :]]
        self.place, self.located, self.short_of, arrived = place, time, None, False
        while self.routes and self._is_done(self.routes[0], near if read else there, roads):
            self.short_of, arrived = self.routes.pop(0).waypoints[-1], True
        short = 0.0 if self.routes or self.short_of is None else roads.length(place, self.short_of)
        gained = roads.length(earlier, place) if index else left - self.left(roads) - short
        return Progress(gained, since, arrived, index > 0)

    def _is_done(self, route: Route, near: float, roads: Roads) -> bool:
        return roads.length(self.place, route.waypoints) <= near * roads.per_metre

    def _locate(
        self, place: Floats, read: bool, near: float, roads: Roads
    ) -> tuple[int, int] | None:
        """Which route it is on, and which waypoint it is making for."""
        waters, here = roads.waters, roads.waters.hull(place[None])
        ends = np.array([each.waypoints[-1] for each in self.routes])
        to_end = np.linalg.norm(waters.metres(ends - place), axis=1)
        at_end = (to_end <= near) & (waters.gaps(waters.legs(place, ends)) > 0)
        if read and at_end[0]:
            return 0, len(self.routes[0].waypoints) - 1
        start = self.place
        for index, route in enumerate(self.routes):
            legs = waters.legs(np.vstack([start, route.waypoints[:-1]]), route.waypoints)
            away = shapely.distance(legs, here)
            on = (away <= near) & (waters.gaps(shapely.shortest_line(legs, here)) > 0)
            if read and at_end[index]:
                return index, len(legs) - 1
            if on.any():
                return index, int(np.flatnonzero(on & (away <= away[on].min() + near / 2))[0])
            start = route.waypoints[-1]
        return None
