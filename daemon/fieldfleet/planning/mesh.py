"""A graph of safe legs over the water.

Its nodes are a *station* in each pixel that has water, and the middles of the sides of a
triangulation. Stations give short ways across open water. The triangles reach every channel,
however narrow beside a pixel, and their middles keep to the middle of it.
"""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.planning.waters import Waters

NOWHERE = -1
_TRIED = np.argwhere(np.ones((5, 5))) * 0.2 - 0.4  # places in a pixel, about its centre
_OFF_CENTRE = 0.01  # of the berth, that a station gives up to be a pixel nearer its centre
_LINKS = 6  # nearest stations, for each middle
_ENTRIES = 12  # nearest nodes, for a place
_TIGHT_COSTS = 0.5  # more, for a leg that grazes the shore
_MOST_SIDES, _SKETCHED = 4000, 60  # that cutting up the shore may add


class Mesh:
    def __init__(self, waters: Waters) -> None:
        self._waters, grid = waters, waters.grid
        self._shore = shapely.segmentize(waters.free.boundary, waters.pixel / 2)
        self._triangles, middles, self._sides = _triangulated(waters)
        stations, self.passable = self._stations(middles)
        self.nodes = np.vstack([stations, middles])  # places; the first are by pixel
        self._usable = np.flatnonzero(np.r_[self.passable, np.ones(len(middles), bool)])
        self._sides = np.where(self._sides == NOWHERE, NOWHERE, self._sides + grid.size)

    @cached_property
    def _by_shore(self) -> Bools:
        """(pixels,) within the berth of the shore, or may be."""
        waters, grid = self._waters, self._waters.grid
        rows, cols = np.rint(waters.places(self._shore)).astype(int).T
        near = np.zeros(grid.shape, bool)
        near[np.clip(rows, 0, grid.rows - 1), np.clip(cols, 0, grid.cols - 1)] = True
        return np.asarray(ndimage.binary_dilation(near, np.ones((3, 3))).ravel())

    def _stations(self, middles: Floats) -> tuple[Floats, Bools]:
        """The centre of each pixel, or the place nearest to it that has most room."""
        waters, grid = self._waters, self._waters.grid
        stations = np.argwhere(np.ones(grid.shape)).astype(float)
        if waters.sketch:
            return stations, np.zeros(grid.size, bool)
        passable = waters.clear_of_shore(stations)
        near = np.flatnonzero(self._by_shore)
        gaps = waters.gaps(shapely.points(waters.metres(stations[near])))
        tight = near[~passable[near] | (gaps < waters.berth)]
        tried = np.vstack([(stations[tight, None] + _TRIED).reshape(-1, 2), middles])
        tried = tried[waters.clear_of_shore(tried)]
        pixel = grid.pixel_at(*grid.coordinates(*tried.T))
        tried, pixel = tried[np.isin(pixel, tight)], pixel[np.isin(pixel, tight)]
        room = waters.gaps(shapely.points(waters.metres(tried))) / waters.berth
        # Where the centre is on the water, the pixel stands for that side of a spit.
        seen = ~passable[pixel] | (waters.gaps(waters.legs(stations[pixel], tried)) > 0)
        worth = seen + room - _OFF_CENTRE * np.linalg.norm(tried - stations[pixel], axis=1)
        order = np.lexsort((-worth, pixel))
        best = order[np.unique(pixel[order], return_index=True)[1]]
        stations[pixel[best]], passable[pixel[best]] = tried[best], True
        return stations, passable

    @cached_property
    def _near_nodes(self) -> KDTree:
        return KDTree(self._waters.metres(self.nodes[self._usable]))

    def _in_triangles(self, places: Floats) -> tuple[Ints, Ints]:
        """Pairs of a place and the middle of a side of the triangle that it lies in."""
        points = shapely.points(self._waters.metres(places))
        place, triangle = self._triangles.query(points, "intersects")
        middle = self._sides[triangle].ravel()
        return np.repeat(place, self._sides.shape[1])[middle != NOWHERE], middle[middle != NOWHERE]

    def _links(self) -> tuple[Ints, Ints]:
        """Pairs of nodes that may be in sight of each other."""
        waters, grid = self._waters, self._waters.grid
        index = np.arange(grid.size).reshape(grid.shape)
        pairs = [
            (index[:, :-1], index[:, 1:]),
            (index[:-1], index[1:]),
            (index[:-1, :-1], index[1:, 1:]),
            (index[:-1, 1:], index[1:, :-1]),
            (self._sides[:, [0, 0, 0, 1, 1, 2]], self._sides[:, [1, 2, 3, 2, 3, 3]]),
        ]
        shore = np.flatnonzero(self._by_shore & self.passable)
        station, middle = self._in_triangles(self.nodes[shore])
        pairs.append((shore[station], middle))
        if len(wet := np.flatnonzero(self.passable)):
            middles, count = np.arange(grid.size, len(self.nodes)), min(_LINKS, len(wet))
            tree = KDTree(waters.metres(self.nodes[wet]))
            near = tree.query(waters.metres(self.nodes[middles]), list(range(1, count + 1)))[1]
            pairs.append((np.repeat(middles, count), wet[near]))
        ends = np.hstack([[first.ravel(), second.ravel()] for first, second in pairs])
        usable = np.zeros(len(self.nodes) + 1, bool)
        usable[self._usable] = True
        first, second = np.sort(ends[:, usable[ends].all(axis=0)], axis=0)
        return np.divmod(np.unique(first * len(self.nodes) + second), len(self.nodes))

    def graph(self, points: Floats) -> Any:
        """With lengths between these `points` of the nodes, and somewhat more by the shore."""
        waters, (first, second) = self._waters, self._links()
        at_sea = np.r_[~self._by_shore, np.zeros(len(self.nodes) - waters.grid.size, bool)]
        gaps, tested = np.full(len(first), waters.berth), ~(at_sea[first] & at_sea[second])
        gaps[tested] = waters.gaps(
            waters.legs(self.nodes[first[tested]], self.nodes[second[tested]])
        )
        length = np.linalg.norm(points[first] - points[second], axis=1)
        cost = length * (1 + _TIGHT_COSTS * (1 - gaps / waters.berth)) + 1e-12
        safe = waters.keeps(gaps, waters.clearance)
        one_way = sparse.csr_array((cost[safe], (first[safe], second[safe])), (len(points),) * 2)
        return (one_way + one_way.T).tocsr()

    def regions(self, graph: Any) -> Ints:
        """(nodes,) the connected part that each is in, from 1; 0 for a pixel with no water."""
        regions = np.zeros(len(self.nodes), np.int64)
        regions[self._usable] = 1 + connected_components(graph, directed=False)[1][self._usable]
        return regions

    def entry(self, place: Floats) -> int:
        """The nearest node in sight of a place, or `NOWHERE`."""
        waters, count = self._waters, min(_ENTRIES, len(self._usable))
        if not count or not waters.afloat(place):
            return NOWHERE
        near = self._usable[
            self._near_nodes.query(waters.metres(place), list(range(1, count + 1)))[1]
        ]
        if not (seen := waters.in_sight(place, self.nodes[near])).any():
            inside = waters.places(shapely.shortest_line(waters.free, waters.hull(place[None])))[0]
            near = self._sides[self._triangles.nearest(waters.hull(inside[None]))]
            near = near[near != NOWHERE]
            seen = waters.gaps(waters.legs(place, self.nodes[near])) > 0
        return int(near[seen][0]) if seen.any() else NOWHERE


