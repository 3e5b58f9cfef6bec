"""One variable of a NetCDF file, as a raster to resample."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files import netcdf_cf as cf
from fieldfleet.files.curvilinear import CurvilinearCells
from fieldfleet.files.netcdf_time import has_origin, unix_times
from fieldfleet.files.raster_source import RasterSource
from fieldfleet.model.projection import LON_LAT, Projection

_EVEN_WITHIN = 0.01  # of a cell; coordinates are often stored in single precision


@contextmanager
def netcdf_raster(path: Path, variable: str | None, assumed: Projection) -> Iterator[RasterSource]:
    """`assumed` is the CRS of a file that names none. Errors within come to name the file."""
    with cf.opened(path) as dataset:
        yield raster_of(dataset, cf.choose_field(dataset, variable, "`variable`"), assumed)


def raster_of(dataset: Any, data: Any, assumed: Projection) -> RasterSource:
    dataset, data = with_own_coordinates(dataset, data)
    lon_lat = None if cf.grid_mapping_of(data) in dataset.variables else lon_lat_of(dataset, data)
    y_dim, x_dim = lon_lat[0].dims if lon_lat else _map_dims(data)
    rows, cols = data.sizes[y_dim], data.sizes[x_dim]
    if min(rows, cols) < 2:
        raise InputError(f"'{data.name}' is {rows} × {cols} cells; export at least 2 × 2")
    data = data.squeeze()
    time_dim, times = _time_axis(data, [dim for dim in data.dims if dim not in (y_dim, x_dim)])

    def read(frames: slice, down: slice, across: slice) -> Floats:
        wanted = {y_dim: down, x_dim: across}
        if time_dim is not None:
            wanted[time_dim] = frames
        values = cf.valid_values(data.isel(wanted).load().transpose(..., y_dim, x_dim))
        return values.reshape(-1, *values.shape[-2:])

    if lon_lat:
        lon, lat = map(cf.valid_values, lon_lat)
        cells, on_earth = CurvilinearCells(lon, lat), Projection(LON_LAT)
        return RasterSource(
            rows, cols, on_earth, cells.locate, read, 0.0, None, times, lambda: (lon, lat)
        )
    projection, unit = _projection(dataset, data, x_dim, assumed)
    x, y = _centres(data, x_dim) * unit, _centres(data, y_dim) * unit
    if projection.in_degrees:
        x = np.unwrap(x, period=360)
    row_at, col_at = _index_along(y, y_dim), _index_along(x, x_dim)

    def locate(at_x: Floats, at_y: Floats) -> tuple[Floats, Floats]:
        return row_at(at_y), col_at(at_x)

    width = abs(x[-1] - x[0]) / (cols - 1) if _is_even(x) else None

    def centres() -> tuple[Floats, Floats]:
        return np.broadcast_to(x, (rows, cols)), np.broadcast_to(y[:, None], (rows, cols))

    middle = (x[0] + x[-1]) / 2
    return RasterSource(rows, cols, projection, locate, read, middle, width, times, centres)


def with_own_coordinates(dataset: Any, data: Any) -> tuple[Any, Any]:
    """A dimension with no variable of its name may have another that runs along it, as lat(y)."""
    single = [dim for dim in data.dims if data.sizes[dim] == 1]
    if data.ndim - len(single) == 3:  # such as the one start of a forecast
        dataset = dataset.squeeze(single)
        data = dataset[data.name]
    for dim in data.dims:
        if dim in dataset.variables and dataset[dim].attrs and cf.axis_of(dataset, dim):
            continue
        along = [name for name, each in dataset.variables.items() if each.dims == (dim,)]
        telling = [n for n in along if cf.axis_of(dataset, n) and n not in (data.name, dim)]
        if dim in dataset.variables:
            telling = [name for name in telling if dataset[name].attrs]
        if telling:
            best = max(telling, key=lambda name: has_origin(dataset[name]))
            dataset = dataset.set_coords(best).swap_dims({dim: best})
    return dataset, dataset[data.name]


def _map_dims(data: Any) -> tuple[str, str]:
    axes = {cf.axis_of(data, dim): dim for dim in data.dims}
    if "X" not in axes or "Y" not in axes:
        raise InputError(
            f"'{data.name}' has dimensions {data.dims}; it needs y and x, or lat and lon"
        )
    return axes["Y"], axes["X"]


def lon_lat_of(dataset: Any, data: Any) -> tuple[Any, Any] | None:
    """The longitude and latitude of every cell, if the file lists them."""
    found = {}
    for name in dataset.variables:
        each = dataset[name].squeeze()
        if each.ndim == 3 and cf.axis_of(dataset, name) and cf.axis_of(each, each.dims[0]) == "T":
            each = each.isel({each.dims[0]: 0})  # WRF repeats them in every frame
        on_its_cells = each.ndim == 2 and set(each.dims) <= set(data.dims)
        if on_its_cells and name != data.name and cf.is_in_degrees(each):
            found[cf.axis_of(dataset, name)] = each
    if "X" in found and "Y" in found:
        return found["X"], found["Y"].transpose(*found["X"].dims)
    return None


def _time_axis(data: Any, dims: list[str]) -> tuple[str | None, Floats | None]:
    if not dims:
        return None, None
    # A forecast may count hours ahead along its axis, and give the dates beside them.
    dated = [each for each in data.coords.values() if each.dims == (dims[0],) and has_origin(each)]
    dated.sort(key=lambda each: each.attrs.get("standard_name") == "forecast_reference_time")
    if len(dims) > 1 or not (dated or cf.axis_of(data, dims[0]) == "T"):
        raise InputError(
            f"'{data.name}' has dimensions {data.dims}; keep one level of all but time, y and x"
        )
    times = unix_times(dated[0] if dated else data[dims[0]])
    if len(np.unique(times)) < len(times):
        raise InputError("has two frames for one time; keep one of them")
    if not len(times):
        raise InputError(f"'{data.name}' has no frames; export it again")
    return dims[0], times


def _projection(
    dataset: Any, data: Any, x_dim: str, assumed: Projection
) -> tuple[Projection, float]:
    """The CRS, and the factor that turns the file's coordinates into its units."""
    if cf.grid_mapping_of(data) in dataset.variables:
        declared = Projection(cf.declared_crs(dataset, data) or LON_LAT)
        if declared.in_degrees:
            return declared, 1.0  # its pole may be rotated
    projection, unit = cf.projection_of(dataset, data, x_dim)
    if projection.on_earth:
        return projection, unit
    if str(data[x_dim].attrs.get("units", "")).strip() in ("", "1"):
        return assumed, 1.0
    if assumed.in_degrees:
        raise InputError("is in metres but names no CRS, and the area is in degrees; give it one")
    return assumed, unit / assumed.nominal_metres


def _centres(data: Any, dim: str) -> Floats:
    if dim not in data.coords:
        raise InputError(f"has no coordinates for '{dim}'; add those of the cells' centres")
    return np.asarray(data[dim], float)


def _is_even(centres: Floats) -> bool:
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    return bool(np.abs(centres - even).max() <= _EVEN_WITHIN * abs(step))


def _index_along(centres: Floats, dim: str) -> Callable[[Floats], Floats]:
    """From a coordinate to a fractional index, which runs on beyond both ends."""
    from scipy.interpolate import make_interp_spline

    gaps = np.diff(centres)
    if not (np.isfinite(centres).all() and ((gaps > 0).all() or (gaps < 0).all())):
        raise InputError(f"'{dim}' neither rises nor falls throughout; sort the file by it")
    index = np.arange(len(centres))
    if _is_even(centres):
        index = index[[0, -1]]
    if gaps[0] < 0:
        index = index[::-1]
    line: Callable[[Floats], Floats] = make_interp_spline(centres[index], index, k=1)
    return line
