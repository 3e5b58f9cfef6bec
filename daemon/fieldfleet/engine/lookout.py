"""Which waypoints are safe to send to a robot that may be anywhere in some pieces of water."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fieldfleet.arrays import Floats
from fieldfleet.engine.passage import Passage
from fieldfleet.planning.roads import Roads

_ROOMY = 0.5  # of the room that a robot has, which a short cut must leave it
_NO_NEARER = 0.99
_MOST_TRIED = 12  # waypoints, as the first


@dataclass(frozen=True, eq=False)
class Lookout:
    roads: Roads
    others: Any = None  # where other robots may be, if it must keep apart from them
    separation: float = 0.0

    def sees(self, pieces: list[Floats], waypoint: Floats, roomy: bool = False) -> bool:
        """Whether the straight way to it is clear, from anywhere in the pieces."""
        waters = self.roads.waters
        if waters.open and self.others is None:
            return True
        hulls = [waters.hull(piece) for piece in pieces]
        fans = [waters.hull(np.vstack([piece, waypoint])) for piece in pieces]
        room = np.minimum(waters.gaps(hulls), waters.gap(waypoint))
        needed = np.maximum(np.minimum(room, waters.clearance), roomy * _ROOMY * room)
        if not waters.keeps(waters.gaps(fans), needed).all():
            return False
        if self.others is None:
            return True
        apart = np.minimum(shapely.distance(hulls, self.others), self.separation)
        return bool((shapely.distance(fans, self.others) >= _NO_NEARER * apart).all())

    def is_clear(self, passage: Passage) -> bool:
        """Whether wherever it may be is still on the water."""
        waters = self.roads.waters
        gaps = waters.gaps([waters.hull(piece) for piece in passage.pieces()])
        return bool((gaps > 0).all()) and (waters.open or waters.afloat(passage.place))

    def joined(self, passage: Passage, way: Floats) -> Floats | None:
        """A way to the same end that is safe from wherever the robot may be, if there is one."""
        pieces = passage.pieces()
        for roomy in (True, False) if passage.routes else (False,):
            for at in range(min(len(way), _MOST_TRIED) if passage.routes else 1):
                if self.sees(pieces, way[at], roomy):
                    return way[at:]
        for anchor in self._anchors(passage):
            rest = self.roads.way(anchor, way[-1]) if self.sees(pieces, anchor) else None
            if rest is not None and self._keeps_apart(anchor, rest):
                return np.vstack([anchor, rest])
        return None

    def _keeps_apart(self, start: Floats, way: Floats) -> bool:
        if self.others is None:
            return True
        starts = np.vstack([start, way[:-1]])
        return all(self.sees([here[None]], there) for here, there in zip(starts, way, strict=True))

    def _anchors(self, passage: Passage) -> Iterator[Floats]:
        yield passage.place
        if passage.short_of is not None:
            yield passage.short_of
        for route in passage.routes[::-1]:
            yield from route.waypoints[::-1][:_MOST_TRIED]

    def anchored(self, passage: Passage, way: Floats) -> Floats:
        """As much of the way as leaves one waypoint in sight of all of it.

        A robot that reports only on arrival can then be reached again, wherever it has stopped.
        """
        for count in range(len(way), 2, -1):
            pieces = passage.pieces(way[:count])
            if any(self.sees(pieces, each) for each in way[:count][:_MOST_TRIED]):
                return way[:count]
        return way[:2]
