"""When a daemon that has no [field] fits its model again, and to what."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.learning.fit import FEWEST_SAMPLES
from fieldfleet.model.readings import Readings

MOST_READINGS = 50_000  # the latest so many are what a refit learns from in full
PLACE_SAMPLES = 50_000  # pixel-steps kept of all the time before
_FIRST_STEPS = 5
_GROWTH = 2


def with_earlier(record: Readings, latest: Readings) -> Readings:
    """In an order that does not depend on when each reading arrived."""
    earlier = record.where(record.time < latest.time.min(initial=np.inf))
    return Readings.joined([earlier, latest.where(np.lexsort(latest[1:5]))])


@dataclass
class RefitSchedule:
    """Each time the data has doubled, and at least every `every` steps that have readings."""

    every: int
    _steps: int = 0
    _readings: int = 0
    _fitted_at: int = 0

    def note(self, readings: int, steps: int = 1) -> None:
        self._steps, self._readings = (
            self._steps + steps * bool(readings),
            self._readings + readings,
        )

    def take_if_due(self) -> bool:
        wanted = min(max(_FIRST_STEPS, _GROWTH * self._fitted_at), self._fitted_at + self.every)
        due = self._steps >= wanted and self._readings >= 2 * FEWEST_SAMPLES
        self._fitted_at = self._steps if due else self._fitted_at
        return due
