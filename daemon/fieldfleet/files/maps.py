"""Maps in the formats that other tools open. Each writer takes its steps one at a time."""

import csv
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.estimation.linalg import slices
from fieldfleet.files.atomic import output, require_writable
from fieldfleet.files.geojson_out import feature_collection
from fieldfleet.files.netcdf_out import write_netcdf
from fieldfleet.files.pictures import draw_map
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import start_of
from fieldfleet.wire.encode import dumps, places
from fieldfleet.wire.times import rfc3339


@dataclass(frozen=True, eq=False)
class Maps:
    grid: Grid
    step_seconds: float
    units: str
    estimates: Iterable[Estimate]

    def last(self) -> tuple[Estimate, str]:
        """For the formats that hold one step."""
        (estimate,) = deque(self.estimates, maxlen=1)
        return estimate, self.time_of(estimate)

    def time_of(self, estimate: Estimate) -> str:
        return rfc3339(np.array([start_of(estimate.step, self.step_seconds)]))[0]


def _netcdf(path: Path, maps: Maps) -> None:
    write_netcdf(path, maps.grid, maps.step_seconds, maps.units, maps.estimates)


def _geotiff(path: Path, maps: Maps) -> None:
    import rasterio

    (estimate, time), grid = maps.last(), maps.grid
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=grid.cols,
        height=grid.rows,
        count=2,
        dtype="float32",
        nodata=np.nan,
        compress="deflate",
        crs=grid.projection.crs.to_wkt() if grid.projection.on_earth else None,
        transform=rasterio.Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north),
    ) as raster:
        raster.write(grid.image(np.array([estimate.mean, estimate.std], np.float32)))
        raster.descriptions, raster.units = ("mean", "std"), (maps.units,) * 2
        raster.update_tags(time=time, step=estimate.step)


def _geojson(path: Path, maps: Maps) -> None:
    (estimate, time), grid = maps.last(), maps.grid
    with path.open("wb") as file:
        head = {
            "type": "FeatureCollection",
            "time": time,
            "step": estimate.step,
            "units": maps.units,
        }
        file.write(dumps(head)[:-1] + b',"features":[')
        for part in slices(grid.sites, 10_000):
            pixels = grid.pixel_of_site[part]
            x, y = grid.centres(pixels)
            boxes = (
                np.column_stack([x, y, x, y]) + np.array([-grid.dx, -grid.dy, grid.dx, grid.dy]) / 2
            )
            rows = zip(
                pixels.tolist(),
                estimate.mean[part].tolist(),
                estimate.std[part].tolist(),
                strict=True,
            )
            about = ({"pixel": pixel, "mean": mean, "std": std} for pixel, mean, std in rows)
            features = feature_collection(grid.projection, boxes, about)["features"]
            file.write(b"," * bool(part.start) + dumps(features)[1:-1])
        file.write(b"]}")


def _csv(path: Path, maps: Maps) -> None:
    grid = maps.grid
    centres, pixels = places(grid, *grid.centres(grid.pixel_of_site)), grid.pixel_of_site.tolist()
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "pixel", *centres[0], "mean", "std"])
        for estimate in maps.estimates:
            time = maps.time_of(estimate)
            rows = zip(pixels, centres, estimate.mean.tolist(), estimate.std.tolist(), strict=True)
            writer.writerows(
                (time, pixel, *at.values(), mean, std) for pixel, at, mean, std in rows
            )


def _png(path: Path, maps: Maps) -> None:
    draw_map(path, *maps.last(), maps.units)


Writer = Callable[[Path, Maps], None]
FORMATS: dict[str, tuple[Writer, str]] = {
    ".nc": (_netcdf, "application/x-netcdf"),
    ".tif": (_geotiff, "image/tiff"),
    ".tiff": (_geotiff, "image/tiff"),
    ".geojson": (_geojson, "application/geo+json"),
    ".csv": (_csv, "text/csv"),
    ".png": (_png, "image/png"),
}


def writer_for(path: Path) -> Writer:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path.name}: a map's name ends in one of {' '.join(FORMATS)}")
    writer = FORMATS[path.suffix.lower()][0]
    if writer is _geotiff and not find_spec("rasterio"):
        raise InputError(f"{path.name}: GeoTIFF needs rasterio; install the geotiff extra")
    require_writable(path)
    return writer


def write_maps(path: Path, maps: Maps) -> None:
    writer = writer_for(path)
    with output(path) as scratch:
        writer(scratch, maps)
