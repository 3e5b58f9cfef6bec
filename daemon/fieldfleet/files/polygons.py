"""Outlines: GeoJSON as QGIS and geojson.io save it, or the fence of a QGroundControl .plan."""

import json
from pathlib import Path
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.files.fences import fence_as_geojson, is_plan
from fieldfleet.files.text import read_text
from fieldfleet.model.polygons import polygon_from_geojson, polygons_in, source_crs
from fieldfleet.model.projection import Projection

_MAX_BYTES = 200_000_000


def read_geojson(path: Path) -> Any:
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: {error.msg}; export the outline again as GeoJSON"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be GeoJSON") from None
    try:
        return fence_as_geojson(document) if is_plan(document) else document
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_polygon(path: Path, projection: Projection, near: float | None = None) -> Any:
    """All the file's polygons as one shapely geometry in `projection`."""
    document = read_geojson(path)
    if path.suffix.lower() == ".plan" and not projection.on_earth:
        raise InputError(f'{path}: is in degrees; set area.crs, such as "EPSG:4326"')
    try:
        return polygon_from_geojson(document, projection, near)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def outline_crs(path: Path) -> Projection:
    """The CRS that the file names; else degrees if its numbers could be that; else local."""
    document, unknown = read_geojson(path), Projection("unknown")
    try:
        found = source_crs(document, polygons_in(document), unknown)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Projection() if found == unknown else found
