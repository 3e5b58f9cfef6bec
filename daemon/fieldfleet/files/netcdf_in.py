"""Gridded fields from CF NetCDF and GeoTIFF."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.formats import Format, unpacked
from fieldfleet.files.geotiff_raster import geotiff_raster
from fieldfleet.files.netcdf_cf import (
    TIME_AXIS,
    axis_attributes,
    axis_of,
    choose_field,
    declared_crs,
    grid_mapping_of,
    is_in_degrees,
    is_rotated,
    opened,
    projection_of,
    valid_values,
)
from fieldfleet.files.netcdf_raster import lon_lat_of, raster_of, with_own_coordinates
from fieldfleet.files.netcdf_time import TIMELESS_STEP, frame_steps, has_origin
from fieldfleet.files.regridding import on_regular_grid
from fieldfleet.learning.history import History
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.readings import start_of

MAX_VALUES = 500_000_000  # 4 GB in memory
_COARSEST_DEGREES = 5


@dataclass(frozen=True, eq=False)
class GridFile:
    """A recorded field, north row first, and the way back to the file's own layout."""

    history: History
    name: str
    units: str
    layout: Any  # an xarray Dataset of the file's coordinates; its `dims` attribute is (time, y, x)
    attributes: dict[str, Any]  # the file's own
    south_first: bool
    east_first: bool
    format: str = "NetCDF"
    dated: bool = True  # false if its steps count from no known time

    def in_file_order(self, image: Floats) -> Floats:
        return image[..., :: -1 if self.south_first else 1, :: -1 if self.east_first else 1]

    def file_row_col(self, pixel: int) -> tuple[int, int]:
        grid = self.history.grid
        row, col = divmod(pixel, grid.cols)
        return (
            grid.rows - 1 - row if self.south_first else row,
            grid.cols - 1 - col if self.east_first else col,
        )


def read_grid_file(path: Path, variable: str | None = None) -> GridFile:
    """One that is not regular in a CRS is resampled to longitude and latitude."""
    with unpacked(path) as (file, kind):
        if kind == Format.GEOTIFF:
            return _from_geotiff(file, variable)
        if kind != Format.NETCDF:
            raise InputError(f"cannot be read as NetCDF or GeoTIFF; it is {kind}")
        with opened(file) as dataset:
            dataset, data = with_own_coordinates(dataset, choose_field(dataset, variable))
            if data.size > MAX_VALUES:
                raise InputError(
                    f"has {data.size:,} values, over the limit of {MAX_VALUES:,}; cut it down"
                )
            if _is_irregular(dataset, data):
                return _resampled(dataset, data)
            return _read(dataset, data)


def _time_of(dataset: Any, data: Any) -> Any:
    """A forecast may count hours ahead along its axis, and give the dates beside them."""
    import xarray

    dims = [dim for dim in data.dims if axis_of(data, dim) == "T"]
    dated = [each for each in data.coords.values() if list(each.dims) == dims and has_origin(each)]
    dated = [each for each in dated if dims or axis_of(dataset, each.name) == "T"]

    def rank(each: Any) -> tuple[bool, bool]:
        return each.attrs.get("standard_name") == "forecast_reference_time", each.name not in dims

    if dated:
        return min(dated, key=rank)
    return data[dims[0]] if dims else xarray.DataArray([0.0], name="time")


def _is_irregular(dataset: Any, data: Any) -> bool:
    axes = {axis_of(data, dim): dim for dim in data.dims}
    x, y = (data[axes[axis]] if axes.get(axis) in data.coords else None for axis in "XY")
    if x is None or y is None:
        return lon_lat_of(dataset, data) is not None
    if not is_in_degrees(x):
        located = x.attrs.get("units") not in (None, "", "1") or declared_crs(dataset, data)
        return not located and lon_lat_of(dataset, data) is not None
    mapping = dataset.variables.get(grid_mapping_of(data), x)
    if is_rotated(x) or "rotated" in str(mapping.attrs.get("grid_mapping_name")):
        return True
    return not (
        _is_even(np.unwrap(np.asarray(x, float), period=360)) and _is_even(np.asarray(y, float))
    )


def _resampled(dataset: Any, data: Any) -> GridFile:
    time = _time_of(dataset, data)
    grid, frames = on_regular_grid(raster_of(dataset, data, Projection(LON_LAT)), MAX_VALUES)
    history = History(grid, frames, *frame_steps(time))
    return _laid_out(
        history, str(data.name), str(data.attrs.get("units", "")), "NetCDF", has_origin(time)
    )


