"""GeoJSON documents as shapely polygons in the area's CRS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.model.projection import LON_LAT, Projection, wrap_longitude

_SIDES_AT_ONCE = 20
_MOST_CROSSINGS = 500
_MOST_NEAR_PAIRS = 100_000  # of sides whose boxes overlap

_BY_THE_DATE_LINE = 5.0  # degrees


def polygons_in(document: Any) -> list[Any]:
    """Points and lines, such as markers left in a drawing, are passed over."""
    import shapely

    try:
        found = [shapely.force_2d(shapely.geometry.shape(each)) for each in geometries_in(document)]
    except (ValueError, TypeError, KeyError, IndexError, shapely.errors.ShapelyError) as error:
        raise InputError(f"a polygon is malformed ({error}); export it again") from None
    parts = [part for part in shapely.get_parts(found) if not part.is_empty] if found else []
    if not parts:
        raise InputError("holds no Polygon or MultiPolygon; draw the outline as a polygon")
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError("a polygon has a coordinate that is not a number")
    return parts


def require_plain(parts: list[Any], most_corners: int) -> None:
    """Refuses, quickly, polygons that would take long to mend and join."""
    import shapely

    corners, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    if len(corners) > most_corners:
        raise InputError(f"has {len(corners):,} corners; simplify it, or raise limits.zone_corners")
    moved = np.r_[True, (ring[1:] != ring[:-1]) | np.diff(corners, axis=0).any(axis=1)]
    corners, ring = corners[moved], ring[moved]
    sides = shapely.linestrings(np.stack([corners[:-1], corners[1:]], 1)[ring[:-1] == ring[1:]])
    tree, near, crossings = shapely.STRtree(sides), 0, 0
    for start in range(0, len(sides), _SIDES_AT_ONCE):
        some = sides[start : start + _SIDES_AT_ONCE]
        own, other = tree.query(some)
        apart = other > own + start + 1
        near += int(apart.sum())
        if near <= _MOST_NEAR_PAIRS:
            crossings += int(shapely.crosses(some[own[apart]], sides[other[apart]]).sum())
        if near > _MOST_NEAR_PAIRS or crossings > _MOST_CROSSINGS:
            raise InputError(
                "is too tangled; draw it with fewer corners, and sides that do not cross"
            )


def geometries_in(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for each in node:
            yield from geometries_in(each)
    elif isinstance(node, dict) and node.get("type") in ("Polygon", "MultiPolygon"):
        yield node
    elif isinstance(node, dict):
        for key in ("features", "geometry", "geometries"):
            yield from geometries_in(node.get(key))


def source_crs(document: Any, parts: list[Any], area: Projection) -> Projection:
    """The one it names; else degrees, as RFC 7946 has it, unless the numbers are too large."""
    import shapely

    if not area.on_earth:
        return area
    try:
        name = str(document["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        in_degrees = (np.abs(shapely.get_coordinates(parts)) <= (360, 90)).all()
        return Projection(LON_LAT) if in_degrees else area
    code = Projection(name).crs.to_epsg()
    return Projection(LON_LAT if name.endswith("CRS84") else f"EPSG:{code}" if code else name)


def polygon_from_geojson(document: Any, area: Projection, near: float | None = None) -> Any:
    """`near` is the x of the area's middle, so that longitudes are counted as the grid does."""
    import shapely

    parts = polygons_in(document)
    source = source_crs(document, parts, area)
    if source.in_degrees and (np.abs(shapely.get_coordinates(parts)) > (540, 90)).any():
        raise InputError("its coordinates are not longitude and latitude; set area.crs to its CRS")
    if source.in_degrees:
        parts = list(map(_mended_at_the_date_line, parts))
    if source != area:

        def convert(corners: Floats) -> Floats:
            x, y = area.convert(source, *corners.T)
            # Its edges are short by now, so a leap in longitude is only the date line.
            return np.column_stack([np.unwrap(x, period=360) if area.in_degrees else x, y])

        # An edge that is straight in one CRS bends in another.
        longest = max(part.length for part in parts) / 200
        parts = [
            shapely.transform(each, convert) for each in shapely.segmentize(parts, longest or 1)
        ]
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise InputError(f"lies outside {area.name}; check area.crs, and the order lon, lat")
    mended = list(shapely.make_valid(parts, method="structure", keep_collapsed=False))
    polygon = shapely.union_all(_about(mended, near) if area.in_degrees else mended)
    if polygon.is_empty:
        raise InputError("its polygons enclose nothing")
    return polygon


def _mended_at_the_date_line(part: Any) -> Any:
    """A small area that was not cut there reads as a thin belt round the globe, wound backwards.

    RFC 7946 allows no such ring, so none that keeps to it is changed.
    """
    import shapely

    corners = shapely.get_coordinates(part)
    from_the_line = 180 - np.abs(corners[:, 0])
    by_the_line = 0 < from_the_line.max() < _BY_THE_DATE_LINE
    if not by_the_line or np.ptp(corners[:, 1]) > _BY_THE_DATE_LINE or part.exterior.is_ccw:
        return part
    if np.ptp(corners[:, 0]) < 180:
        return part
    return shapely.transform(part, lambda each: np.column_stack([each[:, 0] % 360, each[:, 1]]))


def middle_longitude(longitudes: Floats) -> float:
    """Opposite the widest stretch that has none of them."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return float(wrap_longitude(ordered[gaps.argmax()] + gaps.max() / 2 + 180, 0.0))


def _about(parts: list[Any], centre: float | None) -> list[Any]:
    """Within 180° of a longitude, or else of the parts' own middle.

    As RFC 7946 has it, an edge is straight in longitude and latitude however long it is. So whole
    parts are moved, and only one that then passes the far meridian is cut there.
    """
    import shapely
    import shapely.affinity

    parts = [each for each in parts if not each.is_empty]
    if not parts:
        return parts
    spans = shapely.bounds(parts)[:, ::2]
    if centre is None:
        covered = np.concatenate([np.append(np.arange(*span), span[1]) for span in spans])
        whole_way_round = np.ptp(spans, axis=1).max() >= 359
        centre = float(spans.mean()) if whole_way_round else middle_longitude(covered)
    window, moved = shapely.box(centre - 180, -91, centre + 180, 91), []
    for part, (west, east) in zip(parts, spans, strict=True):
        first, last = np.ceil((centre - 180 - east) / 360), np.floor((centre + 180 - west) / 360)
        for turn in 360 * np.arange(first, last + 1):
            copy = shapely.affinity.translate(part, turn) if turn else part
            inside = centre - 180 <= west + turn and east + turn <= centre + 180
            pieces = [copy] if inside else shapely.get_parts(copy & window)
            moved += [each for each in pieces if each.area]
    return moved
