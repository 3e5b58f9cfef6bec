"""Water that lies inside an outline, in pixels whose centres do not."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from fieldfleet.model.grid import Grid

_AROUND = np.argwhere(np.ones((3, 3))) - 1
_OVER_LAND = 10.0  # pixels added to the way to a site that cannot be seen


def with_channels(grid: "Grid", centred: Bools, outline: Any) -> Bools:
    """(pixels,) those, and any with water that is too far from them to count for one of them."""
    import shapely
    from scipy import ndimage

    shore = shapely.get_coordinates(shapely.segmentize(outline.boundary, min(grid.dx, grid.dy) / 4))
    near = np.zeros(grid.size + 1, bool)
    near[grid.pixel_at(*shore.T)] = True
    wet = near[:-1] & ~centred
    x, y = grid.centres(np.flatnonzero(wet))
    half_x, half_y = 0.4999 * grid.dx, 0.4999 * grid.dy
    pixels = shapely.box(x - half_x, y - half_y, x + half_x, y + half_y)
    wet[wet] = np.isin(np.arange(len(x)), shapely.STRtree(pixels).query(outline, "intersects"))

    def beside(chosen: Bools) -> Bools:
        return np.asarray(
            ndimage.binary_dilation(chosen.reshape(grid.shape), np.ones((3, 3))).ravel()
        )

    return centred | (wet & beside(wet & ~beside(centred)))


def sites_by_the_shore(grid: "Grid", x: Floats, y: Floats, sites: Ints) -> Ints:
    """`sites`, with the nearest on their own side of the water for positions that have none."""
    import shapely

    sites = np.array(sites)
    lost = np.array((sites < 0) & np.isfinite(x) & np.isfinite(y))
    lost[lost] = shapely.intersects_xy(grid.outline, x[lost], y[lost])
    if not lost.any():
        return sites[()]
    place = np.column_stack(grid.row_col(x[lost], y[lost]))
    around = np.rint(place).astype(int)[:, None] + _AROUND
    near = grid.site_at_index(around[..., 0], around[..., 1])
    ends = np.stack(grid.coordinates(around[..., 0], around[..., 1]), axis=-1)
    starts = np.broadcast_to(np.column_stack([x[lost], y[lost]])[:, None], ends.shape)
    seen = near >= 0
    seen[seen] = shapely.covers(
        grid.outline, shapely.linestrings(np.stack([starts, ends], 2)[seen])
    )
    cost = np.linalg.norm(around - place[:, None], axis=-1) + _OVER_LAND * ~seen
    sites[lost] = near[np.arange(len(near)), np.where(near >= 0, cost, np.inf).argmin(axis=1)]
    return sites[()]
