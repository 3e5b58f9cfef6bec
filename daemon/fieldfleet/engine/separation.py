"""Keeps routes apart, whenever each robot drives its own: none enters water that another may be in.

That does not hold near a robot's home, or robots could not share a dock.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely

from fieldfleet.arrays import Floats
from fieldfleet.engine.passage import Passage
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.waters import Waters

_HARBOUR = 2.0  # separations, about a home
MARGIN = 1.05  # for circles drawn as polygons
_FINE = 8  # places tried in a separation's length


def claimed(passages: Iterable[Passage], home: Floats | None, waters: Waters, apart: float) -> Any:
    """Where these robots may be, as far as it concerns one with this home; None if nowhere."""
    claims = shapely.union_all([waters.hull(piece) for each in passages for piece in each.pieces()])
    return beyond_harbour(claims, home, waters, apart)


def beyond_harbour(shape: Any, home: Floats | None, waters: Waters, apart: float) -> Any:
    if home is not None:
        shape = shape.difference(waters.hull(home[None]).buffer(_HARBOUR * apart))
    return None if shape.is_empty else shape


def clear_part(start: Floats, way: Floats, claims: Any, waters: Waters, apart: float) -> Floats:
    """The way until it comes too near. From too near, it may go on as long as it draws away."""
    shapely.prepare(claims)
    least = min(float(waters.hull(start[None]).distance(claims)), apart)
    for index, (here, there) in enumerate(zip(np.vstack([start, way[:-1]]), way, strict=True)):
        if not shapely.dwithin(claims, waters.legs(here, there)[0], MARGIN * apart):
            least = apart
            continue
        count = int(np.linalg.norm(waters.metres(there - here)) / apart * _FINE) + 2
        along = np.linspace(here, there, min(count, 2000))
        away = shapely.distance(shapely.points(waters.metres(along)), claims)
        needed = np.minimum(np.maximum.accumulate(np.maximum(away, least)), MARGIN * apart)
        if (blocked := away < needed * (1 - 1e-9)).any():
            return np.vstack([way[:index], along[max(int(blocked.argmax()) - 1, 0)]])
        least = float(needed[-1])
    return way


def round_about(roads: Roads, start: Floats, claims: Any, apart: float) -> Roads:
    """The same water, less what others claim."""
    waters = roads.waters
    room = float(waters.hull(start[None]).distance(claims))
    radius = min(MARGIN**2 * apart, room / MARGIN) - waters.clearance
    return Roads(waters.without(claims.buffer(max(radius, 0.0), 4)))
