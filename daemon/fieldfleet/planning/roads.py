"""Shortest ways over the water, between places and the stations of pixels.

A place is a fractional (row, col). In open water every way is straight, and a pixel's station is
its centre. Otherwise a way is found in the mesh, and then pulled as taut as the shore allows.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.planning.mesh import NOWHERE, Mesh
from fieldfleet.planning.waters import Waters

SLACK = 1 + 1e-9  # a pixel exactly at the limit of reach is within it
_CACHED_PIXELS = 20_000_000  # in all the searches that are kept
_PULLED_AT_ONCE = 48  # nodes
_NO_TIGHTER = 0.9  # times the room of the legs that a short cut replaces
_SQUEEZED = 0.5  # of the next node's room, under which a way's end first steps clear of the shore
_OFF_THE_EDGE = 0.1  # of the clearance
_WAYS_BACK = 60  # places tried, for a robot that is astray
_OVER_LAND = 3.0  # metres on the water that one aground is worth


class Roads:
    def __init__(self, waters: Waters, in_pixels: bool = False) -> None:
        """Lengths are in metres, or with `in_pixels` in rows and columns."""
        self.waters, self.grid, self.open = waters, waters.grid, waters.open
        self._in_pixels = in_pixels
        self.spacing = np.ones(2) if in_pixels else waters.scale
        self.pixel_length = float(self.spacing.max())
        self.per_metre = self.pixel_length / float(waters.scale.max())
        self.diameter = float(np.hypot(*(self.spacing * self.grid.shape)))
        self._search = lru_cache(min(1000, _CACHED_PIXELS // self.grid.size))(self._searched)
        self._entries = lru_cache(1000)(lambda *place: self._mesh.entry(np.array(place)))
        # A step asks about each robot's few places many times over.
        self._pixels = lru_cache(1000)(
            lambda *place: int(self.grid.pixel_at(*self.grid.coordinates(*place)))
        )
        self._point = lru_cache(1000)(lambda *place: tuple(self.points(np.array(place)).tolist()))

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(self.waters)

    @cached_property
    def _graph(self) -> Any:
        return self._mesh.graph(self.points(self._mesh.nodes))

    @cached_property
    def _regions(self) -> Ints:
        return self._mesh.regions(self._graph)

    @cached_property
    def passable(self) -> Bools:
        """(pixels,) it has a station."""
        return np.ones(self.grid.size, bool) if self.open else self._mesh.passable

    @cached_property
    def region(self) -> Ints:
        """(pixels + 1,) which connected part each is in; 0 if closed, and for OUTSIDE."""
        return np.append(self.passable * 1 if self.open else self._regions[: self.grid.size], 0)

    def prepare(self) -> None:
        """Builds now what would be built on first use."""
        _ = self.region

    def nodes_near(self, place: Floats, limit: float) -> Floats:
        """Places that can be reached within the limit, nearest first."""
        if self.open or (entry := self._entry(place)) == NOWHERE:
            return np.zeros((0, 2))
        distance = self._search(entry, limit)[0]
        order = np.argsort(distance, kind="stable")
        return np.asarray(self._mesh.nodes[order[np.isfinite(distance[order])]])

    def region_at(self, place: Floats) -> int:
        if self.open:
            return int(self.region[self.pixel(place)])
        entry = self._entry(place)
        return 0 if entry == NOWHERE else int(self._regions[entry])

    def _entry(self, place: Floats) -> int:
        return self._entries(*place.tolist())

    def places(self, pixels: Ints | int) -> Floats:
        if self.open:
            return np.stack(np.divmod(pixels, self.grid.cols), axis=-1).astype(float)
        return np.array(self._mesh.nodes[pixels])

    def pixel(self, place: Floats) -> int:
        return self._pixels(*place.tolist())

    def points(self, places: Floats) -> Floats:
        return places if self._in_pixels else self.grid.points(places[..., 0], places[..., 1])

    @cached_property
    def pixel_points(self) -> Floats:
        return self.points(self.places(np.arange(self.grid.size)))

    def straight(self, place: Floats, pixels: Ints) -> Floats:
        return np.asarray(np.linalg.norm(self.pixel_points[pixels] - self.points(place), axis=-1))

    def legs(self, place: Floats, waypoints: Floats) -> Floats:
        points = self.points(np.vstack([place, waypoints]))
        return np.asarray(np.linalg.norm(np.diff(points, axis=0), axis=1))

    def length(self, place: Floats, waypoints: Floats) -> float:
        if waypoints.size == place.size:
            return math.dist(self._point(*place.tolist()), self._point(*waypoints.ravel().tolist()))
        return float(self.legs(place, waypoints).sum())

    def _searched(self, node: int, limit: float) -> tuple[Floats, Ints]:
        distance, before = dijkstra(
            self._graph, indices=node, limit=limit, return_predecessors=True
        )
        return distance, before

    def away(self, place: Floats, pixels: Ints, limit: float = np.inf) -> Floats:
        """The way from a place to pixels' stations; infinite where there is none."""
        if self.open:
            return self.straight(place, pixels)
        if (entry := self._entry(place)) == NOWHERE:
            return np.full(np.shape(pixels), np.inf)
        return self._search(entry, limit)[0][pixels] + self.length(place, self._mesh.nodes[entry])

    def apart(self, place: Floats, other: Floats) -> float:
        """The way between two places. It is quick if `place` is often the same."""
        if self.open:
            return self.length(place, other)
        first, last, nodes = self._entry(place), self._entry(other), self._mesh.nodes
        if NOWHERE in (first, last):
            return np.inf
        ends = self.length(place, nodes[first]) + self.length(other, nodes[last])
        return float(self._search(first, np.inf)[0][last]) + ends

    def table(self, pixels: Ints, others: Ints) -> Floats:
        """(pixels, others) ways between stations."""
        if self.open:
            return np.asarray(cdist(self.pixel_points[pixels], self.pixel_points[others]))
        return np.array([self._search(pixel, np.inf)[0][others] for pixel in pixels.tolist()])

    def within(self, place: Floats, limit: float) -> tuple[Ints, Floats]:
        """The pixels that can be reached from a place, or else the nearest, and how far each is."""
        grid = self.grid
        # Twice the nominal span allows for pixels that narrow towards a pole.
        span = np.minimum(
            limit / self.spacing * (2 if grid.projection.on_earth else 1) + 1, grid.shape
        )
        low, high = (
            np.maximum(place - span, 0).astype(int),
            np.minimum(place + span + 1, grid.shape).astype(int),
        )
        pixels = (
            np.arange(low[0], high[0])[:, None] * grid.cols + np.arange(low[1], high[1])
        ).ravel()
        distance = self.straight(place, pixels)
        if not self.open:
            by_mesh = self.away(place, pixels, 2 * limit)
            # The mesh's legs have few headings, so it makes a pixel at the edge seem too far.
            edge = np.flatnonzero(
                (distance <= limit * SLACK) & (by_mesh > limit) & (by_mesh < np.inf)
            )
            seen = edge[self.waters.in_sight(place, self.places(pixels[edge]))]
            by_mesh[seen] = distance[seen]
            distance = by_mesh
        if not (distance <= limit * SLACK).any():
            pixels = np.arange(grid.size)
            distance = self.away(place, pixels)
            limit = distance.min()
        near = (distance <= limit * SLACK) & np.isfinite(distance)
        return pixels[near], distance[near]

    def way(self, place: Floats, goal: Floats, limit: float = np.inf) -> Floats | None:
        """Waypoints to the goal, or None if there is no way. `limit` only saves time."""
        if self.open or self._has_room(place, goal):
            return goal[None]
        first, last = self._entry(place), self._entry(goal)
        if NOWHERE in (first, last) or self._regions[first] != self._regions[last]:
            return None
        last_leg = max(self.length(self._mesh.nodes[last], goal), self.pixel_length)
        if self.length(place, goal) <= last_leg and self.waters.in_sight(place, goal[None])[0]:
            return goal[None]
        distance, before = self._search(first, limit)
        if np.isinf(distance[last]):
            before = self._search(first, np.inf)[1]
        path = [last]
        while path[-1] != first:
            path.append(int(before[path[-1]]))
        return self._pulled(np.vstack([place, self._mesh.nodes[path[::-1]], goal]))

    def _has_room(self, place: Floats, goal: Floats) -> bool:
        """For a straight leg: as much as its ends have, unless one is squeezed and it is long."""
        waters = self.waters
        if not (waters.afloat(place) and waters.afloat(goal)):
            return False
        needed = min(waters.gap(place), waters.gap(goal))
        if np.linalg.norm(waters.metres(goal - place)) > 2 * waters.berth:
            needed = max(needed, waters.clearance, _SQUEEZED * waters.berth)
        return bool(waters.keeps(waters.gaps(waters.legs(place, goal)), needed)[0])

    def _pulled(self, path: Floats) -> Floats:
        waters = self.waters
        path = path[np.r_[True, np.abs(np.diff(path, axis=0)).max(axis=1) > 0]]
        room = waters.gaps(waters.legs(path[:-1], path[1:]))
        own = waters.gaps(shapely.points(waters.metres(path)))
        corners, at, end = list[int](), 0, len(path) - 1
        if end > 1 and own[0] < min(_SQUEEZED * own[1], 2 * waters.clearance):
            corners.append(at := 1)
        stop = end - 1 if end > at + 1 and own[-1] < _SQUEEZED * own[-2] else end
        while at < stop:
            ahead = np.arange(at + 1, min(at + _PULLED_AT_ONCE, stop) + 1)
            tightest = np.minimum.accumulate(room[ahead - 1])
            needed = np.maximum(_NO_TIGHTER * tightest, np.minimum(tightest, waters.clearance))
            fits = waters.keeps(waters.gaps(waters.legs(path[at], path[ahead])), needed)
            corners.append(at := int(ahead[fits].max(initial=at + 1)))
        return path[[*corners, end] if at < end or not corners else corners]

    def rest_of(self, course: Floats, place: Floats, near: float) -> Floats | None:
        """The waypoints that are left of a line of places, if this place is on it."""
        waters = self.waters
        away = shapely.distance(waters.legs(course[:-1], course[1:]), waters.hull(place[None]))
        rest = course[len(away) - int(away[::-1].argmin()) :]
        return rest if away.min() <= near and waters.in_sight(place, rest[:1])[0] else None

    def route(self, place: Floats, goal: int, limit: float = np.inf) -> Floats:
        """Waypoints to a pixel's station. With no way there, the robot stays."""
        way = self.way(place, self.places(goal), limit)
        return place[None] if way is None else way

    def cut(self, place: Floats, waypoints: Floats, reach: float) -> Floats:
        """As much of the way as is within reach."""
        legs = self.legs(place, waypoints)
        whole = int(np.searchsorted(legs.cumsum(), reach * SLACK, side="right"))
        if whole == len(legs):
            return waypoints
        start, left = (waypoints[whole - 1] if whole else place), max(reach - legs[:whole].sum(), 0)
        end = start + (waypoints[whole] - start) * left / legs[whole]
        # On Earth, equal shares of a long leg are not quite equal in length.
        end = start + (end - start) * min(1, left / max(self.legs(start, end[None])[0], 1e-12))
        return np.vstack([waypoints[:whole], end])

    def toward(self, place: Floats, goal: int, reach: float) -> Floats:
        """One step's worth of the way, ending at a station if the robot is fast enough."""
        if (
            self.pixel_length <= reach * SLACK < np.inf
            and not self.straight(place, np.array(goal)) < 1e-9
        ):
            pixels, _ = self.within(place, reach)
            left = self.away(self.places(goal), pixels)
            if len(pixels) and left.min() < self.apart(self.places(goal), place) / SLACK:
                goal = int(pixels[left.argmin()])
        return self.cut(place, self.route(place, goal, 2 * reach), reach)

    def way_back(self, place: Floats, came_from: Floats | None) -> Floats | None:
        """Where a robot that is off the water should make for: near, and on the side it left."""
        waters = self.waters
        if self.open:
            return np.asarray(np.clip(place.round(), 0, np.array(self.grid.shape) - 1))
        if waters.free.is_empty:
            return None
        nearest = waters.places(shapely.shortest_line(waters.free, waters.hull(place[None])))[:1]
        nodes = self._mesh.nodes[self._regions > 0]
        order = np.argsort(np.linalg.norm(waters.metres(nodes - place), axis=1), kind="stable")
        tried = np.vstack([nodes[order[:_WAYS_BACK]], nearest])
        if came_from is not None and self.region_at(came_from):
            tried = np.vstack([tried, came_from])
        tried = tried[waters.leaves_once(place, tried)]
        if not len(tried):
            return None
        cost = _OVER_LAND * np.linalg.norm(self.points(tried) - self.points(place), axis=1)
        if came_from is not None and self.region_at(came_from):
            cost += [min(self.apart(came_from, each), 1e3 * self.diameter) for each in tried]
        return np.asarray(tried[cost.argmin()])

    def berth_for(self, dock: Floats, region: int) -> Floats:
        """The dock itself if a robot in that region can get there, else the nearest it can."""
        waters = self.waters
        # A leg to the very edge of the water could not be told from one that touches land.
        off_the_edge = waters.gap(dock) >= _OFF_THE_EDGE * waters.clearance
        if self.open or (off_the_edge and self.region_at(dock) == region):
            return dock
        nodes = self._mesh.nodes[self._regions == region]
        nearest = waters.places(shapely.shortest_line(waters.free, waters.hull(dock[None])))[0]
        if self.region_at(nearest) == region:
            return np.asarray(nearest)
        return np.asarray(nodes[np.linalg.norm(waters.metres(nodes - dock), axis=1).argmin()])
