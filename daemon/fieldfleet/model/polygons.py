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


def polygons_in(document: Any) -> list[Any]:
    """Points and lines, such as markers left in a drawing, are passed over."""
    import shapely

    try:
        found = [shapely.force_2d(shapely.geometry.shape(each)) for each in _geometries(document)]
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
            raise InputError("is too tangled; draw it with sides that do not cross")


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for each in node:
            yield from _geometries(each)
    elif isinstance(node, dict) and node.get("type") in ("Polygon", "MultiPolygon"):
        yield node
    elif isinstance(node, dict):
        for key in ("features", "geometry", "geometries"):
            yield from _geometries(node.get(key))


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
    if source.in_degrees:
        parts = _unwrapped(parts, None)
    if source != area:

        def convert(corners: Floats) -> Floats:
            return np.column_stack(area.convert(source, *corners.T))

        # An edge that is straight in one CRS bends in another.
        longest = max(part.length for part in parts) / 200
        parts = list(shapely.transform(shapely.segmentize(parts, longest or 1), convert))
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise InputError(f"lies outside {area.name}; check area.crs, and the order lon, lat")
    if area.in_degrees:
        parts = _unwrapped(parts, near)
    mended = shapely.make_valid(parts, method="structure", keep_collapsed=False)
    polygon = shapely.union_all(mended)
    if polygon.is_empty:
        raise InputError("its polygons enclose nothing")
    return polygon


def middle_longitude(longitudes: Floats) -> float:
    """Opposite the widest stretch that has none of them."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return float(wrap_longitude(ordered[gaps.argmax()] + gaps.max() / 2 + 180, 0.0))


def _unwrapped(parts: list[Any], near: float | None) -> list[Any]:
    import shapely

    corners = shapely.get_coordinates(parts)
    if (np.abs(corners) > (540, 90)).any():
        raise InputError("its coordinates are not longitude and latitude; set area.crs to its CRS")
    centre = middle_longitude(corners[:, 0]) if near is None else near

    def shift(corners: Floats) -> Floats:
        return np.column_stack([wrap_longitude(corners[:, 0], centre), corners[:, 1]])

    return list(shapely.transform(parts, shift))