def _triangulated(waters: Waters) -> tuple[shapely.STRtree, Floats, Ints]:
    """The triangles, their nodes, and (triangles, 4) those on each one's inner sides and centre."""
    longest = max(waters.pixel, waters.free.length / (_SKETCHED if waters.sketch else _MOST_SIDES))
    triangles = shapely.get_parts(
        shapely.constrained_delaunay_triangles(shapely.segmentize(waters.free, longest))
    )
    corners = waters.places(triangles).reshape(-1, 4, 2)
    halves = (corners[:, :-1] + corners[:, 1:]).reshape(-1, 2) / 2
    middles, side, shared = np.unique(halves, axis=0, return_inverse=True, return_counts=True)
    number = np.where(shared > 1, np.cumsum(shared > 1) - 1, NOWHERE)
    sides, middles = number[side].reshape(-1, 3), middles[shared > 1]
    # A triangle at the end of an arm has one inner side, and its centre reaches further in.
    tips = (sides != NOWHERE).sum(axis=1) <= 1
    centres = np.where(tips, len(middles) + np.cumsum(tips) - 1, NOWHERE)
    nodes = np.vstack([middles, corners[tips, :-1].mean(axis=1)])
    return shapely.STRtree(triangles), nodes, np.column_stack([sides, centres])
