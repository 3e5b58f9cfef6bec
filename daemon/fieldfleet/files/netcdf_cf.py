"""What the CF conventions say of a NetCDF file: its field, axes, CRS and missing values."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.errors import InputError
from fieldfleet.files.netcdf_classic import least_size
from fieldfleet.files.text import naming
from fieldfleet.model.projection import LOCAL, LON_LAT, Projection
from fieldfleet.section import METRES

FILL_FROM = 1e30  # larger values are fill values, declared or not

TIME_AXIS = {
    "standard_name": "time",
    "axis": "T",
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "standard",
}

_NAMES = {
    "X": {"x", "lon", "long", "longitude", "easting", "east", "xc", "rlon", "nx", "col", "column"},
    "Y": {"y", "lat", "latitude", "northing", "north", "yc", "rlat", "ny", "row"},
    "T": {"time", "t", "valid_time", "date", "datetime", "times", "step", "month", "frame"},
}
_NAMES["X"] |= {"projection_x_coordinate", "west_east", "xlong", "nav_lon", "grid_longitude"}
_NAMES["Y"] |= {"projection_y_coordinate", "south_north", "xlat", "nav_lat", "grid_latitude"}


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An xarray Dataset that reads on demand. Errors within the block come to name the file."""
    import xarray

    with naming(path):
        path.open("rb").close()
    try:
        if path.stat().st_size < least_size(path):
            raise InputError("is cut short; copy or download it again")
        with (
            warnings.catch_warnings(action="ignore"),
            xarray.open_dataset(
                path,
                engine="netcdf4",
                decode_times=False,
                decode_timedelta=False,
                decode_coords="all",
            ) as dataset,
        ):
            yield dataset
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except (
        OSError,
        ValueError,
        RuntimeError,
        TypeError,
        AttributeError,
        LookupError,
        MemoryError,
    ) as error:
        raise InputError(f"{path}: cannot be read as NetCDF ({error}); export it again") from None


def valid_values(data: Any) -> Floats:
    """NaN where missing. xarray unpacks values and masks fill values, but ignores valid ranges."""
    values = np.asarray(data, float)
    low, high = _valid_range(data)
    valid = (np.abs(values) < FILL_FROM) & (values >= low) & (values <= high)
    return np.where(valid & ~_is_default_fill(data, values), values, np.nan)


def _is_default_fill(data: Any, values: Floats) -> Bools:
    """What the library leaves in integers that were never written, if no fill is declared."""
    from netCDF4 import default_fillvals

    stored, encoding = np.dtype(data.encoding.get("dtype", float)), data.encoding
    if stored.kind not in "iu" or stored.itemsize == 1 or encoding.get("_FillValue") is not None:
        return np.zeros(values.shape, bool)
    scale = float(encoding.get("scale_factor", 1))
    fill = float(default_fillvals[stored.str[1:]]) * scale + float(encoding.get("add_offset", 0))
    return np.asarray(np.abs(values - fill) < abs(scale) / 2)


def _valid_range(data: Any) -> tuple[float, float]:
    stated = data.attrs.get("valid_min", -np.inf), data.attrs.get("valid_max", np.inf)
    ends = np.asarray(data.attrs.get("valid_range", stated))
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or ends[0] > ends[1]:
        return -np.inf, np.inf
    # The range of packed values is meant to be packed too, but some files give it unpacked.
    of_integers = [
        np.asarray(data.attrs[key]).dtype.kind in "iu"
        for key in ("valid_range", "valid_min", "valid_max")
        if key in data.attrs
    ]
    if any(of_integers):
        if np.dtype(data.encoding.get("dtype", float)).kind in "iu":
            ends = ends + np.array([-0.5, 0.5])  # unpacking rounds
        scale = float(data.encoding.get("scale_factor", 1))
        ends = ends * scale + float(data.encoding.get("add_offset", 0))
    return float(ends.min()), float(ends.max())


def grid_mapping_of(data: Any) -> str:
    """The name of the variable that holds the CRS, or "". The long form is "crs: x y"."""
    mapping = data.encoding.get("grid_mapping") or data.attrs.get("grid_mapping") or ""
    named = re.findall(r"(\S+?)\s*:\s*((?:[^\s:]+(?:\s+|$))*?)(?=\S+\s*:|$)", str(mapping))
    # Of several, the one for the field's own axes.
    own = [name for name, axes in named if set(axes.split()) & set(data.dims)]
    return str(own[0] if own else named[0][0] if named else mapping).strip()


def is_in_degrees(variable: Any) -> bool:
    units = str(variable.attrs.get("units", "")).lower()
    names = f"{variable.name} {variable.attrs.get('standard_name', '')}".lower()
    return "deg" in units or (not units and bool(re.search(r"(^|[ _x])(lon|lat)", names)))


