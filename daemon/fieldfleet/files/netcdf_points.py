"""CF trajectories, time series, profiles and points as a sheet, in any of their array layouts."""

from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.files import netcdf_cf as cf
from fieldfleet.files.netcdf_time import has_origin, unix_times
from fieldfleet.files.sheet import MOST_CELLS, Sheet, sheet_of_columns, texts
from fieldfleet.wire.times import rfc3339

_LINKS = _COUNTED, _INDEXED = "sample_dimension", "instance_dimension"
_FEATURES = ("point", "timeseries", "trajectory", "profile")


def holds_points(path: Path) -> bool:
    """And not a grid: its longitude and latitude run along the same single dimension, or time."""
    with cf.opened(path) as dataset:
        if str(dataset.attrs.get("featureType", "")).lower().startswith(_FEATURES):
            return True
        lon, lat = (_coordinate(dataset, axis) for axis in "XY")
        if lon is None or lat is None:
            return False
        along = {dim for each in (lon, lat) for dim in dataset[each].squeeze().dims}
        return len(along) <= 1 and not cf.has_gridded_field(dataset, least=2)


def _coordinate(dataset: Any, axis: str) -> str | None:
    """The largest, as a station's nominal place stands beside its exact ones."""
    names = [name for name in dataset.variables if cf.axis_of(dataset, name) == axis]
    if axis == "T":
        names = [name for name in names if has_origin(dataset[name])]
    else:
        names = [name for name in names if cf.is_in_degrees(dataset[name])] or names

    def rank(name: str) -> tuple[bool, int]:
        about = dataset[name].attrs
        return about.get("standard_name") in ("time", "latitude", "longitude"), dataset[name].size

    return max(names, key=rank, default=None)


def netcdf_sheet(path: Path) -> Sheet:
    if not holds_points(path):
        raise InputError("is a NetCDF grid, and no table of readings; `fieldfleet fit` takes it")
    with cf.opened(path) as dataset:
        return _sheet(_by_sample(dataset))


def _by_sample(dataset: Any) -> Any:
    """In a ragged layout, what belongs to a station or a trajectory is repeated for each sample."""
    import xarray

    for _ in _LINKS:  # profiles within stations are ragged twice over
        links = [(n, key) for n in dataset.variables for key in _LINKS if key in dataset[n].attrs]
        for name, key in sorted(links, key=lambda link: link[1] == _COUNTED)[:1]:
            link, other = dataset[name], str(dataset[name].attrs[key])
            own, unset = link.dims[0], -1 if key == _INDEXED else 0
            numbers = np.nan_to_num(cf.valid_values(link), nan=unset).astype(np.int64)
            dataset = dataset.drop_vars(name)
            if key == _INDEXED:
                instances, samples, index = other, own, numbers[numbers >= 0]
                dataset = dataset.isel({own: numbers >= 0})
            elif 0 <= numbers.min() <= numbers.sum() <= dataset.sizes.get(other, -1):
                instances, samples, index = own, other, np.repeat(np.arange(len(numbers)), numbers)
                dataset = dataset.isel({other: slice(len(index))})
            else:
                raise InputError(f"the counts in '{name}' do not fit its samples; export it again")
            if index.max(initial=0) >= dataset.sizes.get(instances, 0):
                raise InputError(f"'{name}' points past the end of '{instances}'; export it again")
            dataset = dataset.isel({instances: xarray.DataArray(index, dims=samples)})
    return dataset


def _sheet(dataset: Any) -> Sheet:
    x, y, time = (_coordinate(dataset, axis) for axis in "XYT")
    if x is None or y is None:
        raise InputError("has no latitude and longitude; give them units of degrees_north and east")
    located = {dim for name in (x, y, time) if name for dim in dataset[name].dims}
    bounds = {each.encoding.get("bounds") for each in dataset.variables.values()}
    covering = [
        each
        for name, each in dataset.variables.items()
        if located <= set(each.dims) and name not in bounds
    ]
    sizes = dict(max(covering, key=lambda each: each.size, default=dataset[x].variable).sizes)
    sizes |= {dim: dataset.sizes[dim] for dim in located}
    names = [
        n
        for n, each in dataset.variables.items()
        if set(each.dims) <= set(sizes) and n not in bounds
    ]
    if np.prod([*sizes.values(), len(names)], dtype=float) > MOST_CELLS:
        raise InputError(f"has over {MOST_CELLS:,} values; cut it down")
    columns = {}
    for name in names:
        cells = dataset[name].variable.copy(data=_cells(dataset[name], name == time))
        columns[str(name)] = cells.set_dims(sizes).transpose(*sizes).values.ravel()
    in_degrees = cf.is_in_degrees(dataset[x])
    roles = {"lon": x, "lat": y} if in_degrees else {"x": x, "y": y}
    roles |= {"time": time} if time else {}
    for name in names:
        if dataset[name].attrs.get("cf_role") in ("trajectory_id", "timeseries_id"):
            roles["node"] = str(name)
    units = ["" if name == time else str(dataset[name].attrs.get("units", "")) for name in names]
    mapped = [dataset[name] for name in names if cf.grid_mapping_of(dataset[name])]
    crs = cf.declared_crs(dataset, mapped[0]) if mapped and not in_degrees else None
    return sheet_of_columns("CF points in NetCDF", columns, roles=roles, units=units, crs=crs)


def _cells(variable: Any, is_time: bool) -> Any:
    if variable.dtype.kind not in "fiub":
        names = (
            e.decode(errors="replace") if isinstance(e, bytes) else str(e)
            for e in variable.values.flat
        )
        return texts(each.strip("\0 ") for each in names).reshape(variable.shape)
    values = cf.valid_values(variable)
    if variable.dtype == np.float32:  # by its shortest digits, so that 23.8 stays 23.8
        values = values.astype(np.float32).astype(str).astype(float)
    if not is_time:
        return values
    cells, known = np.full(values.shape, "", object), np.isfinite(values)
    counts = type(variable)(values[known], attrs=variable.attrs, name=variable.name)
    cells[known] = rfc3339(unix_times(counts))
    return cells
