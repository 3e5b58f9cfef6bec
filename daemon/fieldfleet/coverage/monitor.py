"""Coverage over a sliding window."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.coverage.partition import Partition
from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE

_DEFAULT_WINDOW_STEPS = 60


@dataclass(frozen=True, eq=False)
class Coverage:
    partition: Partition
    window: float  # seconds
    ages: Floats  # (cells,) seconds since the last reading; infinite if there was none
    holes: Ints  # cells with no reading in the window

    @property
    def dense(self) -> bool:
        return not len(self.holes)


def default_window(model: FieldModel) -> float:
    """As long as the field remembers a reading."""
    if isinstance(model.dynamics, Drift) and np.isfinite(model.dynamics.memory):
        return max(model.dynamics.memory, model.step_seconds)
    return _DEFAULT_WINDOW_STEPS * model.step_seconds


class CoverageMonitor:
    """Keeps one time a cell, so its cost per reading does not grow with the readings."""

    def __init__(self, model: FieldModel, settings: CoverageSettings) -> None:
        self._partition = Partition(
            model.grid, settings.delta or max(model.range, *model.grid.spacing)
        )
        self._window = settings.window or default_window(model)
        self._latest = np.full(self._partition.cells.size, -np.inf)

    def check(self, now: float, time: Floats, x: Floats, y: Floats) -> Coverage:
        """Takes in new readings, and reports on the window that ends `now`."""
        cell = self._partition.cell_at(x, y)
        np.maximum.at(self._latest, cell[cell != OUTSIDE], time[cell != OUTSIDE])
        ages = now - self._latest
        holes = np.flatnonzero(self._partition.wanted & (ages > self._window))
        return Coverage(self._partition, self._window, ages, holes)
