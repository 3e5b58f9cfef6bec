"""Where a grid lies on a web map, whose tiles are squares of Web Mercator.

An area in plain metres, or one by a pole, has no place there. It is *flat*: its own x and y stand
for Mercator's, about the point where the equator meets the prime meridian, and the scale is true.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.projection import wrap_longitude
from fieldfleet.wire.encode import Document

TILE = 256  # dots along a side
MOST_ZOOM = 28
_RADIUS = 6378137.0
_FURTHEST_LATITUDE = 85.0
_MESH = 32  # cells along a side, within which the page takes the projection as linear
_MOST_CORNERS = 20_000  # of the outline


def _from_mercator(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return np.degrees(x / _RADIUS), np.degrees(np.arctan(np.sinh(y / _RADIUS)))


class WebPlane:
    def __init__(self, grid: Grid) -> None:
        self.grid, projection = grid, grid.projection
        along = np.linspace(0, 1, _MESH + 1)
        self._mesh = np.meshgrid(
            *grid.coordinates(along * grid.rows - 0.5, along * grid.cols - 0.5)
        )
        self.flat = not projection.on_earth
        if projection.on_earth and not projection.in_degrees:
            self.flat = not np.abs(projection.to_lonlat(*self._mesh)[1]).max() < _FURTHEST_LATITUDE

    def lon_lat(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """On the web map, of places in the area's CRS. East of the date line they pass 180."""
        grid = self.grid
        if self.flat:
            return _from_mercator(np.subtract(x, grid.centre[0]), np.subtract(y, grid.centre[1]))
        lon, lat = grid.projection.to_lonlat(x, y)
        middle = float(grid.projection.to_lonlat(*grid.centre)[0])
        if grid.projection.in_degrees:  # which may span the whole world
            lon = np.asarray(x, float) - grid.centre[0] + middle
        else:
            lon = wrap_longitude(lon, middle)
        return lon, np.clip(lat, -_FURTHEST_LATITUDE, _FURTHEST_LATITUDE)

    def shape(self, geometry: Any) -> Document:
        """GeoJSON for the web map, of a shapely geometry in the area's CRS."""
        import shapely

        moved = shapely.transform(
            geometry, lambda at: np.column_stack(self.lon_lat(*at.T)).round(11)
        )
        return dict(shapely.geometry.mapping(moved))

    def sites_of_tile(self, zoom: int, col: int, row: int) -> Ints:
        """(TILE, TILE) the site under each dot, or OUTSIDE."""
        grid, dots = self.grid, (np.arange(TILE) + 0.5) / TILE
        side = 2 * math.pi * _RADIUS
        x, y = np.meshgrid(
            side * ((col + dots) / 2**zoom - 0.5), side * (0.5 - (row + dots) / 2**zoom)
        )
        if self.flat:
            x, y = x + grid.centre[0], y + grid.centre[1]
        else:
            x, y = grid.projection.from_lonlat(*_from_mercator(x, y))
        pixels = grid.pixel_at(x, y)
        if grid.outline is None:
            return grid.site_of_pixel[pixels]
        import shapely

        afloat = (pixels != OUTSIDE) & shapely.contains_xy(grid.outline, grid.unwrap(x), y)
        return np.where(afloat, self._nearest_site[pixels], OUTSIDE)

    @cached_property
    def _nearest_site(self) -> Ints:
        """By pixel, so that the colours reach the shore as a reading there does."""
        from scipy.ndimage import distance_transform_edt

        sites = self.grid.site_of_pixel[:-1].reshape(self.grid.shape)
        away, nearest = distance_transform_edt(sites == OUTSIDE, return_indices=True)
        return np.where(away < 2, sites[tuple(nearest)], OUTSIDE).ravel()

    def document(self) -> Document:
        import shapely

        grid = self.grid
        lon, lat = self.lon_lat(*self._mesh)
        outline = grid.outline or shapely.box(*grid.bounds).segmentize(
            max(grid.dx * grid.cols, grid.dy * grid.rows) / _MESH
        )
        if shapely.get_num_coordinates(outline) > _MOST_CORNERS:
            outline = outline.simplify(min(grid.dx, grid.dy) / 10)
        east, north = grid.projection.ground_axes(*grid.centre)[:, 1] if self.flat else (0, 1)
        return {
            "flat": self.flat,
            "crs": grid.projection.name,
            "centre": grid.centre,
            "rows": grid.rows,
            "cols": grid.cols,
            "pixel_metres": min(grid.spacing),
            "mesh": np.stack([lat, lon], axis=-1).round(11).tolist(),
            "outline": self.shape(outline),
            "north": -math.degrees(math.atan2(east, north)),  # clockwise from up
        }