def _from_geotiff(path: Path, band: str | None) -> GridFile:
    with geotiff_raster(path, band, Projection()) as source:
        grid, frames = on_regular_grid(source, MAX_VALUES)
    return _laid_out(
        History(grid, frames, 0, TIMELESS_STEP), band or "band 1", "", "GeoTIFF", False
    )


def _laid_out(history: History, name: str, units: str, format_name: str, dated: bool) -> GridFile:
    """With coordinates of our own, as the file has none to write maps on."""
    import xarray

    grid, steps = history.grid, history.first_step + np.arange(len(history.frames))
    x, y = grid.coordinates(np.arange(grid.rows), np.arange(grid.cols))
    times = [start_of(step, history.step_seconds) for step in steps.tolist()]
    layout = xarray.Dataset(
        coords={
            "time": ("time", times, TIME_AXIS),
            "y": ("y", y, axis_attributes(grid.projection, "y")),
            "x": ("x", x, axis_attributes(grid.projection, "x")),
            **({"crs": ((), 0, grid.projection.crs.to_cf())} if grid.projection.on_earth else {}),
        },
        attrs={"dims": ("time", "y", "x")},
    )
    return GridFile(history, name, units, layout, {}, False, False, format_name, dated)


def _read(dataset: Any, data: Any) -> GridFile:
    time = _time_of(dataset, data)
    axes = {axis_of(data, dim): dim for dim in data.dims}
    data = data.squeeze(
        [dim for dim in data.dims if axis_of(data, dim) is None and data[dim].size == 1]
    )
    if "X" not in axes or "Y" not in axes or any(axis_of(data, dim) is None for dim in data.dims):
        raise InputError(
            f"'{data.name}' has dimensions {data.dims}; it needs time, y and x (or lat and lon), "
            "and one level of anything else"
        )
    if "T" not in axes:
        axes["T"] = "time"
        data = data.expand_dims("time")
    data = data.transpose(axes["T"], axes["Y"], axes["X"])
    projection, unit = projection_of(dataset, data, axes["X"])
    x, y = (np.asarray(data[axes[axis]], float) * unit for axis in "XY")
    if not projection.on_earth:
        _require_metres(data, axes, x, y)
    if projection.in_degrees:
        x = np.unwrap(x, period=360)
    dx, dy = _spacing(x, axes["X"], y), _spacing(y, axes["Y"], x)
    values = valid_values(data)[:, :: -1 if dy > 0 else 1, :: -1 if dx < 0 else 1]
    recorded = np.asarray(~np.isnan(values).all(axis=0))
    if not recorded.any():
        raise InputError(f"'{data.name}' has no values")
    west, north = x.min() - abs(dx) / 2, y.max() + abs(dy) / 2
    grid = Grid(west, north, abs(dx), abs(dy), len(y), len(x), projection).masked(recorded)
    history = History(grid, grid.at_sites(values), *frame_steps(time))
    layout = data.coords.to_dataset().load().assign_attrs(dims=data.dims)
    units = str(data.attrs.get("units", ""))
    flips, about = (dy > 0, dx < 0), dict(dataset.attrs)
    return GridFile(history, str(data.name), units, layout, about, *flips, dated=has_origin(time))


def _require_metres(data: Any, axes: dict[str | None, str], x: Floats, y: Floats) -> None:
    """Numbers with no units are taken as metres, unless they are more like indices or degrees."""
    if data[axes["X"]].attrs.get("units") not in (None, "", "1"):
        return
    indices = all(each[0] in (0, 1) and (np.diff(each) == 1).all() for each in (x, y))
    small = (
        np.abs(x).max() <= 360
        and np.abs(y).max() <= 90
        and np.abs(np.diff(x)).max(initial=0) <= _COARSEST_DEGREES
    )
    if indices or small:
        raise InputError(
            f"does not say how large its pixels are; give '{axes['X']}' and '{axes['Y']}' "
            'coordinates with units, such as "m" or "degrees_east" and "degrees_north"'
        )


def _is_even(along: Floats) -> bool:
    step = (along[-1] - along[0]) / max(len(along) - 1, 1)
    return len(along) == 1 or bool(step and np.abs(np.diff(along) - step).max() <= 0.05 * abs(step))


def _spacing(along: Floats, name: str, other: Floats) -> float:
    if len(along) == len(other) == 1:
        raise InputError("has only one pixel, and so no size for it")
    if len(along) == 1:
        return abs(float(other[1] - other[0]))
    if not _is_even(along):
        raise InputError(f"'{name}' is not evenly spaced; regrid the file to a regular grid")
    return float(along[-1] - along[0]) / (len(along) - 1)
