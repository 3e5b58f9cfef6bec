"""Routes that are planned in advance, as the files that ground stations and plotters read."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.atomic import output, require_writable
from fieldfleet.model.projection import Projection

_WAYPOINT, _CHANGE_SPEED = 16, 178  # MAVLink's commands
_ABOVE_THE_SEA, _NO_PLACE, _ABOVE_HOME = 0, 2, 3  # its frames
_ARDUPILOT, _ROVER = 3, 10
_GROUND_SPEED, _SAME_THROTTLE = 1, -1
_DECIMALS = 8


@dataclass(frozen=True, eq=False)
class Mission:
    projection: Projection
    routes: list[Floats]  # (n, 2) x and y for each vehicle, from home to home
    speed: float
    fence: Any  # a shapely polygon, likewise in the projection

    def lon_lat(self, points: Floats) -> list[list[float]]:
        """Or x and y, for an area that is not on Earth."""
        if self.projection.on_earth:
            points = np.column_stack(self.projection.to_lonlat(*points.T))
        return list(points.round(_DECIMALS).tolist())

    def items(self, vehicle: int) -> list[tuple[int, int, list[float]]]:
        """Frame, command and parameters.

        It ends with a waypoint at home, since RETURN_TO_LAUNCH would go straight there.
        """
        pace = [_GROUND_SPEED, self.speed, _SAME_THROTTLE, 0, 0, 0, 0]
        places = [[0, 0, 0, 0, lat, lon, 0] for lon, lat in self.lon_lat(self.routes[vehicle])]
        return [(_NO_PLACE, _CHANGE_SPEED, pace), *((_ABOVE_HOME, _WAYPOINT, p) for p in places)]


def _plan(mission: Mission, vehicle: int) -> str:
    items = [
        {
            "type": "SimpleItem",
            "autoContinue": True,
            "command": command,
            "doJumpId": number,
            "frame": frame,
            "params": parameters,
        }
        for number, (frame, command, parameters) in enumerate(mission.items(vehicle), 1)
    ]
    rings = [mission.fence.exterior, *mission.fence.interiors]
    polygons = [
        {
            "version": 1,
            "inclusion": index == 0,
            "polygon": [[lat, lon] for lon, lat in mission.lon_lat(np.array(ring.coords)[:-1])],
        }
        for index, ring in enumerate(rings)
    ]
    lon, lat = mission.lon_lat(mission.routes[vehicle])[0]
    about = {"version": 2, "firmwareType": _ARDUPILOT, "vehicleType": _ROVER}
    speeds = {"cruiseSpeed": mission.speed, "hoverSpeed": mission.speed}
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "fieldfleet",
        "mission": about | speeds | {"plannedHomePosition": [lat, lon, 0], "items": items},
        "geoFence": {"version": 2, "circles": [], "polygons": polygons},
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(plan, indent=1)


def _waypoints(mission: Mission, vehicle: int) -> str:
    """ArduPilot takes row 0 as home, and does not drive to it."""
    items = mission.items(vehicle)
    home = _ABOVE_THE_SEA, _WAYPOINT, items[1][2]
    rows = [
        [str(row), str(int(row == 0)), str(frame), str(command)]
        + [f"{each:.{_DECIMALS}f}" for each in parameters]
        + ["1"]
        for row, (frame, command, parameters) in enumerate([home, *items])
    ]
    return "\n".join(["QGC WPL 110", *map("\t".join, rows)])


def _gpx(mission: Mission) -> str:
    about = {
        "xmlns": "http://www.topografix.com/GPX/1/1",
        "version": "1.1",
        "creator": "fieldfleet",
    }
    root = ElementTree.Element("gpx", about)
    for number, points in enumerate(mission.routes, 1):
        route = ElementTree.SubElement(root, "rte")
        ElementTree.SubElement(route, "name").text = f"Vehicle {number}"
        for index, (lon, lat) in enumerate(mission.lon_lat(points)):
            place = {"lat": f"{lat:.{_DECIMALS}f}", "lon": f"{lon:.{_DECIMALS}f}"}
            point = ElementTree.SubElement(route, "rtept", place)
            ElementTree.SubElement(point, "name").text = f"{number}-{index:03d}"
    ElementTree.indent(root)
    return str(ElementTree.tostring(root, "UTF-8", xml_declaration=True), "utf-8")


def _geojson(mission: Mission) -> str:
    features = [
        {
            "type": "Feature",
            "properties": {"vehicle": number, "speed": mission.speed},
            # One that stays at home still needs two points.
            "geometry": {
                "type": "LineString",
                "coordinates": mission.lon_lat(points if len(points) > 1 else points[[0, 0]]),
            },
        }
        for number, points in enumerate(mission.routes, 1)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


_ONE_EACH: dict[str, Callable[[Mission, int], str]] = {".plan": _plan, ".waypoints": _waypoints}
_ALL_IN_ONE: dict[str, Callable[[Mission], str]] = {".gpx": _gpx, ".geojson": _geojson}


def require_mission_file(path: Path, projection: Projection) -> None:
    """So that a slip is refused before the work."""
    if path.suffix.lower() not in _ONE_EACH | _ALL_IN_ONE:
        raise InputError(f"{path}: a route's name ends in .plan, .waypoints, .gpx or .geojson")
    if not projection.on_earth and path.suffix.lower() != ".geojson":
        raise InputError(
            f"{path}: needs latitudes and longitudes; set area.crs, or write a .geojson in metres"
        )
    require_writable(path)


def mission_files(path: Path, vehicles: int) -> list[Path]:
    """A format that holds one route is written once for each vehicle, as NAME-1, NAME-2."""
    if vehicles == 1 or path.suffix.lower() in _ALL_IN_ONE:
        return [path]
    return [path.with_stem(f"{path.stem}-{number}") for number in range(1, vehicles + 1)]


def write_mission(path: Path, mission: Mission) -> list[Path]:
    require_mission_file(path, mission.projection)
    suffix, paths = path.suffix.lower(), mission_files(path, len(mission.routes))
    for vehicle, each in enumerate(paths):
        if suffix in _ONE_EACH:
            text = _ONE_EACH[suffix](mission, vehicle)
        else:
            text = _ALL_IN_ONE[suffix](mission)
        with output(each) as scratch:
            scratch.write_text(text + "\n", "utf-8")
    return paths
