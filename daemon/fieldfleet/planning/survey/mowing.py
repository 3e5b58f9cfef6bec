"""Lawnmower surveys: parallel lanes over all the water, at several bearings and spacings."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import shapely

from fieldfleet.planning.survey.tours import Stop, Tour, Tours, stop_at

_BEARINGS = range(0, 180, 30)
_SPACINGS = (1.0, 1.12, 1.25, 1.4, 1.6, 2.0)  # times that which would spend the whole way on lanes
_MOST_LANES = 100
_SHORT_OF_THE_SHORE = 0.3  # of the spacing
_NEAREST = 3  # ends of lanes that are tried as the next


def lawnmowers(tours: Tours, area: Any, vehicles: int) -> Iterator[list[Tour]]:
    """`area` is in the waters' metres. Each fits the vehicles' reach."""
    if area.is_empty:
        return
    across = 2 * shapely.minimum_bounding_radius(area)
    tightest = max(area.area / (vehicles * tours.reach), across / _MOST_LANES)
    for bearing, factor in product(_BEARINGS, _SPACINGS):
        stops = _in_order(_lanes(tours, area, math.radians(bearing), factor * tightest), tours)
        yield [tours.within_reach(each) for each in tours.shared(stops, vehicles)]


def _lanes(tours: Tours, area: Any, bearing: float, spacing: float) -> list[tuple[Stop, Stop]]:
    along = np.array([math.cos(bearing), math.sin(bearing)])
    sideways, corners = np.array([-along[1], along[0]]), shapely.get_coordinates(area)
    first, last = (corners @ sideways).min(), (corners @ sideways).max()
    count = max(round((last - first) / spacing), 1)
    offsets = (first + last) / 2 + (np.arange(count) - (count - 1) / 2) * spacing
    ends = np.outer([(corners @ along).min(), (corners @ along).max()], along)
    lines = shapely.linestrings(offsets[:, None, None] * sideways + ends)
    lanes = []
    for piece in shapely.get_parts(shapely.intersection(lines, area)):
        if piece.length > 0:
            margin = min(_SHORT_OF_THE_SHORE * spacing, piece.length / 4)
            start, end = tours.roads.waters.places(
                shapely.line_interpolate_point(piece, [margin, -margin])
            )
            if tours.can_stop_at(start) and tours.can_stop_at(end):
                lanes.append((stop_at(start), stop_at(end)))
    return lanes


def _in_order(lanes: list[tuple[Stop, Stop]], tours: Tours) -> list[Stop]:
    """From the outer lane that is nearest home, and then always the nearest that is left."""
    stops: list[Stop] = []
    scale = tours.roads.waters.scale
    while lanes:
        here = stops[-1] if stops else tours.home
        choices = [
            way
            for lane in (lanes if stops else (lanes[0], lanes[-1]))
            for way in (lane, (lane[1], lane[0]))
        ]
        straight = np.linalg.norm((np.array([way[0] for way in choices]) - here) * scale, axis=1)
        near = [choices[index] for index in np.argsort(straight, kind="stable")[:_NEAREST]]
        chosen = min(near, key=lambda way: tours.apart(here, way[0]))
        stops += chosen
        lanes = [lane for lane in lanes if set(lane) != set(chosen)]
    return stops
