"""Where robots may be, as polygons, and how near a leg comes to what they must not touch.

A *place* is a fractional (row, col). Shapes are in metres down and across the grid, in which a
straight line is straight in the area's CRS too. The *shore* is the edge of land or of a zone. The
edge of a plain rectangle of pixels is no shore.
"""

import threading
from collections.abc import Iterable, Sequence
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import shapely

from fieldfleet.arrays import Bools, Floats
from fieldfleet.model.grid import Grid

_BERTH = 0.15  # pixels that routes keep from the shore, where there is room
_HAIR = 1e-4  # pixels; the least clearance
_ROUNDING = 0.99
_SMOOTHED_BY = 0.1  # of the clearance


def outline_of(grid: Grid, pixels: Bools) -> Any:
    """The union of some pixels, in the area's CRS."""
    edges = np.diff(pixels.reshape(grid.shape).astype(int), prepend=0, append=0)
    (row, first), last = np.nonzero(edges == 1), np.nonzero(edges == -1)[1]
    west, north = grid.coordinates(row - 0.5, first - 0.5)
    east, south = grid.coordinates(row + 0.5, last - 0.5)
    return shapely.union_all(shapely.box(west, south, east, north))


class Waters:
    def __init__(self, grid: Grid, outline: Any, zones: Iterable[Any], clearance: float) -> None:
        """The polygons are in the area's CRS. With no `outline`, robots keep to the grid."""
        self.grid, self.scale = grid, np.array(grid.spacing[::-1])
        self.pixel = float(self.scale.min())
        self.clearance = max(clearance, _HAIR * self.pixel)
        self.berth = max(self.clearance, _BERTH * self.pixel)
        self.sketch = False  # true if no pixel needs a station
        self._lock = threading.Lock()  # a prepared shape builds its index as it is used
        self._bounded = outline is not None
        self._limits = self.shape_of(outline if self._bounded else shapely.box(*grid.bounds))
        self._zones = shapely.union_all([self.shape_of(zone) for zone in zones])
        self.open = not self._bounded and not shapely.dwithin(self._limits, self._zones, self.berth)

    @cached_property
    def identity(self) -> str:
        """The same for the same water, in any run."""
        about = repr((self.clearance, self._bounded, self.grid.shape)).encode()
        return blake2b(about + self._limits.wkb + self._zones.wkb, digest_size=16).hexdigest()

    def without(self, shape: Any) -> "Waters":
        """Less a shape in metres, for finding one way round it."""
        narrowed = Waters(self.grid, None, (), self.clearance)
        narrowed._bounded, narrowed._limits = self._bounded, self._limits
        narrowed._zones, narrowed.open, narrowed.sketch = self._zones.union(shape), False, True
        return narrowed

    def shape_of(self, polygon: Any) -> Any:
        grid = self.grid

        def convert(corners: Floats) -> Floats:
            down, across = (
                (grid.north - corners[:, 1]) / grid.dy,
                (corners[:, 0] - grid.west) / grid.dx,
            )
            return self.metres(np.column_stack([down, across]) - 0.5)

        return shapely.transform(polygon, convert)

    def metres(self, places: Floats) -> Floats:
        return np.asarray(places * self.scale)

    def places(self, shape: Any) -> Floats:
        return np.asarray(shapely.get_coordinates(shape) / self.scale)

    def hull(self, places: Floats) -> Any:
        return shapely.multipoints(self.metres(places)).convex_hull

    @cached_property
    def area(self) -> Any:
        """All the water, up to the shore."""
        area = self._limits.difference(self._zones)
        shapely.prepare(area)
        return area

    @property
    def navigable(self) -> Any:
        """The same, with room beyond the edge of a plain rectangle, which is no shore."""
        if self._bounded:
            return self.area
        return self._limits.buffer(2 * self.berth, join_style="mitre").difference(self._zones)

    @cached_property
    def free(self) -> Any:
        """The water that is clear of the shore."""
        margin = (1 + _SMOOTHED_BY) * self.clearance
        around = self._limits if self._bounded else self._limits.envelope.buffer(3 * margin, 1)
        free = around.difference(self._zones).buffer(-margin, join_style="mitre", mitre_limit=2)
        free = free.simplify(_SMOOTHED_BY * self.clearance)
        parts = shapely.get_parts(free if self._bounded else free.intersection(self._limits))
        free = shapely.multipolygons(parts[shapely.area(parts) > 0])
        shapely.prepare(free)
        return free

    @cached_property
    def _shore(self) -> shapely.STRtree:
        rings = shapely.get_rings(shapely.get_parts(self.area if self._bounded else self._zones))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        sides = np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]
        return shapely.STRtree(shapely.linestrings(sides) if len(sides) else [])

    def gaps(self, shapes: Sequence[Any]) -> Floats:
        """Metres from each shape to the shore, up to the berth."""
        gaps = np.full(len(shapes), self.berth)
        if len(shapes) and not self.open:
            (near, _), distance = self._shore.query_nearest(
                shapes, self.berth, return_distance=True, all_matches=False
            )
            gaps[near] = distance
        return gaps

    def gap(self, place: Floats) -> float:
        return float(self.gaps([shapely.points(self.metres(place))])[0])

    def legs(self, starts: Floats, ends: Floats) -> Any:
        starts, ends = np.broadcast_arrays(np.atleast_2d(starts), np.atleast_2d(ends))
        return shapely.linestrings(self.metres(np.stack([starts, ends], axis=1)))

    def afloat(self, place: Floats) -> bool:
        with self._lock:
            return bool(shapely.intersects_xy(self.area, *self.metres(place)))

    def clear_of_shore(self, places: Floats) -> Bools:
        with self._lock:
            return np.asarray(shapely.intersects_xy(self.free, *self.metres(places).T))

    def length_aground(self, track: Floats) -> float:
        """Metres of a track of places that lie on land or in a zone."""
        line = shapely.linestrings(self.metres(track))
        return float((line.difference(self.area) if self._bounded else line & self._zones).length)

    def keeps(self, gaps: Floats, needed: Floats | float) -> Bools:
        return np.asarray((gaps > 0) & (gaps >= _ROUNDING * needed))

    def in_sight(self, place: Floats, others: Floats) -> Bools:
        """Whether a leg to each keeps the clearance, or comes no nearer than its ends are."""
        ends = self.gaps(shapely.points(self.metres(np.vstack([place, others]))))
        needed = np.minimum(np.minimum(ends[0], ends[1:]), self.clearance)
        return self.keeps(self.gaps(self.legs(place, others)), needed)

    def leaves_once(self, place: Floats, others: Floats) -> Bools:
        """Whether a leg from land or a zone to each stays on the water, once it is there."""
        wet = shapely.line_merge(shapely.intersection(self.legs(place, others), self.area))
        once = shapely.get_num_geometries(wet) <= 1
        if self._bounded and shapely.intersects_xy(self._limits, *self.metres(place)):
            once &= shapely.covers(self._limits, self.legs(place, others))  # a zone is not land
        return np.asarray(once)
