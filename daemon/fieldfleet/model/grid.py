"""The pixels of the map.

A *pixel* counts over the whole rectangle, row by row from the north-west corner. A *site* counts
over the pixels inside the area only; vectors of field values are indexed by site.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.margins import sites_by_the_shore, with_channels
from fieldfleet.model.projection import LOCAL, Projection, wrap_longitude

OUTSIDE = -1

# Checked before anything is allocated, so that a slip in `pixel` is refused at once.
MAX_PIXELS = 100_000_000
_FURTHEST = 1e9  # from the area, in its own units: several times round the Earth in feet

# One bearing and scale serve a grid if they misplace a journey by at most this share of its length.
EVEN_WITHIN = 0.01
_PROBES = 9  # along each side; projections vary too smoothly to need more
# Pixels of degrees shrink to nothing at a pole. They count as at least this share of the centre's.
_NARROWEST = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    """A raster that is regular in its CRS. Edges and pixel sizes are in that CRS's units."""

    west: float
    north: float
    dx: float
    dy: float
    rows: int
    cols: int
    projection: Projection = field(default_factory=Projection)
    mask: Bools | None = None  # (rows, cols), true inside the area; None is all of it
    outline: Any = field(default=None, compare=False, repr=False)  # shapely, that the mask is from

    @classmethod
    def from_bounds(cls, bounds: Sequence[float], pixel: float, crs: str = LOCAL) -> "Grid":
        """Cover (west, south, east, north) with pixels of `pixel` metres on the ground."""
        projection = Projection(crs)
        west, south, east, north = map(float, bounds)
        if projection.in_degrees:
            if max(abs(south), abs(north)) > 90 or max(abs(west), abs(east)) > 360:
                raise InputError(
                    f"bounds {list(bounds)} are not degrees; {crs} needs "
                    "[west longitude, south latitude, east longitude, north latitude]"
                )
            if east < west:
                east += 360
        if not (west < east and south < north and pixel > 0):
            raise InputError(
                f"bounds {list(bounds)} with pixel {pixel:g} enclose nothing; "
                "give [west, south, east, north] and a positive pixel"
            )
        scale = projection.layout_scale((west + east) / 2, (south + north) / 2)
        dx, dy = pixel / scale[0], pixel / scale[1]
        across, down = (east - west) / dx, (north - south) / dy
        if max(across, 1) * max(down, 1) > MAX_PIXELS:
            raise InputError(
                f"the grid would be {down:,.0f} × {across:,.0f} = {down * across:,.0f} pixels, "
                f"too many for memory (the limit is {MAX_PIXELS:,}); choose a larger pixel"
            )
        rows, cols = (max(1, math.ceil(count - 1e-6)) for count in (down, across))
        return cls(west, north, dx, dy, rows, cols, projection)

    @classmethod
    def from_polygon(cls, polygon: Any, pixel: float, crs: str = LOCAL) -> "Grid":
        """The pixels whose centres lie in a shapely polygon in `crs`, and its narrow channels."""
        whole = cls.from_bounds(polygon.bounds, pixel, crs)
        centred = whole.masked(whole.covered_by(polygon))
        mask = with_channels(whole, centred.site_of_pixel[:-1] != OUTSIDE, polygon)
        return replace(whole.masked(mask), outline=polygon)

    def spanning(self, bounds: Sequence[float]) -> "Grid":
        """The same lattice of pixels, cut or extended to cover (west, south, east, north)."""
        west, south, east, north = bounds
        top, bottom = (self.north - north) / self.dy, (self.north - south) / self.dy
        left, right = (self.unwrap([west, east]) - self.west) / self.dx
        row, col = math.floor(top + 1e-6), math.floor(left + 1e-6)
        rows, cols = math.ceil(bottom - 1e-6) - row, math.ceil(right - 1e-6) - col
        if min(rows, cols) < 1 or rows * cols > MAX_PIXELS:
            raise InputError(
                f"bounds {list(bounds)} give {rows:,} × {cols:,} of the grid's pixels; "
                "give [west, south, east, north] in its CRS"
            )
        west, north = self.west + col * self.dx, self.north - row * self.dy
        spanning = replace(self, west=west, north=north, rows=rows, cols=cols, mask=None)
        if self.mask is None:
            return spanning
        own = self.site_at_index(row + np.arange(rows)[:, None], col + np.arange(cols))
        return spanning.masked(own != OUTSIDE)

    def masked(self, mask: Bools) -> "Grid":
        if not mask.any():
            raise InputError("no pixel's centre lies in the area; choose a smaller pixel")
        return replace(self, mask=None if mask.all() else mask.reshape(self.shape))

    def covered_by(self, polygon: Any) -> Bools:
        """(pixels,) true where the centre lies in the shapely polygon."""
        import shapely

        return np.asarray(shapely.intersects_xy(polygon, *self.centres(np.arange(self.size))))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def size(self) -> int:
        return self.rows * self.cols

    @cached_property
    def sites(self) -> int:
        return self.size if self.mask is None else int(self.mask.sum())

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        east, south = self.west + self.cols * self.dx, self.north - self.rows * self.dy
        return self.west, south, east, self.north

    @property
    def centre(self) -> tuple[float, float]:
        return self.west + self.cols * self.dx / 2, self.north - self.rows * self.dy / 2

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """A pixel's width and height in metres, at the centre of the grid."""
        along_x, along_y = self.projection.metres_per_unit(*self.centre)
        return self.dx * along_x, self.dy * along_y

    def ground_axes(self, row: ArrayLike, col: ArrayLike) -> Floats:
        """(..., 2, 2) metres to true east and north (rows) of a pixel down and one across."""
        along = self.projection.ground_axes(*self.coordinates(row, col))
        return along[..., ::-1] * (-self.dy, self.dx)

    @cached_property
    def centre_axes(self) -> Floats:
        """`ground_axes` at the centre of the grid."""
        return self.ground_axes((self.rows - 1) / 2, (self.cols - 1) / 2)

    @cached_property
    def even(self) -> bool:
        """Whether pixels have nearly the same size and bearing all over the grid."""
        if not self.projection.on_earth:
            return True
        probes = np.meshgrid(*(np.linspace(0, length - 1, _PROBES) for length in self.shape))
        change = self.ground_axes(*probes) @ np.linalg.inv(self.centre_axes) - np.eye(2)
        if not np.isfinite(change).all():
            return False
        return bool(np.linalg.norm(change, 2, axis=(-2, -1)).max() <= EVEN_WITHIN)

    @cached_property
    def _pixels_per_metre(self) -> Floats:
        """(1 or sites, 2, 2) rows and columns that a metre east, or north, crosses."""
        if self.even:
            return np.asarray(np.linalg.inv(self.centre_axes)[None], float)
        axes = self.ground_axes(*self.site_rows_cols)
        # A site at the very edge of what the CRS can show has no neighbour to measure against.
        axes[~np.isfinite(axes).all(axis=(1, 2))] = self.centre_axes
        if self.projection.in_degrees:
            axes[:, 0, 1] = np.maximum(axes[:, 0, 1], _NARROWEST * self.centre_axes[0, 1])
        return np.asarray(np.linalg.inv(axes), float)

    def pixels_crossed(self, metres: Floats) -> Floats:
        """(1 or sites, 2) rows down and columns across, of (1 or sites, 2) metres east, north."""
        if not self.projection.on_earth:
            return metres[:, ::-1] / (-self.dy, self.dx)
        return np.asarray((self._pixels_per_metre @ metres[:, :, None])[:, :, 0])

    @cached_property
    def pixel_sizes(self) -> Floats:
        """(1 or sites, 2) metres on the ground from one row to the next, and one column."""
        if not self.projection.on_earth:
            return np.array([[self.dy, self.dx]], float)
        return np.asarray(1 / np.linalg.norm(self._pixels_per_metre, axis=2))

    @property
    def extent(self) -> tuple[float, float]:
        """Width and height in metres."""
        return self.cols * self.spacing[0], self.rows * self.spacing[1]

    @cached_property
    def pixel_of_site(self) -> Ints:
        return np.arange(self.size) if self.mask is None else np.flatnonzero(self.mask)

    @cached_property
    def site_of_pixel(self) -> Ints:
        """One longer than the grid, so that OUTSIDE maps to OUTSIDE."""
        sites = np.full(self.size + 1, OUTSIDE)
        sites[self.pixel_of_site] = np.arange(self.sites)
        return sites

    @cached_property
    def site_rows_cols(self) -> tuple[Ints, Ints]:
        return self.pixel_of_site // self.cols, self.pixel_of_site % self.cols

    @cached_property
    def site_points(self) -> Floats:
        """(sites, 2 or 3) positions in true metres."""
        return self.points(*self.site_rows_cols)

    def coordinates(self, row: ArrayLike, col: ArrayLike) -> tuple[Floats, Floats]:
        """x and y of a row and column. Whole numbers are pixel centres; any may be off the grid."""
        x = self.west + (np.asarray(col) + 0.5) * self.dx
        return x, self.north - (np.asarray(row) + 0.5) * self.dy

    def row_col(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """The inverse of `coordinates`."""
        across = self.unwrap(x) - self.west
        return (self.north - np.asarray(y, float)) / self.dy - 0.5, across / self.dx - 0.5

    def unwrap(self, x: ArrayLike) -> Floats:
        """x as this grid counts it: east of the date line, longitudes may run past 180."""
        along = np.asarray(x, float)
        return wrap_longitude(along, self.centre[0]) if self.projection.in_degrees else along

    def centres(self, pixels: ArrayLike) -> tuple[Floats, Floats]:
        return self.coordinates(*np.divmod(pixels, self.cols))

    def points(self, row: ArrayLike, col: ArrayLike) -> Floats:
        return self.projection.points(*self.coordinates(row, col))

    def is_a_place(self, x: float, y: float) -> bool:
        """False for coordinates so wild that no distance to them can be measured."""
        west, south, east, north = self.bounds
        beyond = max(west - x, x - east, south - y, y - north)
        if beyond <= 0:
            return True
        with np.errstate(invalid="ignore"):
            return beyond < _FURTHEST and bool(np.isfinite(self.projection.points(x, y)).all())

    def offset_distances(self, down: Ints, across: Ints) -> Floats:
        """(down, across) metres spanned by so many rows and columns, at the centre of the grid."""
        return np.asarray(np.hypot(down[:, None] * self.spacing[1], across * self.spacing[0]))

    def pixel_at(self, x: ArrayLike, y: ArrayLike) -> Ints:
        """The pixel under each position, masked or not, or OUTSIDE. Outer edges are inside."""
        with np.errstate(invalid="ignore", over="ignore"):
            row, col = (index + 0.5 for index in self.row_col(x, y))
            slack = 1e-9
            inside = (row >= -slack) & (row <= self.rows + slack)
            inside &= (col >= -slack) & (col <= self.cols + slack)
            down = np.clip(np.floor(row), 0, self.rows - 1)
            across = np.clip(np.floor(col), 0, self.cols - 1)
        return np.where(inside, down * self.cols + across, OUTSIDE).astype(np.int64)

    def site_at(self, x: ArrayLike, y: ArrayLike) -> Ints:
        """A position inside the outline, in a pixel that is not, counts for the site beside it."""
        sites = self.site_of_pixel[self.pixel_at(x, y)]
        if self.outline is None or (sites != OUTSIDE).all():
            return sites
        return sites_by_the_shore(self, *np.broadcast_arrays(self.unwrap(x), y, sites))

    def site_at_index(self, row: Ints, col: Ints) -> Ints:
        on_grid = (row >= 0) & (row < self.rows) & (col >= 0) & (col < self.cols)
        return self.site_of_pixel[np.where(on_grid, row * self.cols + col, OUTSIDE)]

    def image(self, values: Floats) -> Floats:
        """(..., sites) values as (..., rows, cols), NaN outside the area."""
        image = np.full((*values.shape[:-1], self.size), np.nan, values.dtype)
        image[..., self.pixel_of_site] = values
        return image.reshape(*values.shape[:-1], *self.shape)

    def at_sites(self, image: Floats) -> Floats:
        """The inverse of `image`."""
        return image.reshape(*image.shape[:-2], self.size)[..., self.pixel_of_site]

    def coarsened(self, factor: int) -> "Grid":
        """Pixels `factor` times as wide, over at least the same area."""
        rows, cols = -(-self.rows // factor), -(-self.cols // factor)
        mask = np.zeros((rows, cols), bool)
        mask[self.site_rows_cols[0] // factor, self.site_rows_cols[1] // factor] = True
        return replace(
            self, dx=self.dx * factor, dy=self.dy * factor, rows=rows, cols=cols, mask=None
        ).masked(mask)

    def blocks(self, count: int, sites: Ints | None = None) -> Ints:
        """A label for each site that groups them into at most `count` near-square blocks."""
        if sites is not None and len(sites) < self.sites:
            return self._blocks(count, sites)
        if count not in self._whole_blocks:
            for oldest in list(self._whole_blocks)[:-8]:
                del self._whole_blocks[oldest]
            self._whole_blocks[count] = self._blocks(count, np.arange(self.sites))
        return self._whole_blocks[count]

    @cached_property
    def _whole_blocks(self) -> dict[int, Ints]:
        """Every step asks for the same few, and on a large grid each takes a while."""
        return {}

    def _blocks(self, count: int, chosen: Ints) -> Ints:
        if len(chosen) <= count:
            return np.arange(len(chosen))
        row, col = (index[chosen] - index[chosen].min() for index in self.site_rows_cols)
        height, width = row.max() + 1, col.max() + 1
        side = math.sqrt(len(chosen) * self.spacing[0] * self.spacing[1] / count)
        while True:
            down = min(height, max(1, round(height * self.spacing[1] / side)))
            across = min(width, max(1, round(width * self.spacing[0] / side)))
            label = (row * down // height) * across + col * across // width
            used = np.bincount(label) > 0
            if used.sum() <= count:
                return np.asarray((np.cumsum(used) - 1)[label])
            side *= 1.03

    def lattice(self, count: int, sites: Ints | None = None) -> tuple[Ints, Ints]:
        """At most `count` evenly spread sites, and which of them stands for each of `sites`."""
        chosen = np.arange(self.sites) if sites is None else sites
        label = self.blocks(count, sites)
        members = np.bincount(label)
        off_centre = np.zeros(len(chosen))
        for index in self.site_rows_cols:
            middle = np.bincount(label, index[chosen]) / members
            off_centre += (index[chosen] - middle[label]) ** 2
        return chosen[least_in_each(label, off_centre)], label


def least_in_each(label: Ints, score: Floats) -> Ints:
    """For each label from 0 up, the index of its lowest score; the first of them on a tie."""
    lowest = np.full(label.max() + 1, np.inf)
    np.minimum.at(lowest, label, score)
    winners = np.flatnonzero(score <= lowest[label])
    return winners[np.unique(label[winners], return_index=True)[1]]
