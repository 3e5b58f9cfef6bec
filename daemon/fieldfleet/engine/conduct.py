"""What each robot is doing, and whether it can be counted on.

| State     | When                                      | Its target                  |
|-----------|-------------------------------------------|-----------------------------|
| paused    | an operator says so, or its speed is zero | hold                        |
| astray    | it is where it may not travel             | back the way that it came   |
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

State = Literal[
    "active", "paused", "astray", "recalled", "returning", "charging", "silent", "stuck"
]

WORKING = ("active", "silent", "stuck")
HOMEWARD = ("recalled", "returning")

_JUDGED_OVER = 2  # pixels of travel asked for; over less, GPS error would decide
_ENOUGH_PROGRESS = 0.25


@dataclass
class Conduct:
    low: bool = False  # it must charge before it works again
    stuck: bool = False
    gained: float = 0.0  # along its routes, since it was last judged
    _asked: float = 0.0
    _reports: int = 0
    _unanswered: int = 0  # steps
    _heard: float = -np.inf
    _errand: float | None = None  # how far it should have got since its last word

    def sent(self, length: float) -> None:
        """At each step in which it has somewhere to go."""
        self._unanswered += 1
        self._errand = length if self._errand is None else self._errand

    def review(self, heard: float, patience: int, pixel_length: float) -> None:
        if heard <= self._heard:
            return
        self._heard, self._unanswered = heard, 0
        if self._errand is None:
            return
        self._asked, self._reports, self._errand = (
            self._asked + self._errand,
            self._reports + 1,
            None,
        )
        if self._reports >= patience and self._asked >= _JUDGED_OVER * pixel_length:
            self.stuck = self.gained < _ENOUGH_PROGRESS * self._asked
            self._asked, self.gained, self._reports = 0.0, 0.0, 0

    def silent(self, patience: int) -> bool:
        return self._unanswered >= patience
