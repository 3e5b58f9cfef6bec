"""Maps as CF NetCDF."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimator import Estimate
from fieldfleet.files.atomic import output
from fieldfleet.files.netcdf_in import GridFile

_LONG_NAMES = {"mean": "estimate", "std": "standard deviation of the estimate's error"}


def _images(estimates: Sequence[Estimate], name: str) -> Floats:
    return estimates[0].grid.image(np.array([getattr(each, name) for each in estimates]))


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
    for name in _LONG_NAMES:
        image = source.in_file_order(_images(estimates, name))
        dataset[name] = (dims, image, _attributes(name, source.units))
        dataset[name].encoding = {"grid_mapping": mappings[0]} if mappings else {}
    located = {k: v for k, v in source.attributes.items() if k in ("proj4", "crs", "crs_wkt")}
    dataset.attrs = {"Conventions": "CF-1.8", "source": "fieldfleet", **located}
    with output(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4")
