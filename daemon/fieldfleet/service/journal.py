"""Every reading, on disk before it is acknowledged. docs/service.md describes the format."""

import copy
import json
import math
import sqlite3
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np

from fieldfleet.estimation.linalg import slices
from fieldfleet.model.projection import Projection
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import Readings
from fieldfleet.service.journal_events import EventTables
from fieldfleet.service.journal_file import (
    FILE,
    FIRST_WITH_MILESTONES,
    FIRST_WITH_QUANTITIES,
    FORMAT,
    connect,
    format_of,
    prepare,
    readable,
)
from fieldfleet.service.journal_nodes import NodeTables
from fieldfleet.service.journal_quantities import ORIGINAL, numbered, store_numbers, stored_numbers

__all__ = ["FILE", "FORMAT", "Journal", "connect", "last_crs", "readable"]

CHUNK = 100_000  # rows in memory at once
_ROWS_AT_ONCE = 1000
_PACKET_REUSE = 30_000  # messages; MQTT's packet ids come round again after 65,535

# Why a stored reading is or is not used. One outside the area is kept for a later, larger area.
OUTCOMES = ("accepted", "outside_area", "too_late", "future")
ACCEPTED, OUTSIDE_AREA, TOO_LATE, FUTURE = range(4)

_USABLE = f"outcome <= {OUTSIDE_AREA}"
# Lateness matters only to the live map. But a time before 2000 is from a clock that was never set.
_YEAR_2000 = 946_684_800
_BELATED = f"outcome = {TOO_LATE} AND (time >= {_YEAR_2000} OR arrival < {_YEAR_2000})"
_SOUND = f"({_USABLE} OR {_BELATED})"


def last_crs(directory: Path) -> Projection:
    with closing(connect(directory, read_only=True)) as database:
        return Projection(
            database.execute("SELECT name FROM systems ORDER BY crs DESC").fetchone()[0]
        )


def _values(rows: slice, width: int) -> str:
    return f"(VALUES {', '.join(['(' + ', '.join('?' * width) + ')'] * (rows.stop - rows.start))})"


