"""Shapefiles and GeoPackages, through GDAL: their points as a sheet, or their polygons."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.files.formats import Format, format_of, require_extra
from fieldfleet.files.geojson_in import X, Y
from fieldfleet.files.rows import cell_of
from fieldfleet.files.sheet import Sheet, sheet_of_columns, texts

_POINT, _POLYGONS = 0, (3, 6)  # shapely's numbers for the types
_SHAPEFILE_LENGTH = slice(24, 28)  # in its header, in 16-bit words


class Layer(NamedTuple):
    format: Format
    crs: str | None
    shapes: Any  # an array of shapely geometries
    fields: dict[str, Any]


def _layer(path: Path, wanted: str | None) -> Layer:
    """Of a GeoPackage with several, the only one whose type has `wanted` in its name."""
    kind = format_of(path)
    require_extra("pyogrio", "gis", f"a {kind}")
    import pyogrio
    import shapely

    if kind == Format.SHAPEFILE:
        _require_whole(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            names = [(name, shape) for name, shape in pyogrio.list_layers(path.resolve()) if shape]
            fitting = [each for each in names if wanted and wanted in each[1]] or names
            if len(fitting) != 1:
                listed = ", ".join(repr(name) for name, _ in fitting) or "none"
                raise InputError(f"needs one layer of shapes, and has {listed}; export just one")
            about, _, shapes, fields = pyogrio.raw.read(
                path.resolve(), fitting[0][0], force_2d=True, datetime_as_string=True
            )
        named = dict(zip(about["fields"], fields, strict=True))
        return Layer(kind, about["crs"], shapely.from_wkb(shapes), named)
    except InputError:
        raise
    except (RuntimeError, ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(f"is a {kind} that cannot be read ({error}); export it again") from None


def _require_whole(path: Path) -> None:
    """GDAL would read what is left of it without a word."""
    with path.open("rb") as file:
        stated = 2 * int.from_bytes(file.read(100)[_SHAPEFILE_LENGTH])
    if path.stat().st_size < max(stated, 100):
        raise InputError("is a Shapefile that is cut short; copy it again")
    if not any(path.with_suffix(each).exists() for each in (".shx", ".SHX")):
        raise InputError(
            "is a Shapefile without its .shx; keep that, the .dbf and the .prj beside it"
        )


def has_polygons(path: Path) -> bool:
    import shapely

    return bool(np.isin(shapely.get_type_id(_layer(path, "Polygon").shapes), _POLYGONS).any())


def vector_as_geojson(path: Path) -> dict[str, Any]:
    import shapely

    layer = _layer(path, "Polygon")
    shapes = [json.loads(each) for each in shapely.to_geojson(layer.shapes) if each]
    return {
        "geometries": shapes,
        **({"crs": {"properties": {"name": layer.crs}}} if layer.crs else {}),
    }


def point_columns(shapes: Any) -> dict[str, Any]:
    """NaN for any other shape. A MultiPoint of one counts."""
    import shapely

    points = shapely.get_geometry(shapes, 0)
    single = (shapely.get_num_geometries(shapes) == 1) & (shapely.get_type_id(points) == _POINT)
    points[~single | shapely.is_empty(points)] = None
    if len(points) and shapely.is_missing(points).all():
        raise InputError("holds no points; an outline goes in area.polygon")
    return {X: shapely.get_x(points), Y: shapely.get_y(points)}


def vector_sheet(path: Path) -> Sheet:
    layer = _layer(path, "Point")
    columns = {
        name: each if each.dtype == float else texts(cell_of(cell) for cell in each)
        for name, each in layer.fields.items()
    }
    columns |= point_columns(layer.shapes)
    return sheet_of_columns(layer.format, columns, roles={"x": X, "y": Y}, crs=layer.crs)
