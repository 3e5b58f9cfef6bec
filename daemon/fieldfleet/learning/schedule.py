"""When a daemon that has no [field] fits its model again, and to what."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.learning.fit import FEWEST_SAMPLES
from fieldfleet.model.readings import Readings

MOST_READINGS = 50_000  # the latest so many are what a refit learns from in full
PLACE_SAMPLES = 50_000  # pixel-steps kept of all the time before
_FIRST_STEPS = 5
_GROWTH = 2
_CALM = 4  # times the patience


def with_earlier(record: Readings, latest: Readings) -> Readings:
    """In an order that does not depend on when each reading arrived."""
    earlier = record.where(record.time < latest.time.min(initial=np.inf))
    return Readings.joined([earlier, latest.where(np.lexsort(latest[1:5]))])


@dataclass
class RefitSchedule:
    """Each time the data has doubled, and at least every `every` steps that have readings.

    Also when the readings contradict the model, and then ever less often while they go on to.
    """

    every: int
    _steps: int = 0
    _readings: int = 0
    _fitted_at: int = 0
    _contradicted: int = 0  # steps since the last fit, less those that were not
    _patience: int = _FIRST_STEPS

    def note(self, readings: int, steps: int = 1, contradicted: bool = False) -> None:
        if readings:
            self._steps, self._readings = self._steps + steps, self._readings + readings
            self._contradicted = max(self._contradicted + (1 if contradicted else -1), 0)
        if self._steps - self._fitted_at > _CALM * self._patience and not self._contradicted:
            self._patience = _FIRST_STEPS

    def remembered(self) -> list[int]:
        """What follows `every`, to make the same schedule again."""
        return [self._steps, self._readings, self._fitted_at, self._contradicted, self._patience]

    def take_if_due(self) -> bool:
        wanted = min(max(_FIRST_STEPS, _GROWTH * self._fitted_at), self._fitted_at + self.every)
        pressed = self._contradicted >= self._patience
        if self._readings < 2 * FEWEST_SAMPLES or not (pressed or self._steps >= wanted):
            return False
        if pressed:
            self._patience *= _GROWTH
        self._fitted_at, self._contradicted = self._steps, 0
        return True
