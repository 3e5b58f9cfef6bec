"""Who goes first, where robots that must keep apart cannot pass each other.

A robot that others leave no way asks for its lane: the way that it wants. Those that rank below it
leave that lane by the shortest way, and wait clear of it. The order is:

1. one that is cornered, as it has nowhere to leave a lane to;
2. one that is going home to charge;
3. one that was recalled;
4. the rest. Equals go by name, so that the order never changes under them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fieldfleet.arrays import Floats
from fieldfleet.engine.conduct import State
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.waters import Waters

_RANKS: dict[State, int] = {"returning": 1, "recalled": 2}
_CORNERED, _LAST = 0, 3
_ASKS_AFTER = 2  # blocked tries
CLEAR = 1.3  # separations from a lane, at which a robot waits


@dataclass(eq=False)
class Precedence:
    """One robot's part in it."""

    lane: Floats | None = None  # a line of places, while it has asked for one
    refuge: Floats | None = None  # where it is going, to leave another's lane
    cornered: bool = False
    _blocked: int = 0

    def rank(self, state: State, name: str) -> tuple[int, str]:
        return _CORNERED if self.cornered else _RANKS.get(state, _LAST), name

    def note(self, wanted: Floats, blocked: bool) -> None:
        self._blocked = self._blocked + 1 if blocked else 0
        if self.lane is not None or self._blocked >= _ASKS_AFTER:
            self.lane = wanted

    def release(self) -> None:
        self.lane, self.cornered, self._blocked = None, False, 0


def shape_of(lanes: Sequence[Floats], waters: Waters) -> Any:
    return shapely.MultiLineString([waters.metres(each) for each in lanes])


def refuge_from(lanes: Any, start: Floats, roads: Roads, apart: float) -> Floats | None:
    """The nearest place that is clear of the lanes."""
    places = roads.nodes_near(start, np.inf)
    clear = ~shapely.dwithin(lanes, shapely.points(roads.waters.metres(places)), CLEAR * apart)
    return np.asarray(places[clear][0]) if clear.any() else None
