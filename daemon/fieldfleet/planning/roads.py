"""Shortest ways round what robots may not cross.

A place is a fractional (row, col). A pixel that a no-go zone touches at all is closed, and a leg
stays within open pixels, so no leg cuts a corner.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.model.grid import OUTSIDE, Grid

SLACK = 1 + 1e-9  # a pixel exactly at the limit of reach is within it
_CLEARANCE = 0.07  # pixels; more than half the step at which a leg is checked
_CACHED_PIXELS = 20_000_000  # in all the searches that are kept


def touched_by(grid: Grid, polygons: Iterable[Any]) -> Bools:
    """(pixels,) true where a polygon overlaps the pixel; a shared edge is no overlap."""
    import shapely

    touched = np.zeros(grid.size, bool)
    x, y = grid.centres(np.arange(grid.size))
    half_x, half_y = 0.499999 * grid.dx, 0.499999 * grid.dy
    for polygon in polygons:
        west, south, east, north = polygon.bounds
        near = (
            (x > west - grid.dx)
            & (x < east + grid.dx)
            & (y > south - grid.dy)
            & (y < north + grid.dy)
        )
        boxes = shapely.box(x[near] - half_x, y[near] - half_y, x[near] + half_x, y[near] + half_y)
        shapely.prepare(polygon)
        touched[near] |= shapely.intersects(polygon, boxes)
    return touched


class Roads:
    def __init__(self, grid: Grid, passable: Bools, in_pixels: bool = False) -> None:
        """Lengths are in metres, or with `in_pixels` in rows and columns."""
        self.grid, self.passable, self._in_pixels = grid, passable, in_pixels
        self.open = bool(passable.all())
        width, height = (1.0, 1.0) if in_pixels else grid.spacing
        self.spacing = np.array([height, width])
        self.pixel_length = float(self.spacing.max())
        self.diameter = float(np.hypot(*(self.spacing * grid.shape)))
        self._searches: dict[tuple[int, float], tuple[Floats, Ints]] = {}

    def places(self, pixels: Ints | int) -> Floats:
        return np.stack(np.divmod(pixels, self.grid.cols), axis=-1).astype(float)

    def pixel(self, place: Floats) -> int:
        return int(self.grid.pixel_at(*self.grid.coordinates(*place)))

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

    @cached_property
    def region(self) -> Ints:
        """(pixels + 1,) which connected part each is in; 0 if closed, and for OUTSIDE."""
        return np.append(ndimage.label(self.passable.reshape(self.grid.shape))[0], 0)

    @cached_property
    def _graph(self) -> Any:
        index, free = np.arange(self.grid.size).reshape(self.grid.shape), self.passable
        square = np.logical_and.reduce(
            [
                free[part]
                for part in (index[1:, 1:], index[:-1, :-1], index[1:, :-1], index[:-1, 1:])
            ]
        )
        pairs = [
            (index[:, :-1].ravel(), index[:, 1:].ravel()),
            (index[:-1].ravel(), index[1:].ravel()),
            (index[:-1, :-1][square], index[1:, 1:][square]),
            (index[:-1, 1:][square], index[1:, :-1][square]),
        ]
        start, end = map(np.concatenate, zip(*pairs, strict=True))
        start, end = start[free[start] & free[end]], end[free[start] & free[end]]
        length = np.linalg.norm(self.pixel_points[start] - self.pixel_points[end], axis=1)
        one_way = sparse.csr_array((length, (start, end)), (self.grid.size,) * 2)
        return (one_way + one_way.T).tocsr()

    def _search(self, pixel: int, limit: float = np.inf) -> tuple[Floats, Ints]:
        found = self._searches.pop((pixel, limit), None)
        if found is None:
            found = dijkstra(self._graph, indices=pixel, limit=limit, return_predecessors=True)
        self._searches[pixel, limit] = found
        if len(self._searches) > min(1000, _CACHED_PIXELS // self.grid.size):
            del self._searches[next(iter(self._searches))]
        return found

    def between(self, pixel: int, others: Ints) -> Floats:
        """The way from one pixel's centre to others'; infinite where there is none."""
        return (
            self.straight(self.places(pixel), others)
            if self.open
            else self._search(pixel)[0][others]
        )

    def table(self, pixels: Ints, others: Ints) -> Floats:
        """(pixels, others) of `between`."""
        if self.open:
            return np.asarray(cdist(self.pixel_points[pixels], self.pixel_points[others]))
        return np.array([self.between(pixel, others) for pixel in pixels.tolist()])

    def within(self, place: Floats, limit: float) -> tuple[Ints, Floats]:
        """The pixels that can be reached from an open place, and how far each is."""
        grid, here = self.grid, self.pixel(place)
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
        if not self.passable[pixels].all():
            distance = self._search(here, limit * SLACK)[0][pixels] + self.straight(
                place, np.array(here)
            )
        near = (distance <= limit * SLACK) & np.isfinite(distance)
        return pixels[near], distance[near]

    def _in_sight(self, start: Floats, end: Floats) -> bool:
        along = np.linspace(start, end, int(np.abs(end - start).max() * 10) + 2)
        corners = along[:, None] + _CLEARANCE * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        row, col = np.clip(np.rint(corners), 0, np.array(self.grid.shape) - 1).astype(int).T
        return bool(self.passable[row * self.grid.cols + col].all())

    def route(self, place: Floats, goal: int, limit: float = np.inf) -> Floats:
        """Waypoints from an open place to a pixel of the same region, no further than `limit`."""
        end, here = self.places(goal), self.pixel(place)
        if self.open or here == goal or self._in_sight(place, end):
            return end[None]
        before, path = self._search(here, limit * SLACK)[1], [goal]
        while (previous := int(before[path[-1]])) != here:
            if previous < 0:
                return self.route(place, goal) if limit < np.inf else place[None]
            path.append(previous)
        corners, steps = list[Floats](), self.places(np.array(path[::-1]))
        for index in range(1, len(steps)):
            if not self._in_sight(corners[-1] if corners else place, steps[index]):
                corners.append(steps[index - 1])
        return np.array([*corners, end])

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
        """One step's worth of the way, ending on a pixel's centre if the robot is fast enough."""
        if (
            self.pixel_length <= reach * SLACK < np.inf
            and not self.straight(place, np.array(goal)) < 1e-9
        ):
            pixels, _ = self.within(place, reach)
            left = self.between(goal, pixels)
            if len(pixels) and left.min() < self.between(goal, np.array(self.pixel(place))):
                return self.cut(place, self.route(place, int(pixels[left.argmin()]), reach), reach)
        return self.cut(place, self.route(place, goal), reach)

    def nearest(self, place: Floats, among: Bools) -> int:
        """The nearest of some pixels, as the crow flies; OUTSIDE if there are none."""
        pixels = np.flatnonzero(among)
        return int(pixels[self.straight(place, pixels).argmin()]) if len(pixels) else OUTSIDE
