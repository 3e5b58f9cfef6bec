"""Gridded fields from CF NetCDF."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.netcdf_time import frame_steps
from fieldfleet.files.text import naming
from fieldfleet.learning.history import History
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import LOCAL, LON_LAT, Projection
from fieldfleet.section import METRES

MAX_VALUES = 500_000_000  # 4 GB in memory

_NAMES = {
    "X": {"x", "lon", "long", "longitude", "easting", "east", "xc", "rlon", "nx", "col", "column"},
    "Y": {"y", "lat", "latitude", "northing", "north", "yc", "rlat", "ny", "row"},
    "T": {"time", "t", "valid_time", "date", "datetime", "times", "step", "month", "frame"},
}
_NAMES["X"] |= {"projection_x_coordinate", "west_east"}
_NAMES["Y"] |= {"projection_y_coordinate", "south_north"}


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
    import xarray

    with naming(path):
        path.open("rb").close()
    try:
        with xarray.open_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, decode_coords="all"
        ) as dataset:
            return _read(dataset, variable)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read as NetCDF ({error}); export it again") from None


def _read(dataset: Any, variable: str | None) -> GridFile:
    data = _choose(dataset, variable)
    axes = {_axis(data, dim): dim for dim in data.dims}
    data = data.squeeze(
        [dim for dim in data.dims if _axis(data, dim) is None and data[dim].size == 1]
    )
    if "X" not in axes or "Y" not in axes or any(_axis(data, dim) is None for dim in data.dims):
        raise InputError(
            f"'{data.name}' has dimensions {data.dims}; it needs time, y and x (or lat and lon), "
            "and one level of anything else"
        )
    if data.size > MAX_VALUES:
        raise InputError(f"has {data.size:,} values, over the limit of {MAX_VALUES:,}; cut it down")
    if "T" not in axes:
        axes["T"] = "time"
        data = data.expand_dims("time")
    data = data.transpose(axes["T"], axes["Y"], axes["X"])
    projection, unit = _projection(dataset, data, axes["X"])
    x, y = (np.asarray(data[axes[axis]], float) * unit for axis in "XY")
    if projection.in_degrees:
        x = np.unwrap(x, period=360)
    dx, dy = _spacing(x, axes["X"], y), _spacing(y, axes["Y"], x)
    values = np.asarray(data, float)[:, :: -1 if dy > 0 else 1, :: -1 if dx < 0 else 1]
    values = np.where(np.isfinite(values) & (np.abs(values) < 1e30), values, np.nan)
    recorded = ~np.isnan(values).all(axis=0)
    if not recorded.any():
        raise InputError(f"'{data.name}' has no values")
    west, north = x.min() - abs(dx) / 2, y.max() + abs(dy) / 2
    grid = Grid(west, north, abs(dx), abs(dy), len(y), len(x), projection).masked(recorded)
    history = History(grid, grid.at_sites(values), *frame_steps(data[axes["T"]]))
    layout = data.coords.to_dataset().load().assign_attrs(dims=data.dims)
    units = str(data.attrs.get("units", ""))
    return GridFile(history, str(data.name), units, layout, dict(dataset.attrs), dy > 0, dx < 0)


def _choose(dataset: Any, variable: str | None) -> Any:
    fields = {name: data for name, data in dataset.data_vars.items() if data.ndim >= 2}
    if variable is not None:
        if variable not in fields:
            raise InputError(f"has no field '{variable}'; it has {', '.join(fields) or 'none'}")
        return fields[variable]
    gridded = {n: d for n, d in fields.items() if {"X", "Y"} <= {_axis(d, dim) for dim in d.dims}}
    fields = gridded or fields
    deepest = max((data.ndim for data in fields.values()), default=0)
    names = [name for name, data in fields.items() if data.ndim == deepest]
    if {"mean", "std"} <= set(names):
        return fields["mean"]
    if len(names) != 1:
        found = f"several fields ({', '.join(names)}); choose one with --variable"
        raise InputError(f"has {found if names else 'no field with two or more dimensions'}")
    return fields[names[0]]


def _axis(data: Any, dim: str) -> str | None:
    attributes = data[dim].attrs
    units = str(attributes.get("units", "")).lower()
    names = {str(dim).lower(), str(attributes.get("standard_name", "")).lower()}
    by_units = {"X": re.search(r"degrees?_?e", units), "Y": re.search(r"degrees?_?n", units)}
    for axis, known in _NAMES.items():
        if str(attributes.get("axis", "")).upper() == axis or names & known or by_units.get(axis):
            return axis
    return "T" if " since " in units else None


def _projection(dataset: Any, data: Any, x_name: str) -> tuple[Projection, float]:
    """The CRS, and the factor that turns the file's coordinates into its units."""
    units = str(data[x_name].attrs.get("units", "")).strip().lower()
    if "degree" in units or (not units and str(x_name).lower().startswith("lon")):
        if str(x_name).lower() == "rlon":
            raise InputError("has a rotated pole; regrid it to longitude and latitude")
        return Projection(LON_LAT), 1.0
    projection = Projection(_declared_crs(dataset, data) or LOCAL)
    if projection.in_degrees or units in ("", "1"):
        return projection, 1.0
    scaled = re.fullmatch(r"([\d.]+) (?:m|metre)", units)
    if units not in METRES and not scaled:
        raise InputError(f"'{x_name}' is in '{units}'; it needs metres, km or degrees")
    return projection, (float(scaled[1]) if scaled else METRES[units]) / projection.nominal_metres


def _declared_crs(dataset: Any, data: Any) -> str | None:
    import pyproj

    mapping = data.encoding.get("grid_mapping") or data.attrs.get("grid_mapping")
    try:
        if mapping in dataset.variables:
            crs = pyproj.CRS.from_cf(dataset[mapping].attrs)
            code = crs.to_epsg(min_confidence=100)
            return f"EPSG:{code}" if code else crs.to_wkt()
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"its grid mapping '{mapping}' is no known CRS ({error})") from None
    declared = {**dataset.attrs, **data.attrs}
    return next((str(declared[k]) for k in ("crs_wkt", "proj4", "crs") if k in declared), None)


def _spacing(along: Floats, name: str, other: Floats) -> float:
    if len(along) == 1:
        return abs(float(other[1] - other[0])) if len(other) > 1 else 1.0
    step = float(along[-1] - along[0]) / (len(along) - 1)
    if not step or not np.abs(np.diff(along) - step).max() <= 0.05 * abs(step):
        raise InputError(f"'{name}' is not evenly spaced; regrid the file to a regular grid")
    return step
