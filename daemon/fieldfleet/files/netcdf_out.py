"""Maps as CF NetCDF."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.files.atomic import output
from fieldfleet.files.netcdf_cf import TIME_AXIS, axis_attributes
from fieldfleet.files.netcdf_in import GridFile
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.quantities import by_quantity, first_of, labelled
from fieldfleet.model.readings import start_of

_ABOUT = {
    "Conventions": "CF-1.8",
    "source": "fieldfleet",
    "title": "A field's estimate, with its error",
    "history": "Mapped from readings by fieldfleet",
}
_LONG_NAMES = {
    "mean": "estimate",
    "std": "standard deviation of the estimate's error",
    "low90": "lower end of the 90% interval",
    "high90": "upper end of the 90% interval",
}


def _images(estimate: Estimate) -> dict[str, Floats]:
    """The interval's ends only where they are not the mean ± 1.645 std."""
    layers = [estimate.mean, estimate.std, *(estimate.interval() if estimate.transform else ())]
    return dict(zip(_LONG_NAMES, map(estimate.grid.image, layers), strict=False))


def _attributes(name: str, units: str, quantity: str = "") -> dict[str, Any]:
    long_name = f"{quantity}: {_LONG_NAMES[name]}" if quantity else _LONG_NAMES[name]
    return {"long_name": long_name, **({"units": units} if units else {})}


def write_like(path: Path, source: GridFile, estimates: Sequence[Estimate]) -> None:
    """On the source file's own coordinates, in their order."""
    dims = source.layout.attrs["dims"]
    frames = [each.step - source.history.first_step for each in estimates]
    dataset = source.layout.isel({dims[0]: frames}, missing_dims="ignore").copy()
    mappings = [name for name, each in dataset.coords.items() if "grid_mapping_name" in each.attrs]
    for each in dataset.variables.values():
        each.encoding = {"_FillValue": None}
    images = [_images(each) for each in estimates]
    for name in images[0]:
        image = source.in_file_order(np.array([each[name] for each in images]))
        dataset[name] = (dims, image, _attributes(name, source.units))
        dataset[name].encoding = {"grid_mapping": mappings[0]} if mappings else {}
    located = {k: v for k, v in source.attributes.items() if k in ("proj4", "crs", "crs_wkt")}
    dataset.attrs = _ABOUT | located
    with output(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4")


def write_netcdf(
    path: Path,
    grid: Grid,
    step_seconds: float,
    units: str | Mapping[str, str],
    estimates: Iterable[Estimate | Mapping[str, Estimate]],
    until: int | None = None,
) -> None:
    """On the grid's own coordinates, north first. Each time is the start of its step.

    With `until`, the one map is the mean from its own step to that one.
    """
    import netCDF4

    projection = grid.projection
    with netCDF4.Dataset(path, "w") as dataset:

        def add(name: str, dims: tuple[str, ...], about: dict[str, Any], **options: Any) -> Any:
            variable = dataset.createVariable(name, "f8", dims, **options)
            variable.setncatts(about)
            return variable

        dataset.setncatts(_ABOUT)
        for name, length in (("time", None), ("y", grid.rows), ("x", grid.cols)):
            dataset.createDimension(name, length)
        time = add("time", ("time",), TIME_AXIS)
        x, y = grid.coordinates(np.arange(grid.rows), np.arange(grid.cols))
        add("x", ("x",), axis_attributes(projection, "x"))[:] = x
        add("y", ("y",), axis_attributes(projection, "y"))[:] = y
        located = {}
        if projection.on_earth:
            mapping = projection.crs.to_cf()
            dataset.createVariable("crs", "i4").setncatts(mapping)
            located = {"grid_mapping": "crs"}
            if "grid_mapping_name" not in mapping and (code := projection.crs.to_epsg()):
                # CF has no name for this projection, and so wants each pixel's place on Earth.
                on_earth = projection.to_lonlat(*np.meshgrid(x, y))
                for name, axis, values in zip(("lon", "lat"), "xy", on_earth, strict=True):
                    about = axis_attributes(Projection(LON_LAT), axis)
                    del about["axis"]
                    add(name, ("y", "x"), about)[:] = values
                located = {"coordinates": "lat lon", "crs": f"EPSG:{code}"}  # which GDAL reads
        if until is not None:
            located = located | {"cell_methods": "time: mean"}
        for index, each in enumerate(estimates):
            time[index] = start_of(first_of(by_quantity(each)).step, step_seconds)
            for quantity, estimate in by_quantity(each).items():
                for layer, image in _images(estimate).items():
                    if (name := labelled(quantity, layer)) not in dataset.variables:
                        about = _attributes(layer, by_quantity(units)[quantity], quantity)
                        add(name, ("time", "y", "x"), about | located, fill_value=np.nan)
                    dataset[name][index] = image
        if until is not None:
            dataset.createDimension("ends", 2)
            add("time_bounds", ("time", "ends"), {})[0] = time[0], start_of(until + 1, step_seconds)
            time.bounds = "time_bounds"