def has_gridded_field(dataset: Any, least: int = 1) -> bool:
    """With at least so many cells each way."""
    for data in dataset.data_vars.values():
        if {"X", "Y"} <= {axis_of(data, dim) for dim in data.dims if data.sizes[dim] >= least}:
            return True
    return False


def choose_field(dataset: Any, variable: str | None, option: str = "--variable") -> Any:
    fields = {
        name: data
        for name, data in dataset.data_vars.items()
        if data.ndim >= 2
        and data.dtype.kind in "fiub"
        and (name == variable or axis_of(dataset, name) is None or not is_in_degrees(data))
    }
    if variable is not None:
        if variable not in fields:
            raise InputError(f"has no field '{variable}'; it has {', '.join(fields) or 'none'}")
        return fields[variable]
    gridded = {n: d for n, d in fields.items() if {"X", "Y"} <= {axis_of(d, dim) for dim in d.dims}}
    fields = gridded or fields
    deepest = max((data.ndim for data in fields.values()), default=0)
    names = [name for name, data in fields.items() if data.ndim == deepest]
    if {"mean", "std"} <= set(names):
        return fields["mean"]
    if len(names) != 1:
        found = f"several fields ({', '.join(names)}); choose one with {option}"
        raise InputError(f"has {found if names else 'no field with two or more dimensions'}")
    return fields[names[0]]


def axis_of(data: Any, dim: str) -> str | None:
    attributes = data[dim].attrs
    units = str(attributes.get("units", "")).lower()
    names = {str(dim).lower(), str(attributes.get("standard_name", "")).lower()}
    by_units = {"X": re.search(r"degrees?_?e", units), "Y": re.search(r"degrees?_?n", units)}
    for axis, known in _NAMES.items():
        if str(attributes.get("axis", "")).upper() == axis or names & known or by_units.get(axis):
            return axis
    return "T" if " since " in units else None


def projection_of(dataset: Any, data: Any, x_name: str) -> tuple[Projection, float]:
    """The CRS, and the factor that turns the file's coordinates into its units."""
    units = str(data[x_name].attrs.get("units", "")).strip().lower()
    if "degree" in units or (not units and str(x_name).lower().startswith("lon")):
        return _on_its_datum(dataset, data, x_name), 1.0
    projection = Projection(declared_crs(dataset, data) or LOCAL)
    if projection.in_degrees or units in ("", "1"):
        return projection, 1.0
    scaled = re.fullmatch(r"([\d.]+) (?:m|metre)", units)
    if units not in METRES and not scaled:
        raise InputError(f"'{x_name}' is in '{units}'; it needs metres, km or degrees")
    return projection, (float(scaled[1]) if scaled else METRES[units]) / projection.nominal_metres


def _on_its_datum(dataset: Any, data: Any, x_name: str) -> Projection:
    """WGS 84, unless its pole is rotated or it names another datum."""
    declared = declared_crs(dataset, data) if grid_mapping_of(data) in dataset.variables else None
    if declared is None and is_rotated(data[x_name]):
        raise InputError("has a rotated pole, and no grid mapping that says where; add one")
    crs = None if declared is None else Projection(declared).crs
    if declared is None or crs is None or not crs.is_geographic:
        return Projection(LON_LAT)
    if crs.is_derived or crs.is_bound:
        return Projection(declared)
    code = crs.to_epsg(min_confidence=50)
    if not code or crs.datum is None or "unknown" in crs.datum.name.lower():
        return Projection(LON_LAT)
    return Projection(f"EPSG:{code}")


def is_rotated(axis: Any) -> bool:
    return bool(axis.name == "rlon" or axis.attrs.get("standard_name") == "grid_longitude")


def declared_crs(dataset: Any, data: Any) -> str | None:
    import pyproj

    mapping = grid_mapping_of(data)
    try:
        if mapping in dataset.variables:
            crs = pyproj.CRS.from_cf(dataset[mapping].attrs)
            code = crs.to_epsg(min_confidence=100)
            return f"EPSG:{code}" if code else crs.to_wkt()
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"its grid mapping '{mapping}' is no known CRS ({error})") from None
    declared = {**dataset.attrs, **data.attrs}
    return next((str(declared[k]) for k in ("crs_wkt", "proj4", "crs") if k in declared), None)


def axis_attributes(projection: Projection, name: str) -> dict[str, str]:
    """Of "x" or "y", for writing."""
    on_globe, degrees = (
        ("longitude", "degrees_east") if name == "x" else ("latitude", "degrees_north")
    )
    if projection.in_degrees:
        return {"axis": name.upper(), "standard_name": on_globe, "units": degrees}
    unit = {1.0: "m", 1000.0: "km"}.get(
        projection.nominal_metres, f"{projection.nominal_metres!r} m"
    )
    return {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate", "units": unit}
