"""Covariates from NetCDF and GeoTIFF, on any grid and in any CRS."""

from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.files.formats import Format, format_of
from fieldfleet.files.geotiff_raster import geotiff_raster
from fieldfleet.files.netcdf_raster import netcdf_raster
from fieldfleet.files.raster_source import RasterSource
from fieldfleet.files.resampling import resample
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.grid import Grid
from fieldfleet.wire.times import rfc3339

MAX_VALUES = 50_000_000  # frames × sites; 400 MB in memory

_COVERED_FROM = 0.2  # of a pixel's weight; the outer corner of a coarser raster has a quarter
_RIM_PIXELS = 2.9  # two, and two each way at a corner
_MOST_IN_HOLES = 0.02  # of the area, in enclosed holes and further than that from any value
_MOST_MISSING = 0.5  # of the area; a small grid is nearly all rim
_CONSTANT_WITHIN = 1e-12  # of the values' size: what averaging equal values leaves


def read_covariate(path: Path, grid: Grid, name: str, variable: str | None = None) -> Covariate:
    """A raster at the sites of `grid`. `variable` is a NetCDF variable, or a band's number or name.

    Small holes and a narrow rim take the nearest value. Frames with no value at all are left out.
    """
    with _opened(path, variable, grid) as source:
        _require_usable(source, grid)
        frames, kept = _filled_frames(source, grid)
        if np.ptp(frames) <= _CONSTANT_WITHIN * np.abs(frames[0]).max():
            raise InputError(
                f"is {frames[0, 0]:g} all over the area, so it can explain nothing; "
                f"choose another variable or file, or remove the covariate '{name}'"
            )
    if source.times is None or len(kept) == 1:
        return Covariate(name, frames)
    order = np.argsort(source.times[kept])
    return Covariate(name, frames[order], source.times[kept][order])


def _opened(path: Path, variable: str | None, grid: Grid) -> AbstractContextManager[RasterSource]:
    kind = format_of(path)
    if kind == Format.GEOTIFF:
        return geotiff_raster(path, variable, grid.projection)
    if kind == Format.NETCDF:
        return netcdf_raster(path, variable, grid.projection)
    raise InputError(f"{path}: is neither NetCDF nor GeoTIFF; convert it to one of them")


def _require_usable(source: RasterSource, grid: Grid) -> None:
    if source.projection.on_earth and not grid.projection.on_earth:
        raise InputError(
            f"is in {source.projection.crs.name}, but the area is in local metres; set area.crs, "
            "or give a raster with no CRS in the area's own coordinates"
        )
    if source.frames > 1 and source.frames * grid.sites > MAX_VALUES:
        raise InputError(
            f"its {source.frames:,} frames at {grid.sites:,} pixels are over the limit of "
            f"{MAX_VALUES:,} values; keep fewer frames, or choose a larger pixel"
        )


def _filled_frames(source: RasterSource, grid: Grid) -> tuple[Floats, list[int]]:
    """The (frames, sites) that have values, and their numbers in the file."""
    frames, kept = np.empty((source.frames, grid.sites)), list[int]()
    covered: Bools = np.ones(grid.sites, bool)
    nearest: Ints = np.arange(grid.sites)
    for frame, (values, share) in enumerate(resample(source, grid)):
        if not share.any():
            continue
        if not np.array_equal(share >= _COVERED_FROM, covered):
            covered = share >= _COVERED_FROM
            when = "" if source.times is None else f" at {rfc3339(source.times[[frame]])[0]}"
            nearest = _nearest_covered(grid, covered, when)
        frames[len(kept)] = np.where(share > 0, values, values[nearest])
        kept.append(frame)
    if not kept:
        raise _missed(grid, np.zeros(grid.sites, bool), "")
    return frames[: len(kept)], kept


def _nearest_covered(grid: Grid, covered: Bools, when: str) -> Ints:
    """For each site, the one that stands in for it. Refuses if that would be making things up."""
    from scipy import ndimage

    if np.mean(~covered) > _MOST_MISSING:
        raise _missed(grid, covered, when)
    image = grid.image(covered.astype(float)) == 1
    far = grid.at_sites(ndimage.distance_transform_edt(~image)) > _RIM_PIXELS
    enclosed = grid.at_sites(ndimage.binary_fill_holes(image)) > 0
    if (far & ~enclosed).any() or far.mean() > _MOST_IN_HOLES:
        raise _missed(grid, covered, when)
    row, col = ndimage.distance_transform_edt(
        ~image, grid.spacing[::-1], return_distances=False, return_indices=True
    )
    return grid.site_at_index(row, col).ravel()[grid.pixel_of_site]


def _missed(grid: Grid, covered: Bools, when: str) -> InputError:
    x, y = grid.centres(grid.pixel_of_site[~covered])
    return InputError(
        f"has no values{when} for {len(x):,} of the area's {grid.sites:,} pixels "
        f"(x {x.min():.7g} to {x.max():.7g}, y {y.min():.7g} to {y.max():.7g}); "
        "check its CRS, give a raster that covers the area, or make the area smaller"
    )
