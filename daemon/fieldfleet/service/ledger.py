"""Where the thread that stores messages meets the thread that steps.

A reading is usable if its step is still within the late window when it is stored. That verdict is
written with it, so the estimate follows from the journal alone.
"""

import sqlite3
import threading
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fieldfleet.arrays import Ints
from fieldfleet.engine.events import Event, Instruction, Readings, Status, steps_of
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.service.config import Config
from fieldfleet.service.journal import FUTURE, OUTCOMES, OUTSIDE_AREA, TOO_LATE, Journal
from fieldfleet.wire.decode import Sensed


@dataclass
class Batch:
    """What arrived during the last commit."""

    readings: list[Sensed] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    instructions: list[tuple[Instruction, str, bytes]] = field(default_factory=list)  # as sent


class Ledger:
    def __init__(self, journal: Journal, grid: Grid, config: Config, closed: int) -> None:
        self.journal, self.config = journal, config
        self.closed = closed  # the last step that was handed to the engine
        self._grid = grid
        self._lock = threading.Lock()
        self._events: list[Event] = []
        self.taken = journal.last_seq()  # the last reading that was handed to the engine

    def store(self, batch: Batch, now: float) -> Counter[str]:
        """Commits the batch and counts the outcomes. Raises sqlite3.Error if it cannot."""
        rows = [(*reading, now, timed) for reading, _, timed in self._projected(batch.readings)]
        counts: Counter[str] = Counter()
        with self._lock:
            with self.journal.transaction():
                outcomes = self._judge(rows, now)
                for outcome in np.unique(outcomes).tolist():
                    chosen = [rows[index] for index in np.flatnonzero(outcomes == outcome).tolist()]
                    counts[OUTCOMES[outcome]] = self.journal.add_readings(chosen, outcome)
                self.journal.add_statuses(batch.statuses)
                # Nothing may change a step that is already closed.
                time = max(now, (self.closed + 1.5) * self.config.clock.step)
                for _, kind, body in batch.instructions:
                    self.journal.add_event(time, kind, body)
            self._events += batch.statuses
            self._events += [replace(each, time=time) for each, _, _ in batch.instructions]
        counts["duplicate"] = len(rows) - counts.total()
        return counts

    def _projected(self, sensed: list[Sensed]) -> list[Sensed]:
        pending = [index for index, each in enumerate(sensed) if each.in_degrees]
        if not pending or self._grid.projection.name == "EPSG:4326":
            return sensed
        lon, lat = np.array([sensed[index].reading[2:4] for index in pending]).T
        moved = list(sensed)
        for index, x, y in zip(pending, *self._grid.projection.from_lonlat(lon, lat), strict=True):
            reading = sensed[index].reading._replace(x=float(x), y=float(y))
            moved[index] = Sensed(reading, False, sensed[index].timed)
        return moved

    def _judge(self, rows: Sequence[tuple[object, ...]], now: float) -> Ints:
        clock = self.config.clock
        time, x, y = np.array([row[1:4] for row in rows], float).reshape(-1, 3).T
        outcomes = np.where(self._grid.site_at(x, y) == OUTSIDE, OUTSIDE_AREA, 0)
        outcomes[steps_of(time, clock.step) <= self.closed - clock.late_steps] = TOO_LATE
        outcomes[time > now + max(self.config.limits.clock_ahead, clock.step)] = FUTURE
        return outcomes

    def close(self, step: int) -> tuple[Readings, list[Event]]:
        """All that was stored since the last call."""
        with self._lock:
            self.closed, after = step, self.taken
            self.taken, events, self._events = self.journal.last_seq(), self._events, []
            # With a full disk the map goes on; the mark only matters after a restart.
            with suppress(sqlite3.Error):
                self.journal.set_mark("closed", (step + 1) * self.config.clock.step)
        return inside(self.journal.between(after, self.taken), self._grid), events


def inside(readings: Readings, grid: Grid) -> Readings:
    return readings.where(grid.site_at(readings.x, readings.y) != OUTSIDE)
