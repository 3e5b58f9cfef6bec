"""White noise that is smoothed by way of the water, at one scale.

A knot gives a site the weight √area · exp(−2d²/scale²), where d is the way between them and `area`
the water that the knot stands for. With each site's weights scaled to unit length, the product of
two sites' weights is a correlation. In open water that is exp(−distance²/scale²).

Knots come from a lattice of cells: one for each piece of water in a cell, at its centre of area.
The lattice runs on beyond the grid, where each edge pixel is repeated. Open water stays open there,
and a wall stays a wall.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints, sum_by
from fieldfleet.model.grid import least_in_each
from fieldfleet.model.waterways import Waterways, lengths_of, pixel_axes

# Cells, in scales. A very smooth kernel has no finer scale to hide the lattice's ripple, and with
# the wider cell its error bars would be too narrow between close and precise readings.
CELL, CELL_IF_SMOOTH = 0.6, 0.5
_REACH = 1.65  # scales; a weight there is 0.4% of the peak
_MOST_SHRINKING = 2.0  # of pixels away from the grid's centre, that searches allow for


class _Strips(NamedTuple):
    """One axis, cut at the edges of both pixels and cells. Lengths are in pixels."""

    pixel: Ints
    cell: Ints
    middle: Floats
    width: Floats


class _Knots(NamedTuple):
    anchor: Ints  # the site from which ways are measured
    place: Floats  # (knots, 2) row and column
    area: Floats  # pixels


def bumps(
    ways: Waterways, scale: float, cell_side: float, stretched: Callable[[Floats], Floats]
) -> Any:
    """A sparse (sites, knots) matrix with rows of unit length. `stretched` made `ways.points`."""
    from scipy.sparse import csr_array

    grid = ways.grid
    cell = cell_side * scale / lengths_of(ways.axes)
    knots = _with_backwaters(ways, _lattice_knots(ways, cell), cell)
    row, col = (index[knots.anchor] for index in grid.site_rows_cols)
    off_anchor = knots.place - np.column_stack([row, col])
    axes = stretched(pixel_axes(grid, row, col))
    points = ways.points[knots.anchor] + np.einsum("ka,kad->kd", off_anchor, axes)

    shrinking = min((lengths_of(ways.axes) / np.linalg.norm(axes, axis=2)).max(), _MOST_SHRINKING)
    limit = ways.zigzag * (_REACH * scale * shrinking + ways.move_lengths.max() / 2)
    knots_of_anchor = csr_array(
        (np.ones(len(points), bool), (knots.anchor, np.arange(len(points)))),
        shape=(grid.sites, len(points)),
    )
    sites, columns, weights = [], [], []
    for sources in _rounds(ways, np.unique(knots.anchor), cell, limit):
        reached, source, length = ways.nearest(sources, limit)
        detour = ways.detours(reached, source, length)
        way, knot = knots_of_anchor[source].tocoo().coords
        site = reached[way]
        straight = lengths_of(ways.points.take(site, axis=0) - points.take(knot, axis=0))
        height = np.exp(-2 * ((straight + detour[way]) / scale) ** 2) - math.exp(-2 * _REACH**2)
        kept = height > 0
        sites.append(site[kept].astype(np.int32))
        columns.append(knot[kept].astype(np.int32))
        weights.append(height[kept] * np.sqrt(knots.area[knot[kept]]))
    site, knot, weight = map(np.concatenate, (sites, columns, weights))
    weight /= np.sqrt(sum_by(site, weight**2))[site]
    return csr_array((weight, (site, knot)), shape=(grid.sites, len(points)))


def _strips(pixels: int, cell: float) -> _Strips:
    beyond = math.ceil(_REACH / CELL_IF_SMOOTH)
    cell_edges = np.arange(-beyond, math.ceil(pixels / cell) + beyond + 1) * cell
    edges = np.union1d(np.round(cell_edges, 9), np.arange(pixels + 1))
    middle = (edges[:-1] + edges[1:]) / 2
    pixel = np.clip(np.floor(middle), 0, pixels - 1).astype(np.int64)
    return _Strips(pixel, np.searchsorted(cell_edges, middle), middle - 0.5, np.diff(edges))


def _lattice_knots(ways: Waterways, cell: Floats) -> _Knots:
    from scipy.ndimage import label

    grid = ways.grid
    down, across = _strips(grid.rows, cell[0]), _strips(grid.cols, cell[1])
    row, col = np.nonzero(ways.water[np.ix_(down.pixel, across.pixel)])
    # With a dry line between one cell and the next, each piece gets a label of its own.
    apart = row + down.cell[row], col + across.cell[col]
    image = np.zeros((apart[0].max() + 1, apart[1].max() + 1), bool)
    image[apart] = True
    piece = label(image)[0][apart] - 1
    areas = down.width[row] * across.width[col]
    area = sum_by(piece, areas)
    middles = np.column_stack([down.middle[row], across.middle[col]])
    place = np.column_stack([sum_by(piece, areas * each) / area for each in middles.T])
    central = least_in_each(piece, lengths_of((middles - place[piece]) @ ways.axes))
    anchor = grid.site_at_index(down.pixel[row[central]], across.pixel[col[central]])
    return _Knots(anchor, place, area)


def _with_backwaters(ways: Waterways, knots: _Knots, cell: Floats) -> _Knots:
    """More knots where water winds so much within a cell that some of it is far from any."""
    # In open water no site is further from an anchor than half a cell and half a pixel each way.
    too_far = float((cell + 1) @ lengths_of(ways.axes)) / 2
    while True:
        _, source, length = ways.nearest(np.unique(knots.anchor))
        far = np.flatnonzero(length > too_far)
        if not len(far):
            return knots
        group = np.unique(source[far], return_inverse=True)[1]
        added = far[least_in_each(group, -length[far])]
        source = ways.nearest(np.union1d(knots.anchor, added))[1]
        place = np.column_stack([index[added] for index in ways.grid.site_rows_cols])
        knots = _Knots(
            np.concatenate([knots.anchor, added]),
            np.concatenate([knots.place, place]),
            np.concatenate([knots.area, np.bincount(source)[added]]),
        )


def _rounds(ways: Waterways, anchors: Ints, cell: Floats, limit: float) -> list[Ints]:
    """Groups of anchors that share no site within `limit`, so that one search serves each group.

    The grid is cut into boxes. A group takes boxes that are over two reaches apart, and from each
    of those at most one anchor for each lake.
    """
    reach = limit * np.sqrt(np.linalg.inv(ways.axes @ ways.axes.T).diagonal())
    side = np.maximum(cell, 1)
    places = np.column_stack([index[anchors] for index in ways.grid.site_rows_cols])
    box = np.floor((places + 0.5) / side).astype(np.int64)
    period = np.ceil(2 * reach / side).astype(np.int64) + 1
    turn = np.zeros(len(anchors), np.int64)
    for members in _groups(np.column_stack([box, ways.lake[anchors]]), larger_than=1):
        turn[members] = np.arange(len(members))
    return [anchors[members] for members in _groups(np.column_stack([box % period, turn]))]


def _groups(keys: Ints, larger_than: int = 0) -> list[Ints]:
    """The indices of equal rows of `keys`."""
    flat = np.ravel_multi_index(tuple(keys.T), keys.max(axis=0) + 1)
    order = np.argsort(flat, kind="stable")
    _, starts, counts = np.unique(flat[order], return_index=True, return_counts=True)
    large = counts > larger_than
    return [order[at : at + n] for at, n in zip(starts[large], counts[large], strict=True)]