class Journal(NodeTables, EventTables):
    """Not for two threads at once, but readings and `latest_event` are read on their own.

    It reads and writes the readings of the first quantity; `of` gives it for another.
    """

    def __init__(
        self,
        directory: Path,
        projection: Projection,
        read_only: bool = False,
        quantities: Sequence[str] = (UNNAMED,),
    ) -> None:
        self.directory, self._projection = directory, projection
        self._database = database = connect(directory, read_only)
        if not read_only:
            prepare(database)
            database.execute("INSERT OR IGNORE INTO systems (name) VALUES (?)", (projection.name,))
        self.format = format_of(database)
        self._numbers = numbered(quantities, stored_numbers(database))
        self.quantity = quantities[0]
        if not read_only:
            with self.transaction():
                store_numbers(database, self._numbers)
        column = "quantity" if self.format >= FIRST_WITH_QUANTITIES else str(ORIGINAL)
        self._number_column = column
        self._columns = f"SELECT node, time, x, y, value, variance, {column}, crs FROM readings"
        self._systems = dict(database.execute("SELECT crs, name FROM systems"))
        self.crs = next((crs for crs, name in self._systems.items() if name == projection.name), 0)
        self._messages = database.execute("SELECT max(number) FROM deliveries").fetchone()[0] or 0
        self._reader, self._reading = connect(directory, read_only=True), threading.Lock()

    def of(self, quantity: str) -> Self:
        if quantity == self.quantity:
            return self
        view = copy.copy(self)
        view.quantity = quantity
        return view

    @property
    def number(self) -> int:
        return self._numbers[self.quantity]

    def key(self, name: str) -> str:
        """Of an event or a mark that each quantity has its own of."""
        return name if self.number == ORIGINAL else f"{name}/{self.quantity}"

    @property
    def _own(self) -> str:
        return f"{self._number_column} = {self.number}"

    def close(self) -> None:
        self._reader.close()
        self._database.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._database.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._database.execute("COMMIT")
        finally:
            if self._database.in_transaction:
                self._database.execute("ROLLBACK")

    def add_readings(self, rows: Sequence[tuple[Any, ...]], arrival: float, outcome: int) -> int:
        """Rows are a `Reading` and whether it stated its time. Returns how many were new."""
        added = 0
        # One statement a row would let go of the GIL, and wait to get it back, for every row.
        for part in slices(len(rows), _ROWS_AT_ONCE):
            values = [arrival, outcome, self.crs, self.number, *chain.from_iterable(rows[part])]
            added += self._database.execute(
                "INSERT OR IGNORE INTO readings SELECT NULL, *, ?, ?, ?, ? "
                f"FROM {_values(part, 8)}",
                values,
            ).rowcount
        return added

    def first_deliveries(
        self, deliveries: Sequence[tuple[int, int, bool]], messages: int
    ) -> list[bool]:
        """Notes (packet id, digest, is a redelivery), and says which were not stored before.

        `messages` is how many came in all, which tells when packet ids begin to be used again.
        """
        database, number = self._database, self._messages + messages
        query = "SELECT 1 FROM deliveries WHERE packet = ? AND digest = ? AND number > ?"
        new, seen = [], set()
        for packet, digest, again in deliveries:
            known = (
                again
                and database.execute(query, (packet, digest, number - _PACKET_REUSE)).fetchone()
            )
            new.append(not (known or (again and (packet, digest) in seen)))
            seen.add((packet, digest))
        for part in slices(len(deliveries), _ROWS_AT_ONCE):
            values = [number, *chain.from_iterable(each[:2] for each in deliveries[part])]
            database.execute(
                f"INSERT OR REPLACE INTO deliveries SELECT *, ? FROM {_values(part, 2)}", values
            )
        self._messages = number
        return new

    def set_variances(self, by_node: Mapping[str, float], after: int) -> None:
        """Of those nodes' readings that state none, and were stored after that one."""
        self._database.execute(
            "WITH stated AS (SELECT key, value FROM json_each(?)) "
            "UPDATE readings SET variance = stated.value FROM stated "
            f"WHERE seq > ? AND variance IS NULL AND node = stated.key AND {self._own}",
            (json.dumps(by_node), after),
        )

    def prune(self, before: float, gone_before: float, present: Collection[str] = ()) -> bool:
        """Drops some of what came before a time. True if there may be more."""
        execute = self._database.execute
        more = self.prune_events(before)
        self.prune_statuses(gone_before, present)
        oldest = "SELECT seq FROM readings ORDER BY seq LIMIT 20000"
        spent = f"arrival < ?1 AND (time < ?1 OR outcome > {OUTSIDE_AREA})"
        query = f"DELETE FROM readings WHERE seq IN ({oldest}) AND {spent}"
        if dropped := execute(query, (before,)).rowcount > 0:
            self.set_mark("pruned", before)
            execute("DELETE FROM milestones WHERE seq < (SELECT min(seq) FROM readings) - 1")
        return dropped or more

    def next_milestone(self, until: int) -> tuple[int, float] | None:
        """A reading's number, and the latest time of any up to it. For any thread.

        Stored, these stand in for an index on time, which would slow the intake.
        """
        with closing(connect(self.directory, read_only=True)) as database:
            last = "SELECT seq, latest FROM milestones ORDER BY seq DESC LIMIT 1"
            after, latest = database.execute(last).fetchone() or (0, -math.inf)
            query = f"SELECT max(time) FROM readings WHERE seq > ? AND seq <= ? AND {_SOUND}"
            (found,) = database.execute(query, (after, until)).fetchone()
        return None if found is None else (until, max(found, latest))

    def add_milestone(self, seq: int, latest: float) -> None:
        self._database.execute("INSERT OR REPLACE INTO milestones VALUES (?, ?)", (seq, latest))

    def _last_before(self, time: float) -> int:
        """No reading up to this one was taken at that time or later."""
        if self.format < FIRST_WITH_MILESTONES:
            return 0
        query = "SELECT seq FROM milestones WHERE latest < ? ORDER BY seq DESC LIMIT 1"
        return int((self._database.execute(query, (time,)).fetchone() or [0])[0])

    def last_seq(self) -> int:
        row = self._database.execute("SELECT seq FROM sqlite_sequence WHERE name = 'readings'")
        return int((row.fetchone() or [0])[0])

    def between(self, after: int, until: int, belated: bool = False) -> Readings:
        """For any thread. With `belated`, also those that came too late for the live map."""
        return self.all_between(after, until, belated)[self.quantity]

    def all_between(self, after: int, until: int, belated: bool = False) -> dict[str, Readings]:
        query = f"{self._columns} WHERE {_SOUND if belated else _USABLE} AND seq > ? AND seq <= ?"
        with self._reading:
            chunks = list(self._chunks(self._reader.execute(query, (after, until))))
        return {name: Readings.joined([each[name] for each in chunks]) for name in self._numbers}

    def history(
        self, start: float, end: float, until: float = math.inf, belated: bool = False
    ) -> Iterator[Readings]:
        """Readings taken from `start` to `end`, in order of time. None is numbered over `until`."""
        return (each[self.quantity] for each in self.all_history(start, end, until, belated))

    def all_history(
        self, start: float, end: float, until: float = math.inf, belated: bool = False
    ) -> Iterator[dict[str, Readings]]:
        query = (
            f"{self._columns} WHERE {_SOUND if belated else _USABLE} AND seq > ? AND seq <= ? "
            "AND +time >= ? AND +time < ? ORDER BY time"
        )
        values = self._last_before(start), min(until, self.last_seq()), start, end
        return self._read(query, values)

    def _read(self, query: str, values: Sequence[float]) -> Iterator[dict[str, Readings]]:
        with closing(connect(self.directory, read_only=True)) as database:
            yield from self._chunks(database.execute(query, values))

    def earliest_time(self) -> float | None:
        """Of the readings that came on time."""
        query = f"SELECT min(time) FROM readings WHERE {_USABLE}"
        (found,) = self._database.execute(query).fetchone()
        return None if found is None else float(found)

    def first_belated(self, start: float, end: float) -> float | None:
        query = (
            f"SELECT min(time) FROM readings WHERE {_BELATED} AND seq > ? AND +time BETWEEN ? AND ?"
        )
        (found,) = self._database.execute(query, (self._last_before(start), start, end)).fetchone()
        return None if found is None else float(found)

    def latest(self, count: int) -> Readings:
        """To learn from, the last to arrive first."""
        query = f"{self._columns} WHERE {_SOUND} AND {self._own} ORDER BY seq DESC LIMIT ?"
        return Readings.joined([each[self.quantity] for each in self._read(query, (count,))])

    def whole_since(self, count: int) -> float:
        """The time from which `latest` leaves out no reading that came on time."""
        own = f"SELECT time, outcome FROM readings WHERE {_SOUND} AND {self._own}"
        latest = f"{own} ORDER BY seq DESC LIMIT ?"
        with closing(connect(self.directory, read_only=True)) as database:
            query = f"SELECT min(time) FROM ({latest}) WHERE {_USABLE}"
            (found,) = database.execute(query, (count,)).fetchone()
        return math.inf if found is None else float(found)

    def _chunks(self, cursor: sqlite3.Cursor) -> Iterator[dict[str, Readings]]:
        while rows := cursor.fetchmany(CHUNK):
            yield {
                name: in_crs([e for e in rows if e[-2] == number], self._systems, self._projection)
                for name, number in self._numbers.items()
            }

    def size_bytes(self) -> int:
        paths = (self.directory / f"{FILE}{ending}" for ending in ("", "-wal"))
        return sum(path.stat().st_size for path in paths if path.exists())


def in_crs(rows: list[Any], systems: dict[int, str], projection: Projection) -> Readings:
    """Rows that end with their CRS, in `projection`, less any that cannot be converted."""
    readings, stored = Readings.of(rows), np.array([row[-1] for row in rows])
    for crs in np.unique(stored):
        source, those = Projection(systems[crs]), stored == crs
        if source.on_earth != projection.on_earth:
            readings.x[those] = np.nan
        else:
            converted = projection.convert(source, readings.x[those], readings.y[those])
            readings.x[those], readings.y[those] = converted
    return readings.where(np.isfinite(readings.x))
