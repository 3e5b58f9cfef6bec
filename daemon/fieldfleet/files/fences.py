"""The fence and the home of a QGroundControl .plan. Its points are [latitude, longitude]."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.files.text import read_text
from fieldfleet.model.polygons import middle_longitude
from fieldfleet.model.projection import Projection, wrap_longitude

_MAX_BYTES = 50_000_000
_CIRCLE_CORNERS = 64


def is_plan(document: Any) -> bool:
    return isinstance(document, dict) and (
        document.get("fileType") == "Plan" or "geoFence" in document
    )


def fence_as_geojson(plan: dict[str, Any]) -> dict[str, Any]:
    """Inside every inclusion, as ArduPilot has it, or any if they are apart; outside the others."""
    import shapely

    try:
        rings = _rings(plan.get("geoFence") or {})
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError("its geoFence is malformed; save it again in QGroundControl") from None
    if not any(inclusion for _, inclusion in rings):
        raise InputError("has no inclusion fence; draw one on QGroundControl's Fence page")
    corners = np.vstack([ring for ring, _ in rings])
    if not (np.abs(corners) <= (360, 90)).all():
        raise InputError("a point of its fence is not [latitude, longitude]")
    centre, shapes = middle_longitude(corners[:, 0]), {True: list[Any](), False: list[Any]()}
    for ring, inclusion in rings:
        polygon = shapely.Polygon(np.column_stack([wrap_longitude(ring[:, 0], centre), ring[:, 1]]))
        shapes[inclusion].append(shapely.make_valid(polygon, method="structure"))
    inside = shapely.intersection_all(shapes[True])
    if not inside.area:
        inside = shapely.union_all(shapes[True])
    area = inside.difference(shapely.union_all(shapes[False]))
    return {"crs": {"properties": {"name": "EPSG:4326"}}, **json.loads(shapely.to_geojson(area))}


def _rings(fence: dict[str, Any]) -> list[tuple[Any, bool]]:
    """(corners, 2) longitudes and latitudes, and whether the vehicle must stay inside them."""
    from pyproj import Geod

    # Version 1 has one polygon, and no list.
    polygons = [fence] if fence.get("polygon") else fence.get("polygons", [])
    rings = []
    for each in polygons:
        ring = np.array(each["polygon"], float)[:, [1, 0]]
        if len(ring) < 3:
            raise ValueError
        rings.append((ring, bool(each.get("inclusion", True))))
    for each in fence.get("circles", []):
        (lat, lon), radius = each["circle"]["center"][:2], float(each["circle"]["radius"])
        inclusion = bool(each.get("inclusion", True))
        if not inclusion:  # so that the polygon holds the whole circle
            radius /= np.cos(np.pi / _CIRCLE_CORNERS)
        bearings = np.linspace(0, 360, _CIRCLE_CORNERS, endpoint=False)
        ones = np.ones(_CIRCLE_CORNERS)
        around = Geod(ellps="WGS84").fwd(lon * ones, lat * ones, bearings, radius * ones)
        rings.append((np.column_stack(around[:2]), inclusion))
    return rings


def home_in(path: Path, projection: Projection) -> tuple[float, float] | None:
    """The planned home of a .plan that has a mission. With none, it is only the screen's middle."""
    if path.suffix.lower() != ".plan":
        return None
    try:
        mission = json.loads(read_text(path, _MAX_BYTES))["mission"]
        lat, lon = map(float, mission["plannedHomePosition"][:2])
        if not mission["items"] or lat == lon == 0:
            return None
    except (KeyError, TypeError, ValueError):
        return None
    x, y = projection.from_lonlat(lon, lat)
    return float(x), float(y)
