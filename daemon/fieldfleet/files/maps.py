"""Maps in the formats that other tools open. Each writer takes its steps one at a time."""

import csv
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.estimation.linalg import slices
from fieldfleet.files.atomic import output, require_writable
from fieldfleet.files.geojson_out import feature_collection
from fieldfleet.files.map_pictures import draw_maps
from fieldfleet.files.netcdf_out import write_netcdf
from fieldfleet.model.grid import Grid
from fieldfleet.model.quantities import by_quantity, first_of, labelled
from fieldfleet.model.readings import Readings, opening_of, start_of
from fieldfleet.wire import words
from fieldfleet.wire.encode import dumps, places
from fieldfleet.wire.times import rfc3339

_LAYERS = ("mean", "std")
_TRAIL_STEPS = 12  # of tracks, on the picture of one step


@dataclass(frozen=True, eq=False)
class Maps:
    """Of one quantity, or of several by name."""

    grid: Grid
    step_seconds: float
    units: str | Mapping[str, str]
    estimates: Iterable[Estimate | Mapping[str, Estimate]]
    until: int | None = None  # if given, the one map is the mean from its own step to this one
    readings: Mapping[str, Readings] | None = None  # for a picture to show where they were taken
    surveyed: str | None = None  # in words, if the mean leaves out gaps in its period

    def last(self) -> tuple[Estimate, str]:
        """Of the first quantity."""
        each, time = self.last_of_each()
        return first_of(each), time

    def last_of_each(self) -> tuple[Mapping[str, Estimate], str]:
        """For the formats that hold one step."""
        (last,) = deque(self.estimates, maxlen=1)
        each = by_quantity(last)
        return each, self.time_of(first_of(each))

    def end(self) -> dict[str, str]:
        """Of the period that an average is over."""
        if self.until is None:
            return {}
        return {"until": rfc3339(np.array([start_of(self.until + 1, self.step_seconds)]))[0]}

    def time_of(self, estimate: Estimate) -> str:
        return rfc3339(np.array([start_of(estimate.step, self.step_seconds)]))[0]


def _layers(estimates: Estimate | Mapping[str, Estimate]) -> dict[str, Floats]:
    return {
        labelled(name, layer): getattr(each, layer)
        for name, each in by_quantity(estimates).items()
        for layer in _LAYERS
    }


def _netcdf(path: Path, maps: Maps) -> None:
    write_netcdf(path, maps.grid, maps.step_seconds, maps.units, maps.estimates, maps.until)


def _geotiff(path: Path, maps: Maps) -> None:
    import rasterio

    (estimates, time), grid = maps.last_of_each(), maps.grid
    layers, units = _layers(estimates), by_quantity(maps.units)
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=grid.cols,
        height=grid.rows,
        count=len(layers),
        dtype="float32",
        nodata=np.nan,
        compress="deflate",
        crs=grid.projection.crs.to_wkt() if grid.projection.on_earth else None,
        transform=rasterio.Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north),
    ) as raster:
        raster.write(grid.image(np.array(list(layers.values()), np.float32)))
        raster.descriptions = tuple(layers)
        raster.units = tuple(units[name] for name in estimates for _ in _LAYERS)
        raster.update_tags(time=time, step=first_of(estimates).step, **maps.end())


def _geojson(path: Path, maps: Maps) -> None:
    (estimates, time), grid = maps.last_of_each(), maps.grid
    layers = {"pixel": grid.pixel_of_site, **_layers(estimates)}
    with path.open("wb") as file:
        head = {"type": "FeatureCollection", "time": time, "step": first_of(estimates).step}
        head |= maps.end()
        head |= {labelled(name, "units"): each for name, each in by_quantity(maps.units).items()}
        file.write(dumps(head)[:-1] + b',"features":[')
        for part in slices(grid.sites, 10_000):
            x, y = grid.centres(grid.pixel_of_site[part])
            boxes = (
                np.column_stack([x, y, x, y]) + np.array([-grid.dx, -grid.dy, grid.dx, grid.dy]) / 2
            )
            rows = zip(*(each[part].tolist() for each in layers.values()), strict=True)
            about = (dict(zip(layers, row, strict=True)) for row in rows)
            features = feature_collection(grid.projection, boxes, about)["features"]
            if part.start:
                file.write(b",")
            file.write(dumps(features)[1:-1])
        file.write(b"]}")


def _csv(path: Path, maps: Maps) -> None:
    grid = maps.grid
    centres, pixels = places(grid, *grid.centres(grid.pixel_of_site)), grid.pixel_of_site.tolist()
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, estimates in enumerate(maps.estimates):
            time, layers = maps.time_of(first_of(by_quantity(estimates))), _layers(estimates)
            if not index:
                writer.writerow(["time", "pixel", *centres[0], *layers])
            rows = zip(pixels, centres, *(each.tolist() for each in layers.values()), strict=True)
            writer.writerows((time, pixel, *at.values(), *values) for pixel, at, *values in rows)


def _png(path: Path, maps: Maps) -> None:
    estimates, seconds = maps.last_of_each()[0], maps.step_seconds
    first = first_of(estimates).step
    last = first if maps.until is None else maps.until
    title = words.period(first, last, seconds)
    if maps.readings is not None and not any(each.time.any() for each in maps.readings.values()):
        title = ""  # they have no times
    elif maps.until is not None:
        title = (
            f"The mean over {maps.surveyed}, from {title}"
            if maps.surveyed
            else f"The mean from {title}"
        )
    since = first - _TRAIL_STEPS if maps.until is None else first
    start, end = opening_of(since, seconds), opening_of(last + 1, seconds)
    tracks = {
        name: each.where((each.time >= start) & (each.time < end))
        for name, each in (maps.readings or {}).items()
    }
    draw_maps(path, estimates, title, maps.units, tracks)


Writer = Callable[[Path, Maps], None]
FORMATS: dict[str, tuple[Writer, str]] = {
    ".nc": (_netcdf, "application/x-netcdf"),
    ".tif": (_geotiff, "image/tiff"),
    ".tiff": (_geotiff, "image/tiff"),
    ".geojson": (_geojson, "application/geo+json"),
    ".csv": (_csv, "text/csv"),
    ".png": (_png, "image/png"),
}


def holds_one_step(path: Path) -> bool:
    return writer_for(path) not in (_netcdf, _csv)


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
