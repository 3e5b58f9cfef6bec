"""GeoJSON files, and their points as a sheet."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.files.rows import cell_of, flat
from fieldfleet.files.sheet import Sheet, sheet_of_records
from fieldfleet.files.text import read_text
from fieldfleet.model.polygons import geometries_in

MAX_BYTES = 200_000_000

X, Y = "geometry x", "geometry y"  # apart from any property's name
_TIMES_OF_A_LINE = ("coordTimes", "times", "timestamps")


def read_json(path: Path) -> Any:
    """A sequence of documents, one on each line, comes as a list."""
    text = read_text(path, MAX_BYTES)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            with suppress(json.JSONDecodeError):
                return [json.loads(line) for line in text.replace("\x1e", "").split("\n") if line]
            raise
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: {error.msg}; export it again as GeoJSON") from None
    except (RecursionError, ValueError):
        raise InputError("is nested too deeply, or has too long a number, to be GeoJSON") from None


def named_crs(document: Any) -> str | None:
    try:
        return str(document["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        return None


def geojson_sheet(path: Path) -> Sheet:
    document = read_json(path)
    crs = named_crs(document)
    if crs is None or crs.endswith("CRS84"):
        return sheet_of_records("GeoJSON", points_in(document), roles={"lon": X, "lat": Y})
    return sheet_of_records("GeoJSON", points_in(document), roles={"x": X, "y": Y}, crs=crs)


def has_polygons(document: Any) -> bool:
    return next(geometries_in(document), None) is not None


def has_timed_points(document: Any) -> bool:
    return any(re.search("time|date", key.lower()) for each in points_in(document) for key in each)


def points_in(document: Any) -> Iterator[dict[str, str]]:
    """Points, and the corners of lines that have a time for each."""
    features = document.get("features", [document]) if isinstance(document, dict) else document
    for feature in features if isinstance(features, list) else ():
        if not isinstance(feature, dict):
            continue
        geometry, given = feature.get("geometry"), feature.get("properties")
        properties = flat(given) if isinstance(given, dict) else {}
        kind = geometry.get("type") if isinstance(geometry, dict) else None
        places = geometry.get("coordinates") if isinstance(geometry, dict) else None
        if kind == "Point" or (geometry is None and properties):
            yield {key: cell_of(each) for key, each in properties.items()} | _place(places)
        elif kind == "LineString" and isinstance(places, list):
            yield from _corners(places, properties)


def _place(numbers: Any) -> dict[str, str]:
    pair = numbers[:2] if isinstance(numbers, list) and len(numbers) >= 2 else (None, None)
    return {X: cell_of(pair[0]), Y: cell_of(pair[1])}


def _corners(places: list[Any], properties: dict[str, Any]) -> Iterator[dict[str, str]]:
    columns = {
        "time" if key in _TIMES_OF_A_LINE else key: each
        for key, each in properties.items()
        if isinstance(each, list) and len(each) == len(places)
    }
    for index, place in enumerate(places if "time" in columns else ()):
        yield {key: cell_of(cells[index]) for key, cells in columns.items()} | _place(place)
