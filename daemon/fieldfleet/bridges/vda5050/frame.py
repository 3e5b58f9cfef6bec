"""Where a vehicle's own map, in metres, lies in the area's CRS."""

import math

import numpy as np

from fieldfleet.bridges.track import Point
from fieldfleet.errors import InputError
from fieldfleet.model.projection import Projection


class Frame:
    def __init__(self, projection: Projection, origin: Point | None, rotation: float) -> None:
        """`rotation` is in degrees anticlockwise, from east to the map's x.

        With neither, the map's coordinates are the CRS's own.
        """
        if origin is None and (projection.in_degrees or projection.nominal_metres != 1):
            raise InputError(
                f"the vehicle's map is in metres, and the area is in {projection.name}; "
                "give --origin X,Y (longitude first) for the map's (0, 0)"
            )
        cos, sin = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
        self._origin, self._axes = np.array(origin or (0, 0)), np.array([[cos, -sin], [sin, cos]])
        if origin is not None and projection.on_earth:
            projection.metres_per_unit(*origin)  # which refuses a place that is not on Earth
            self._axes = np.linalg.solve(projection.ground_axes(*origin), self._axes)

    def to_area(self, point: Point) -> Point:
        x, y = self._origin + self._axes @ point
        return float(x), float(y)

    def to_map(self, point: Point) -> Point:
        x, y = np.linalg.solve(self._axes, point - self._origin)
        return float(x), float(y)
