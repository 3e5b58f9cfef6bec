"""Maps as CF NetCDF."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.files.atomic import output
from fieldfleet.files.netcdf_in import GridFile
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import Projection
from fieldfleet.model.readings import start_of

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


def _attributes(name: str, units: str) -> dict[str, Any]:
    return {"long_name": _LONG_NAMES[name], **({"units": units} if units else {})}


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
    dataset.attrs = {"Conventions": "CF-1.8", "source": "fieldfleet", **located}
    with output(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4")


def write_netcdf(
    path: Path, grid: Grid, step_seconds: float, units: str, estimates: Iterable[Estimate]
) -> None:
    """On the grid's own coordinates, north first. Each time is the start of its step."""
    import netCDF4

    projection = grid.projection
    with netCDF4.Dataset(path, "w") as dataset:

        def add(name: str, dims: tuple[str, ...], about: dict[str, Any], **options: Any) -> Any:
            variable = dataset.createVariable(name, "f8", dims, **options)
            variable.setncatts(about)
            return variable

        dataset.setncatts({"Conventions": "CF-1.8", "source": "fieldfleet"})
        for name, length in (("time", None), ("y", grid.rows), ("x", grid.cols)):
            dataset.createDimension(name, length)
        since = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard"}
        time = add("time", ("time",), {"standard_name": "time", "axis": "T", **since})
        x, y = grid.coordinates(np.arange(grid.rows), np.arange(grid.cols))
        add("x", ("x",), _axis(projection, "x", "longitude", "degrees_east"))[:] = x
        add("y", ("y",), _axis(projection, "y", "latitude", "degrees_north"))[:] = y
        located = {}
        if projection.on_earth:
            dataset.createVariable("crs", "i4").setncatts(projection.crs.to_cf())
            located = {"grid_mapping": "crs"}
        for index, estimate in enumerate(estimates):
            time[index] = start_of(estimate.step, step_seconds)
            for name, image in _images(estimate).items():
                if name not in dataset.variables:
                    add(
                        name,
                        ("time", "y", "x"),
                        _attributes(name, units) | located,
                        fill_value=np.nan,
                    )
                dataset[name][index] = image


def _axis(projection: Projection, name: str, on_globe: str, degrees: str) -> dict[str, str]:
    if projection.in_degrees:
        return {"axis": name.upper(), "standard_name": on_globe, "units": degrees}
    unit = {1.0: "m", 1000.0: "km"}.get(
        projection.nominal_metres, f"{projection.nominal_metres!r} m"
    )
    return {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate", "units": unit}
