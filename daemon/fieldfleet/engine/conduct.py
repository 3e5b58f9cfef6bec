"""What each robot is doing, and whether it can be counted on.

| State     | When                                      | Its target                  |
|-----------|-------------------------------------------|-----------------------------|
| paused    | an operator says so, or its speed is zero | hold                        |
| astray    | it is where it may not travel             | the nearest place it may be |
| recalled  | an operator says so                       | home, then hold             |
| returning | its battery just suffices to get home     | home                        |
| charging  | it is home, and not yet charged           | hold                        |
| silent    | it has not answered its targets lately    | planned after the others'   |
| stuck     | it gets no nearer to its targets          | planned after the others'   |
| active    | otherwise; only these are counted on      | planned                     |

The first row that applies wins. Silent and stuck robots still get targets, to show that they can.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.planning.roads import Roads

State = Literal[
    "active", "paused", "astray", "recalled", "returning", "charging", "silent", "stuck"
]

_JUDGED_OVER = 2  # pixels of travel asked for; over less, GPS error would decide
_ENOUGH_PROGRESS = 0.25


@dataclass
class Conduct:
    low: bool = False  # it must charge before it works again
    stuck: bool = False
    _unanswered: int = 0  # steps
    _heard: float = -np.inf
    _located: float = -np.inf
    _errand: tuple[Floats, Floats] | None = None  # where it was, and where it was then sent
    _asked: float = 0.0
    _gained: float = 0.0
    _reports: int = 0

    def sent(self, place: Floats, target: Floats | None) -> None:
        """`target` is None for a hold, which asks for no answer."""
        if target is not None:
            self._unanswered += 1
            self._errand = self._errand or (place, target)

    def review(
        self, heard: float, located: float, place: Floats, roads: Roads, patience: int
    ) -> None:
        if heard > self._heard:
            self._heard, self._unanswered = heard, 0
        if located <= self._located or self._errand is None:
            self._located = located
            return
        (start, target), self._errand, self._located = self._errand, None, located
        asked, left = roads.legs(start, np.array([target, place]))
        self._asked, self._gained = self._asked + asked, self._gained + asked - left
        self._reports += 1
        if self._reports >= patience and self._asked >= _JUDGED_OVER * roads.pixel_length:
            self.stuck = bool(self._gained < _ENOUGH_PROGRESS * self._asked)
            self._asked, self._gained, self._reports = 0.0, 0.0, 0

    def silent(self, patience: int) -> bool:
        return self._unanswered >= patience
