"""Outlines and zones from GeoJSON, KML, Shapefiles, GeoPackages and QGroundControl plans."""

from pathlib import Path
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.files.fences import fence_as_geojson, is_plan
from fieldfleet.files.formats import Format, unpacked
from fieldfleet.files.geojson_in import named_crs, read_json
from fieldfleet.files.vectors import vector_as_geojson
from fieldfleet.files.xml_shapes import kml_as_geojson
from fieldfleet.model.polygons import polygon_from_geojson, polygons_in, source_crs
from fieldfleet.model.projection import Projection


def read_geojson(path: Path) -> Any:
    """The file's shapes as a GeoJSON document, whatever its format."""
    with unpacked(path) as (file, kind):
        if kind == Format.KML:
            return kml_as_geojson(file)
        if kind in (Format.SHAPEFILE, Format.GEOPACKAGE):
            return vector_as_geojson(file)
        if kind not in (Format.GEOJSON, Format.PLAN, Format.TEXT):
            raise InputError(f"is {kind}; an outline is GeoJSON, KML, a Shapefile or a GeoPackage")
        document = read_json(file)
        return fence_as_geojson(document) if is_plan(document) else document


def read_polygon(path: Path, projection: Projection, near: float | None = None) -> Any:
    """All the file's polygons as one shapely geometry in `projection`."""
    document = read_geojson(path)
    try:
        crs = named_crs(document)
        if (
            not projection.on_earth
            and crs
            and document.get("type") != "FeatureCollection"
            and Projection(crs).in_degrees
        ):
            raise InputError('is in degrees; set area.crs, such as "EPSG:4326"')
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
