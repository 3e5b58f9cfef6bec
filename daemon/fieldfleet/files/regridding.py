"""A raster's frames on a regular grid, north first: its own if it has one, else a new one."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.raster_source import RasterSource
from fieldfleet.model.grid import MAX_PIXELS, Grid
from fieldfleet.model.polygons import middle_longitude
from fieldfleet.model.projection import LON_LAT, Projection, wrap_longitude

_REGULAR_WITHIN = 0.01  # of a cell
_KNOWN_FROM = 0.5  # of a pixel's weight, from cells that have a value
_MOST_PIXELS_A_CELL = 20


def on_regular_grid(source: RasterSource, most_values: int) -> tuple[Grid, Floats]:
    """And (frames, sites) values. New pixels are as large as the cells, and are interpolated."""
    assert source.centres is not None
    cells = source.rows * source.cols
    if cells > MAX_PIXELS or cells * source.frames > most_values:
        raise InputError(
            f"has {source.rows:,} × {source.cols:,} cells, which is too many; cut it down"
        )
    if min(source.rows, source.cols) < 2:
        raise InputError("has one row or column of cells; export at least 2 × 2")
    x, y = source.centres()
    values = source.read(slice(0, source.frames), slice(0, source.rows), slice(0, source.cols))
    rotated = source.projection.in_degrees and source.projection.crs.is_derived
    if not rotated and (steps := _steps_of(x, y)) is not None:
        dx, dy = steps
        corner = x.min() - abs(dx) / 2, y.max() + abs(dy) / 2
        grid = Grid(*corner, abs(dx), abs(dy), source.rows, source.cols, source.projection)
        images = values[:, :: -1 if dy > 0 else 1, :: -1 if dx < 0 else 1]
    else:
        grid = _covering(source.projection, x, y, rotated)
        if grid.size * source.frames > most_values:
            raise InputError("would have too many values once it is resampled; cut it down")
        images = _interpolated(source, values, grid)
    recorded = np.asarray(~np.isnan(images).all(axis=0))
    if not recorded.any():
        raise InputError("has no values")
    grid = grid.masked(recorded)
    return grid, grid.at_sites(images)


def _steps_of(x: Floats, y: Floats) -> tuple[float, float] | None:
    """Along a row and down a column, if the cells are evenly spaced along the axes."""
    rows, cols = x.shape
    dx, dy = float(x[0, -1] - x[0, 0]) / (cols - 1), float(y[-1, 0] - y[0, 0]) / (rows - 1)
    off_x, off_y = x - x[0, 0] - dx * np.arange(cols), y - y[0, 0] - dy * np.arange(rows)[:, None]
    even_in_x = np.abs(off_x).max() < _REGULAR_WITHIN * abs(dx)
    even_in_y = np.abs(off_y).max() < _REGULAR_WITHIN * abs(dy)
    return (dx, dy) if even_in_x and even_in_y else None


def _covering(projection: Projection, x: Floats, y: Floats, rotated: bool) -> Grid:
    """With a pixel centred on the first cell."""
    points = projection.points(x, y)
    sides = [np.median(np.linalg.norm(np.diff(points, axis=axis), axis=-1)) for axis in (0, 1)]
    pixel = float(np.sqrt(np.prod(sides)))
    if rotated:
        (x, y), projection = projection.to_lonlat(x, y), Projection(LON_LAT)
    if projection.in_degrees:
        x = wrap_longitude(x, middle_longitude(x.ravel()))
    if not pixel > 0:
        raise InputError("has cells that lie on one another; check its coordinates")
    dx, dy = pixel / np.array(
        projection.metres_per_unit((x.min() + x.max()) / 2, (y.min() + y.max()) / 2)
    )
    west = x[0, 0] - (np.round((x[0, 0] - x.min()) / dx) + 0.5) * dx
    north = y[0, 0] + (np.round((y.max() - y[0, 0]) / dy) + 0.5) * dy
    rows, cols = int((north - y.min()) // dy) + 1, int((x.max() - west) // dx) + 1
    if rows * cols > min(_MOST_PIXELS_A_CELL * x.size, MAX_PIXELS):
        raise InputError("covers too little of its box of longitudes and latitudes; regrid it")
    return Grid(float(west), float(north), float(dx), float(dy), rows, cols, projection)


def _interpolated(source: RasterSource, values: Floats, grid: Grid) -> Floats:
    from scipy.ndimage import map_coordinates

    x, y = source.projection.convert(grid.projection, *grid.centres(np.arange(grid.size)))
    if source.projection.in_degrees:
        x = wrap_longitude(x, source.middle_x)
    cells = np.array(source.locate(x, y))
    inside = ((cells.T >= -0.5) & (np.array(values.shape[1:]) - 0.5 >= cells.T)).all(axis=1)
    images = np.full((len(values), grid.size), np.nan)
    for image, frame in zip(images, values, strict=True):
        total, weight = (
            map_coordinates(each, cells[:, inside], order=1, mode="nearest")
            for each in (np.nan_to_num(frame), np.isfinite(frame).astype(float))
        )
        image[inside] = np.where(
            weight >= _KNOWN_FROM, total / np.maximum(weight, _KNOWN_FROM), np.nan
        )
    return images.reshape(-1, *grid.shape)
