"""GPX and KML: their points as sheets, and KML's polygons. No entity is expanded or fetched."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from fieldfleet.errors import InputError
from fieldfleet.files.sheet import Sheet, sheet_of_records

MAX_BYTES = 500_000_000

_ROLES = {"lat": "lat", "lon": "lon"}
_GPX_POINTS = ("trkpt", "wpt", "rtept")  # only the first of these that a file has is read
_NOT_MEASURED = ("link", "sym", "desc", "cmt", "src", "type")


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _text(element: Element | None) -> str:
    return "" if element is None else (element.text or "").strip()


def _elements(path: Path, names: tuple[str, ...]) -> Iterator[Element]:
    """Each as it ends. It is emptied afterwards, so that a long track is never held as a tree."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"is XML of over {MAX_BYTES:,} bytes; split it")
    try:
        with path.open("rb") as file:
            # XML allows nothing before its declaration, but files have blank lines there.
            start = re.match(rb"(?:\xef\xbb\xbf)?\s+(?=<)", file.read(1000))
            file.seek(start.end() if start else 0)
            for _, element in iterparse(file):
                if _name(element) in names:
                    yield element
                    element.clear()
    except DefusedXmlException:
        raise InputError("declares XML entities, which are never read; export it again") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"is damaged or cut short ({error}); export it again") from None


def gpx_sheet(path: Path) -> Sheet:
    def records(kind: str) -> Iterator[dict[str, str]]:
        for point in _elements(path, _GPX_POINTS):
            if _name(point) == kind:
                leaves = (e for e in point.iter() if not len(e) and _name(e) not in _NOT_MEASURED)
                found = {_name(each): _text(each) for each in leaves if each is not point}
                yield found | {axis: point.get(axis, "") for axis in _ROLES}

    kind = next((each for each in _GPX_POINTS if next(records(each), None)), _GPX_POINTS[0])
    return sheet_of_records("GPX", records(kind), roles=_ROLES)


def kml_sheet(path: Path) -> Sheet:
    """Its tracks if it has any, and else its points."""

    def tracks() -> Iterator[dict[str, str]]:
        for mark in _elements(path, ("Placemark",)):
            for track in mark.iterfind(".//{*}Track"):
                yield from _track_points(track, _text(mark.find("{*}name")))

    def points() -> Iterator[dict[str, str]]:
        for mark in _elements(path, ("Placemark",)):
            if (place := mark.find(".//{*}Point/{*}coordinates")) is not None:
                yield _properties(mark) | _place(_text(place).split(","))

    return sheet_of_records("KML", tracks() if next(tracks(), None) else points(), roles=_ROLES)


def _place(numbers: list[str]) -> dict[str, str]:
    return dict(zip(("lon", "lat"), [*numbers, "", ""], strict=False))


def _track_points(track: Element, name: str) -> Iterator[dict[str, str]]:
    places = [_place(_text(each).split()) for each in track.iterfind("{*}coord")]
    columns = {"time": list(map(_text, track.iterfind("{*}when")))}
    for array in track.iterfind(".//{*}SimpleArrayData"):
        columns[array.get("name", "")] = list(map(_text, array))
    for key, cells in columns.items():
        if len(cells) != len(places):
            raise InputError(
                f"a track has {len(places)} places and {len(cells)} of '{key}'; export it again"
            )
    for index, place in enumerate(places):
        yield {"track": name} | {key: cells[index] for key, cells in columns.items()} | place


def _properties(mark: Element) -> dict[str, str]:
    found = {"name": _text(mark.find("{*}name"))}
    if when := _text(mark.find("{*}TimeStamp/{*}when")) or _text(mark.find("{*}TimeSpan/{*}begin")):
        found["time"] = when
    found |= {e.get("name", ""): _text(e.find("{*}value")) for e in mark.iterfind(".//{*}Data")}
    return found | {each.get("name", ""): _text(each) for each in mark.iterfind(".//{*}SimpleData")}


def kml_has_times(path: Path) -> bool:
    return any(True for _ in _elements(path, ("when",)))


def kml_as_geojson(path: Path) -> dict[str, Any]:
    """Its polygons."""

    def ring(element: Element) -> list[list[float]]:
        corners = re.sub(r"\s*,\s*", ",", _text(element)).split()
        try:
            return [[float(number) for number in each.split(",")[:2]] for each in corners]
        except ValueError as error:
            raise InputError(f"a polygon is malformed ({error}); export it again") from None

    geometries = []
    for polygon in _elements(path, ("Polygon",)):
        rings = [
            ring(each)
            for side in ("outer", "inner")
            for each in polygon.iterfind(f"{{*}}{side}BoundaryIs/{{*}}LinearRing/{{*}}coordinates")
        ]
        geometries.append({"type": "Polygon", "coordinates": rings})
    return {"crs": {"properties": {"name": "EPSG:4326"}}, "geometries": geometries}
