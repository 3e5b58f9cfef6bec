"""Finding places on a grid that is given only by the longitude and latitude of each cell."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.model.projection import LON_LAT, Projection

_EARTH = Projection(LON_LAT)


class CurvilinearCells:
    def __init__(self, lon: Floats, lat: Floats) -> None:
        """Both are (rows, cols) degrees."""
        from scipy.spatial import KDTree

        if not (np.isfinite(lon).all() and np.isfinite(lat).all()):
            raise InputError("lacks the place of some cells; regrid it to longitude and latitude")
        self._points = _EARTH.points(lon, lat)
        self._tree = KDTree(self._points.reshape(-1, 3), balanced_tree=False)

    def locate(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Rows and columns, by the grid's slope at the nearest cell. NaN far from the grid."""
        points, (rows, cols, _) = self._points, self._points.shape
        places = _EARTH.points(lon, lat)
        row, col = np.divmod(self._tree.query(np.nan_to_num(places))[1], cols)
        above, below = np.maximum(row - 1, 0), np.minimum(row + 1, rows - 1)
        left, right = np.maximum(col - 1, 0), np.minimum(col + 1, cols - 1)
        down = (points[below, col] - points[above, col]) / (below - above)[:, None]
        across = (points[row, right] - points[row, left]) / (right - left)[:, None]
        slope, offset = np.stack([down, across], axis=-1), (places - points[row, col])[..., None]
        cells = np.linalg.pinv(slope) @ offset
        # A place on the far side of the Earth would otherwise be projected onto the grid.
        off_plane = np.linalg.norm(offset - slope @ cells, axis=(1, 2))
        cells[off_plane > np.linalg.norm(slope, axis=(1, 2))] = np.nan
        return row + cells[:, 0, 0], col + cells[:, 1, 0]
