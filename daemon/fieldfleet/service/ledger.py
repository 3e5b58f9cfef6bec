"""Where the thread that stores messages meets the thread that steps.

A reading is usable if its step is still within the late window when it is stored. That verdict is
written with it, so the estimate follows from the journal alone.
"""

import sqlite3
import threading
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Ints
from fieldfleet.engine.events import Event, Instruction, Status
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.projection import LON_LAT
from fieldfleet.model.readings import Reading, Readings, opening_of, start_of, steps_of
from fieldfleet.service.config import Config
from fieldfleet.service.journal import FUTURE, OUTCOMES, OUTSIDE_AREA, TOO_LATE, Journal
from fieldfleet.wire.decode import Sensed


class Anonymous(NamedTuple):
    """A message with readings that have no id and no time, so only its delivery identifies it."""

    packet: int
    digest: int
    redelivered: bool
    readings: list[Sensed]


@dataclass
class Batch:
    """What arrived during the last commit."""

    messages: int = 0
    readings: list[Sensed] = field(default_factory=list)
    anonymous: list[Anonymous] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    retained: list[Status] = field(default_factory=list)  # which the broker may have sent before
    instructions: list[tuple[Instruction, str, bytes]] = field(default_factory=list)  # as sent

    def __bool__(self) -> bool:
        return bool(
            self.readings or self.anonymous or self.statuses or self.retained or self.instructions
        )


class Ledger:
    def __init__(self, journal: Journal, grid: Grid, config: Config, closed: int) -> None:
        self.journal, self.config, self._grid = journal, config, grid
        self.lock = threading.Lock()
        self.present: set[str] = set()  # the nodes in the engine's roster
        self.robots: Callable[[], Collection[str]] = frozenset
        # Told of each batch's statuses and instructions, and of the robots' readings, in order.
        self.on_stored: Callable[[Sequence[Event], Readings], None] = lambda events, readings: None
        self.restart(closed)

    def restart(self, closed: int) -> None:
        """For an engine that has just been recovered from the whole journal."""
        self.closed = closed  # the last step that was handed to the engine
        self._taken = self.journal.last_seq()  # and the last reading
        self._events: list[Event] = []
        self._noise = self.journal.stated_noise()

    def store(self, batch: Batch, now: float) -> Counter[str]:
        """Commits the batch and counts the outcomes. Raises sqlite3.Error if it cannot."""
        counts, journal = Counter[str](), self.journal
        with self.lock:
            with journal.transaction():
                new = journal.first_deliveries(
                    [each[:3] for each in batch.anonymous], batch.messages
                )
                fresh = [
                    each.readings
                    for each, is_new in zip(batch.anonymous, new, strict=True)
                    if is_new
                ]
                statuses = [*journal.news_in(batch.retained), *batch.statuses]
                noise = self._note_noise(statuses)
                rows, outcomes = self._judged(list(chain(batch.readings, *fresh)), now, noise)
                for outcome in np.unique(outcomes).tolist():
                    chosen = list(compress(rows, (outcomes == outcome).tolist()))
                    counts[OUTCOMES[outcome]] = journal.add_readings(chosen, now, outcome)
                journal.add_statuses(statuses)
                # Nothing may change a step that is already closed.
                time = max(now, start_of(self.closed + 1.5, self.config.clock.step))
                for _, kind, body in batch.instructions:
                    journal.add_event(time, kind, body)
            self._noise = noise
            events = [*statuses, *(replace(each, time=time) for each, _, _ in batch.instructions)]
            self._events += events
        self.on_stored(events, self._of_robots(rows, outcomes, statuses))
        offered = len(batch.readings) + sum(len(each.readings) for each in batch.anonymous)
        counts["duplicate"] = offered - counts.total()
        return counts

    def _of_robots(
        self, rows: list[tuple[Any, ...]], outcomes: Ints, statuses: list[Status]
    ) -> Readings:
        """Even a reading from outside the area says where its robot is."""
        robots = {*self.robots(), *(each.node for each in statuses if each.kind == "robot")}
        if not robots:
            return Readings.of([])
        own = compress(rows, (outcomes != FUTURE).tolist())
        found = Readings.of([Reading(*row[:6]) for row in own if row[0] in robots])
        return found.where(np.isfinite(found.x + found.y))

    def _note_noise(self, statuses: list[Status]) -> dict[str, float]:
        """A node's noise is stored with its readings, as the journal keeps only its last status."""
        stated = {each.node: each.noise_std**2 for each in statuses if each.noise_std is not None}
        if stated.items() <= self._noise.items():
            return self._noise
        self.journal.set_variances(stated, self._taken)
        return self._noise | stated

    def _judged(
        self, sensed: list[Sensed], now: float, noise: dict[str, float]
    ) -> tuple[list[tuple[Any, ...]], Ints]:
        """Rows for the journal, in the area's CRS, and the outcome of each."""
        if not sensed:
            return [], np.zeros(0, np.int64)
        clock, projection, columns = (
            self.config.clock,
            self._grid.projection,
            list(zip(*sensed, strict=True)),
        )
        time, x, y, in_degrees = (np.array(columns[index]) for index in (1, 2, 3, -1))
        if projection.name != LON_LAT and in_degrees.any():
            x[in_degrees], y[in_degrees] = projection.from_lonlat(x[in_degrees], y[in_degrees])
            columns[2:4] = (
                tuple(np.nan_to_num(each, nan=np.inf, posinf=np.inf).tolist()) for each in (x, y)
            )
        if noise:
            columns[5] = tuple(
                noise.get(each.node) if each.variance is None else each.variance for each in sensed
            )
        outcomes = np.where(self._grid.site_at(x, y) == OUTSIDE, OUTSIDE_AREA, 0)
        outcomes[steps_of(time, clock.step) <= self.closed - clock.late_steps] = TOO_LATE
        outcomes[time > now + max(self.config.limits.clock_ahead, clock.step)] = FUTURE
        return list(zip(*columns[:-1], strict=True)), outcomes

    def close(self, step: int) -> tuple[Readings, list[Event]]:
        """All that was stored since the last call."""
        with self.lock:
            self.closed, after = step, self._taken
            self._taken, events, self._events = self.journal.last_seq(), self._events, []
            # With a full disk the map goes on; the mark only matters after a restart.
            with suppress(sqlite3.Error):
                self.journal.set_mark("closed", opening_of(step + 1, self.config.clock.step))
        return inside(self.journal.between(after, self._taken), self._grid), events

    def prune(self, now: float, saved: int) -> None:
        """Drops what is past retention, unless the checkpoint at step `saved` lacks it."""
        config, more = self.config, True
        before = min(now - config.storage.retention, opening_of(saved + 1, config.clock.step))
        while more:
            with self.lock, self.journal.transaction():
                more = self.journal.prune(before, now - config.fleet.forget_after, self.present)
                self._noise = self.journal.stated_noise()


def inside(readings: Readings, grid: Grid) -> Readings:
    return readings.where(grid.site_at(readings.x, readings.y) != OUTSIDE)
