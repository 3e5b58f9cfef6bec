"""What was understood of a file, for people to check, and a table as a clean CSV."""

import csv
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.files import geojson_in, netcdf_points, vectors, xml_shapes
from fieldfleet.files.atomic import output
from fieldfleet.files.formats import Format, format_of, unpacked
from fieldfleet.files.netcdf_in import GridFile
from fieldfleet.files.polygons import outline_crs, read_polygon
from fieldfleet.files.sheet import CHUNK
from fieldfleet.files.table import Table
from fieldfleet.files.text import as_text
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.quantities import by_quantity
from fieldfleet.model.readings import spell_censored, start_of
from fieldfleet.wire.times import rfc3339


class Content(StrEnum):
    READINGS = "readings"
    GRID = "grid"
    AREA = "area"
    JOURNAL = "journal"


def content_of(path: Path) -> Content:
    """A file with both polygons and points is an area, unless its points have times."""
    if path.is_dir():
        return Content.JOURNAL
    if format_of(path) == Format.GZIP and path.suffixes[-2:-1] in ([".csv"], [".tsv"], [".txt"]):
        return Content.READINGS  # which saves unpacking a large table twice
    with unpacked(path) as (file, kind):
        if kind == Format.SQLITE:
            return Content.JOURNAL
        if kind == Format.GEOTIFF or (
            kind == Format.NETCDF and not netcdf_points.holds_points(file)
        ):
            return Content.GRID
        return Content.AREA if _is_an_area(file, kind) else Content.READINGS


def _is_an_area(path: Path, kind: Format) -> bool:
    if kind in (Format.SHAPEFILE, Format.GEOPACKAGE):
        return vectors.has_polygons(path)
    if kind == Format.KML:
        return bool(xml_shapes.kml_as_geojson(path)["geometries"]) and not xml_shapes.kml_has_times(
            path
        )
    if kind == Format.GEOJSON:
        document = geojson_in.read_json(path)
        return geojson_in.has_polygons(document) and not geojson_in.has_timed_points(document)
    return kind == Format.PLAN


def _in_degrees(table: Table) -> Table:
    if table.crs is None or not (projection := Projection(table.crs)).on_earth:
        return table
    x, y = projection.to_lonlat(table.readings.x, table.readings.y)
    return replace(table, readings=table.readings._replace(x=x, y=y), in_degrees=True, crs=None)


def about_table(table: Table) -> dict[str, Any]:
    readings = table.readings
    values = readings.value[np.isfinite(readings.value)]
    extent = readings.x.min(), readings.y.min(), readings.x.max(), readings.y.max()
    return {
        "format": table.format,
        "rows": table.rows,
        "accepted": len(table.lines),
        "nodes": len(set(readings.node)),
        "skipped": {reason: each.count for reason, each in table.skipped.items()},
        "columns": table.columns,
        "span": rfc3339(np.array([readings.time.min(), readings.time.max()]))
        if table.timed
        else None,
        "timezone": table.zone,
        "extent": [float(f"{each:.9g}") for each in extent],
        "crs": LON_LAT if table.in_degrees else table.crs or "local",
        "units": table.units or None,
        "values": [float(values.min()), float(values.max())] if len(values) else None,
    }


def about_grid(found: GridFile) -> dict[str, Any]:
    history, grid = found.history, found.history.grid
    ends = (history.first_step + each for each in (0, len(history.frames) - 1))
    times = np.array([start_of(step, history.step_seconds) for step in ends])
    return {
        "format": f"a grid in {found.format}",
        "columns": {"value": found.name},
        "frames": len(history.frames),
        "span": rfc3339(times) if found.dated else None,
        "step_seconds": history.step_seconds if len(history.frames) > 1 else None,
        "grid": grid.shape,
        "pixel_metres": grid.spacing,
        "extent": [float(f"{each:.9g}") for each in grid.bounds],
        "crs": grid.projection.name,
        "units": found.units or None,
        "values": [float(np.nanmin(history.frames)), float(np.nanmax(history.frames))],
    }


def about_area(path: Path, crs: str | None) -> dict[str, Any]:
    import shapely

    projection = Projection(crs) if crs else outline_crs(path)
    polygon = read_polygon(path, projection)
    with unpacked(path) as (_, kind):
        parts = shapely.get_parts(polygon)
    return {
        "format": f"an area in {kind}",
        "polygons": len(parts),
        "holes": int(shapely.get_num_interior_rings(parts).sum()),
        "extent": [float(f"{each:.9g}") for each in polygon.bounds],
        "crs": projection.name,
    }


def write_clean(path: Path, tables: Table | Mapping[str, Table]) -> None:
    """In degrees if it is on Earth. A role that the table has not is left out.

    Named quantities come one after the other, with their names in a last column.
    """
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the clean table's name ends in .csv")
    each = by_quantity(tables)
    stated = any(np.isfinite(table.readings.variance).any() for table in each.values())
    with output(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for name, table in each.items():
            for columns in _clean_chunks(_in_degrees(table), stated):
                if any(each):
                    columns["quantity"] = [name] * len(columns["node"])
                if not file.tell():
                    writer.writerow(columns)
                writer.writerows(zip(*columns.values(), strict=True))


def _clean_chunks(table: Table, with_variance: bool) -> Iterator[dict[str, Any]]:
    for start in range(0, len(table.lines), CHUNK):
        part = table.readings.where(np.arange(start, min(start + CHUNK, len(table.lines))))
        columns: dict[str, Any] = {"time": rfc3339(part.time)} if table.timed else {}
        columns["node"] = list(map(as_text, part.node))
        places = {"lat": part.y, "lon": part.x} if table.in_degrees else {"x": part.x, "y": part.y}
        columns |= {name: each.tolist() for name, each in places.items()}
        if "value" in table.columns:
            columns["value"] = map(spell_censored, part.value.tolist(), part.variance.tolist())
        if with_variance:
            columns["variance"] = [e if math.isfinite(e) else None for e in part.variance.tolist()]
        yield columns
