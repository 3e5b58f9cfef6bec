"""A tour is the stops between leaving home and coming back. Its way keeps to the water."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.planning.roads import Roads

Stop = tuple[float, float]  # a fractional row and column
Tour = tuple[Stop, ...]

_CACHED_LEGS = 50_000
_HALVINGS = 6


def stop_at(place: Floats) -> Stop:
    return float(place[0]), float(place[1])


class Tours:
    def __init__(self, roads: Roads, home: Floats, reach: float) -> None:
        """`reach` is the longest that one tour may be, in metres."""
        self.roads, self.home, self.reach = roads, stop_at(home), reach
        self._region = roads.region_at(home)
        self._leg = lru_cache(_CACHED_LEGS)(self._found)

    def _found(self, start: Stop, end: Stop) -> tuple[Floats, float]:
        way = self.roads.way(np.array(start), np.array(end))
        if way is None:
            return np.array([end]), np.inf
        return way, self.roads.length(np.array(start), way)

    def can_stop_at(self, place: Floats) -> bool:
        waters = self.roads.waters
        roomy = waters.afloat(place) and waters.gap(place) >= waters.clearance
        return roomy and self.roads.region_at(place) == self._region

    def apart(self, start: Stop, end: Stop) -> float:
        return self._leg(start, end)[1]

    def _legs(self, tour: Tour) -> list[tuple[Floats, float]]:
        return list(map(self._leg, (self.home, *tour), (*tour, self.home)))

    def length(self, tour: Tour) -> float:
        return sum(length for _, length in self._legs(tour))

    def line(self, tour: Tour) -> Floats:
        """(n, 2) every place at which it turns, from home to home."""
        line = np.vstack([self.home, *(way for way, _ in self._legs(tour))])
        return np.asarray(line[np.r_[True, np.diff(line, axis=0).any(axis=1)]])

    def shared(self, stops: Sequence[Stop], vehicles: int) -> list[Tour]:
        """One long way, cut into a tour for each vehicle, of much the same length."""
        if not stops:
            return [()] * vehicles
        along = np.r_[0, np.cumsum(list(map(self.apart, stops[:-1], stops[1:])))]
        owner = np.minimum(along * vehicles // (along[-1] or 1), vehicles - 1)
        return [
            tuple(stops[index] for index in np.flatnonzero(owner == vehicle).tolist())
            for vehicle in range(vehicles)
        ]

    def within_reach(self, tour: Tour) -> Tour:
        """It turns for home when it must, which may be part of the way along a leg."""
        kept, gone, last = 0, 0.0, self.home
        for stop in tour:
            gone += self.apart(last, stop)
            if gone + self.apart(stop, self.home) > self.reach:
                break
            kept, last = kept + 1, stop
        if kept == len(tour):
            return tour
        way, length = self._leg(last, tour[kept])
        best, low, high = tour[:kept], 0.0, min(length, self.reach)
        for _ in range(_HALVINGS if np.isfinite(length) else 0):
            middle = (low + high) / 2
            place = self.roads.cut(np.array(last), way, middle)[-1]
            longer = (*tour[:kept], stop_at(place))
            if self.can_stop_at(place) and self.length(longer) <= self.reach:
                best, low = longer, middle
            else:
                high = middle
        return best
