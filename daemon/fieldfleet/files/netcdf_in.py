"""Gridded fields from CF NetCDF."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.netcdf_cf import axis_of, choose_field, opened, projection_of, valid_values
from fieldfleet.files.netcdf_time import frame_steps
from fieldfleet.learning.history import History
from fieldfleet.model.grid import Grid

MAX_VALUES = 500_000_000  # 4 GB in memory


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
    with opened(path) as dataset:
        return _read(dataset, variable)


def _read(dataset: Any, variable: str | None) -> GridFile:
    data = choose_field(dataset, variable)
    axes = {axis_of(data, dim): dim for dim in data.dims}
    data = data.squeeze(
        [dim for dim in data.dims if axis_of(data, dim) is None and data[dim].size == 1]
    )
    if "X" not in axes or "Y" not in axes or any(axis_of(data, dim) is None for dim in data.dims):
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
    projection, unit = projection_of(dataset, data, axes["X"])
    x, y = (np.asarray(data[axes[axis]], float) * unit for axis in "XY")
    if projection.in_degrees:
        x = np.unwrap(x, period=360)
    dx, dy = _spacing(x, axes["X"], y), _spacing(y, axes["Y"], x)
    values = valid_values(data)[:, :: -1 if dy > 0 else 1, :: -1 if dx < 0 else 1]
    recorded = np.asarray(~np.isnan(values).all(axis=0))
    if not recorded.any():
        raise InputError(f"'{data.name}' has no values")
    west, north = x.min() - abs(dx) / 2, y.max() + abs(dy) / 2
    grid = Grid(west, north, abs(dx), abs(dy), len(y), len(x), projection).masked(recorded)
    history = History(grid, grid.at_sites(values), *frame_steps(data[axes["T"]]))
    layout = data.coords.to_dataset().load().assign_attrs(dims=data.dims)
    units = str(data.attrs.get("units", ""))
    return GridFile(history, str(data.name), units, layout, dict(dataset.attrs), dy > 0, dx < 0)


def _spacing(along: Floats, name: str, other: Floats) -> float:
    if len(along) == 1:
        return abs(float(other[1] - other[0])) if len(other) > 1 else 1.0
    step = float(along[-1] - along[0]) / (len(along) - 1)
    if not step or not np.abs(np.diff(along) - step).max() <= 0.05 * abs(step):
        raise InputError(f"'{name}' is not evenly spaced; regrid the file to a regular grid")
    return step
