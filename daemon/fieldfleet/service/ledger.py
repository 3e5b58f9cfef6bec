"""Where the thread that stores messages meets the thread that steps.

A reading is usable if its step is still within the late window when it is stored, or if it was held
up while the daemon was away. That verdict is written with it, so the estimate follows from the
journal alone.
"""

import math
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.engine.events import Event, Instruction, Status
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.projection import LON_LAT
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import Reading, Readings, opening_of, start_of, step_of, steps_of
from fieldfleet.service.backlog import Backlog
from fieldfleet.service.config import Config
from fieldfleet.service.journal import FUTURE, OUTCOMES, OUTSIDE_AREA, TOO_LATE, Journal
from fieldfleet.wire.decode import Sensed

_ROW = Sensed._fields.index("in_degrees")  # the fields before it are stored as they are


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
    repeated: list[Status] = field(default_factory=list)  # retained, and surely sent before
    standing: set[int] = field(default_factory=set)  # which of the instructions were retained
    receipts: dict[int, tuple[int, int, bool]] = field(
        default_factory=dict
    )  # theirs; see Anonymous

    def __bool__(self) -> bool:
        statuses = self.statuses or self.retained or self.repeated
        return bool(self.readings or self.anonymous or statuses or self.instructions)


class Ledger:
    def __init__(self, journal: Journal, grid: Grid, config: Config, closed: int) -> None:
        self.journal, self.config, self._grid = journal, config, grid
        self.lock = threading.Lock()
        self.present: set[str] = set()  # the nodes in the engine's roster
        self.robots: Callable[[], Collection[str]] = frozenset
        # Told of each batch's statuses and instructions, and of the robots' readings, in order.
        self.on_stored: Callable[[Sequence[Event], Readings], None] = lambda events, readings: None
        self.backlog: Backlog | None = None  # None in lockstep
        self.restart(closed)

    def restart(self, closed: int) -> None:
        """For an engine that has just been recovered. What no step took in is still to come."""
        journal = self.journal
        self.closed = closed  # the last step that was handed to the engine
        self._taken = taken_in(journal)  # and the last reading,
        unread, self._read = journal.unread()  # and the last batch of statuses
        self._events: list[Event] = list(unread)
        self._noise = journal.stated_noise()
        self._awaited = math.inf  # the step that the filter can go back to, beyond the late window

    def waiting(self) -> tuple[list[Event], Readings]:
        """What the next step will take in, so far."""
        with self.lock:
            events, last = list(self._events), self.journal.last_seq()
        return events, Readings.joined(list(self.journal.all_between(self._taken, last).values()))

    def store(self, batch: Batch, now: float) -> Counter[str]:
        """Commits the batch and counts the outcomes. Raises sqlite3.Error if it cannot."""
        journal = self.journal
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
                retained = journal.news_in(batch.repeated, True) + journal.news_in(batch.retained)
                statuses = retained + batch.statuses
                noise = self._note_noise(statuses)
                sensed = list(chain(batch.readings, *fresh))
                rows, outcomes = self._judged(sensed, now, noise)
                counts = self._add(rows, outcomes, [each.quantity for each in sensed], now)
                journal.add_statuses(statuses)
                # Nothing may change a step that is already closed.
                time = max(now, start_of(self.closed + 1.5, self.config.clock.step))
                events: list[Event] = [*statuses, *self._store_instructions(batch, time)]
            self._noise = noise
            self._events += events
        self.on_stored(events, self._of_robots(rows, outcomes, statuses))
        offered = len(batch.readings) + sum(len(each.readings) for each in batch.anonymous)
        counts["duplicate"] = offered - counts.total()
        return counts

    def _add(
        self, rows: list[tuple[Any, ...]], outcomes: Ints, quantities: list[str], now: float
    ) -> Counter[str]:
        counts, names = Counter[str](), np.array(quantities, object)
        for name in dict.fromkeys(quantities):
            journal, own = self.journal.of(name or self.journal.quantity), names == name
            for outcome in np.unique(outcomes[own]).tolist():
                chosen = list(compress(rows, (own & (outcomes == outcome)).tolist()))
                counts[OUTCOMES[outcome]] += journal.add_readings(chosen, now, outcome)
        return counts

    def _store_instructions(self, batch: Batch, time: float) -> list[Instruction]:
        """Those that are new. One that is obeyed again might undo a later one."""
        journal, stored = self.journal, list[Instruction]()
        first = journal.first_deliveries(list(batch.receipts.values()), 0)
        again = {index for index, is_new in zip(batch.receipts, first, strict=True) if not is_new}
        for index, (instruction, kind, body) in enumerate(batch.instructions):
            if index in again or (
                index in batch.standing and not journal.is_new_retained(kind, body)
            ):
                continue
            journal.add_event(time, kind, body)
            stored.append(replace(instruction, time=time))
        return stored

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
        time, x, y, in_degrees = (np.array(columns[index]) for index in (1, 2, 3, _ROW))
        if projection.name != LON_LAT and in_degrees.any():
            x[in_degrees], y[in_degrees] = projection.from_lonlat(x[in_degrees], y[in_degrees])
            columns[2:4] = (
                tuple(np.nan_to_num(each, nan=np.inf, posinf=np.inf).tolist()) for each in (x, y)
            )
        if noise:
            first = UNNAMED, self.journal.quantity  # whose noise a status gives
            columns[5] = tuple(
                noise.get(e.node) if e.variance is None and e.quantity in first else e.variance
                for e in sensed
            )
        outcomes = np.where(self._grid.site_at(x, y) == OUTSIDE, OUTSIDE_AREA, 0)
        outcomes[self._too_late(time, now)] = TOO_LATE
        outcomes[time > now + max(self.config.limits.clock_ahead, clock.step)] = FUTURE
        return list(zip(*columns[:_ROW], strict=True)), outcomes

    def _too_late(self, times: Floats, now: float) -> Bools:
        clock = self.config.clock
        steps = steps_of(times, clock.step)
        late = steps <= self.closed - clock.late_steps
        if self.backlog is not None:
            self.backlog.update(now)
            reachable = np.flatnonzero(late & (steps > self._awaited))
            late[reachable[self.backlog.excuses(times[reachable], now)]] = False
        return np.asarray(late)

    def await_from(self, settled: int, now: float) -> float:
        """The step that the filter must be able to go back to. It cannot go before `settled`."""
        with self.lock:
            if self.backlog is not None:
                self.backlog.update(now)
                awaited = awaited_step(self.config, self.backlog.since)
                self._awaited = max(awaited, settled)
            return self._awaited

    def close(self, step: int) -> tuple[Readings, list[Event]]:
        """As `take`, with only the first quantity's readings from inside the area."""
        readings, events = self.take(step)
        return inside(readings[self.journal.quantity], self._grid), events

    def take(self, step: int) -> tuple[dict[str, Readings], list[Event]]:
        """All that was stored since the last call."""
        with self.lock:
            self.closed, after = step, self._taken
            self._taken, events, self._events = self.journal.last_seq(), self._events, []
            self._read = self.journal.last_unread()
        return self.journal.all_between(after, self._taken), events

    def note_finished(self) -> None:
        """Of the step that was last taken, under the lock and within a transaction."""
        journal = self.journal
        journal.set_mark("closed", opening_of(self.closed + 1, self.config.clock.step))
        journal.set_mark("taken", self._taken)
        journal.mark_read(self._read)
        if self.backlog is not None:
            journal.set_mark("heard", self.backlog.since)

    def history(self, start: float) -> Iterator[dict[str, Readings]]:
        """What steps have taken in of the area, since a time."""
        with self.lock:
            chunks = self.journal.all_history(start, math.inf, self._taken)
        return (all_inside(each, self._grid) for each in chunks)

    def prune(self, now: float, saved: int) -> None:
        """Drops what is past retention, unless the checkpoint at step `saved` lacks it."""
        config, more = self.config, True
        before = min(now - config.storage.retention, opening_of(saved + 1, config.clock.step))
        milestone = self.journal.next_milestone(self._taken)
        while more:
            with self.lock, self.journal.transaction():
                more = self.journal.prune(before, now - config.fleet.forget_after, self.present)
                if milestone is not None and not more:
                    self.journal.add_milestone(*milestone)
                self._noise = self.journal.stated_noise()


def taken_in(journal: Journal) -> int:
    """The number of the last reading that a finished step has seen."""
    taken = journal.mark("taken")
    return journal.last_seq() if taken is None else int(taken)


def awaited_step(config: Config, heard: float) -> int:
    """The last that no reading can change, if all that the broker had at that time is stored."""
    return step_of(heard, config.clock.step) - config.clock.late_steps - 1


def inside(readings: Readings, grid: Grid) -> Readings:
    return readings.where(grid.site_at(readings.x, readings.y) != OUTSIDE)


def all_inside(readings: Mapping[str, Readings], grid: Grid) -> dict[str, Readings]:
    return {name: inside(each, grid) for name, each in readings.items()}
