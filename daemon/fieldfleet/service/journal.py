"""Every reading, on disk before it is acknowledged. docs/service.md describes the format."""

import json
import sqlite3
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.engine.events import Status
from fieldfleet.errors import InputError
from fieldfleet.estimation.linalg import slices
from fieldfleet.model.projection import Projection
from fieldfleet.model.readings import Readings

FILE = "journal.sqlite"
FORMAT = 2
CHUNK = 100_000  # rows in memory at once
_ROWS_AT_ONCE = 1000
_PACKET_REUSE = 30_000  # messages; MQTT's packet ids come round again after 65,535

_SCHEMA = f"""
BEGIN;
CREATE TABLE readings (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    node TEXT NOT NULL, time REAL NOT NULL, x REAL NOT NULL, y REAL NOT NULL, value REAL NOT NULL,
    variance REAL, id TEXT, timed INTEGER NOT NULL,
    arrival REAL NOT NULL, outcome INTEGER NOT NULL, crs INTEGER NOT NULL
);
CREATE UNIQUE INDEX by_id ON readings (node, id) WHERE id IS NOT NULL;
CREATE UNIQUE INDEX by_content ON readings (time, node, x, y, value) WHERE id IS NULL AND timed;
CREATE TABLE systems (crs INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
CREATE TABLE deliveries (
    packet INTEGER PRIMARY KEY, digest INTEGER NOT NULL, number INTEGER NOT NULL
);
CREATE TABLE statuses (
    node TEXT PRIMARY KEY, time REAL NOT NULL, status TEXT NOT NULL, origin TEXT
);
CREATE TABLE events (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL, kind TEXT NOT NULL, body BLOB NOT NULL
);
CREATE INDEX by_kind ON events (kind, seq);
CREATE TABLE marks (name TEXT PRIMARY KEY, value REAL NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""

# Why a stored reading is or is not used. One outside the area is kept for a later, larger area.
OUTCOMES = ("accepted", "outside_area", "too_late", "future")
ACCEPTED, OUTSIDE_AREA, TOO_LATE, FUTURE = range(4)

_USABLE = (
    f"SELECT node, time, x, y, value, variance, crs FROM readings WHERE outcome <= {OUTSIDE_AREA}"
)


def connect(directory: Path, read_only: bool = False) -> sqlite3.Connection:
    path = directory / FILE
    if read_only and not path.is_file():
        raise InputError(f"{path}: there is no journal yet; check storage.dir")
    uri = f"{path.resolve().as_uri()}?mode={'ro' if read_only else 'rwc'}"
    database = sqlite3.connect(uri, 30, uri=True, isolation_level=None, check_same_thread=False)
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT:
        database.close()
        raise InputError(f"{path}: has format {version}, from a newer fieldfleet; upgrade this one")
    return database


@contextmanager
def readable(directory: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise InputError(
            f"{directory / FILE}: {error}; check the disk's free space and the file's "
            "permissions, or restore it from a backup, or move it away to start afresh"
        ) from None


def last_crs(directory: Path) -> Projection:
    with closing(connect(directory, read_only=True)) as database:
        return Projection(
            database.execute("SELECT name FROM systems ORDER BY crs DESC").fetchone()[0]
        )


def _values(rows: slice, width: int) -> str:
    return f"(VALUES {', '.join(['(' + ', '.join('?' * width) + ')'] * (rows.stop - rows.start))})"


class Journal:
    """Not for two threads at once, but readings and `latest_event` are read on their own."""

    def __init__(self, directory: Path, projection: Projection, read_only: bool = False) -> None:
        self.directory, self._projection = directory, projection
        self._database = database = connect(directory, read_only)
        if not read_only:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute("PRAGMA journal_size_limit = 67108864")
            if not database.execute("PRAGMA user_version").fetchone()[0]:
                database.executescript(_SCHEMA)
            # Format 1 has the same tables, but its release would misread a censored value.
            if database.execute("PRAGMA user_version").fetchone()[0] < FORMAT:
                database.execute(f"PRAGMA user_version = {FORMAT}")
            database.execute("INSERT OR IGNORE INTO systems (name) VALUES (?)", (projection.name,))
        self._systems = dict(database.execute("SELECT crs, name FROM systems"))
        self.crs = next((crs for crs, name in self._systems.items() if name == projection.name), 0)
        self._messages = database.execute("SELECT max(number) FROM deliveries").fetchone()[0] or 0
        self._reader, self._reading = connect(directory, read_only=True), threading.Lock()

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
            values = [arrival, outcome, self.crs, *chain.from_iterable(rows[part])]
            added += self._database.execute(
                f"INSERT OR IGNORE INTO readings SELECT NULL, *, ?, ?, ? FROM {_values(part, 8)}",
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

    def add_statuses(self, statuses: Sequence[Status]) -> None:
        def stated(status: Status) -> str:
            fields = {key: value for key, value in asdict(status).items() if value is not None}
            if status.x is not None:
                fields["located"] = status.time
            if status.kind is not None:
                fields["passed"] = status.passed  # null removes it
            placed = status.x is not None or status.home is not None
            return json.dumps({**fields, **({"crs": self.crs} if placed else {})})

        def origin(status: Status) -> str | None:
            return None if status.x is None else json.dumps([status.x, status.y, self.crs])

        self._database.executemany(
            "INSERT INTO statuses VALUES (?1, ?2, ?3, ?4) ON CONFLICT (node) DO UPDATE "
            "SET time = ?2, status = json_patch(status, ?3), origin = coalesce(origin, ?4)",
            [(status.node, status.time, stated(status), origin(status)) for status in statuses],
        )

    def news_in(self, retained: Sequence[Status]) -> list[Status]:
        """What retained statuses add to the stored ones, which may be later than they are.

        Only one that is dated, or that says that its node is back, can replace what is known.
        """
        news = []
        for status in retained:
            query = "SELECT status FROM statuses WHERE node = ?"
            row = self._database.execute(query, (status.node,)).fetchone()
            known = json.loads(row[0]) if row else None
            if known is None or status.dated or (status.online and not known["online"]):
                news.append(status)
                continue
            unknown = {
                k: v for k, v in asdict(status).items() if known.get(k) is None and v is not None
            }
            for name in ("x", "y", "passed", "dated"):
                unknown.pop(name, None)
            if unknown or status.online != known["online"]:
                news.append(Status(status.node, status.time, status.online, **unknown))
        return news

    def stated_noise(self) -> dict[str, float]:
        """The variance that each node's status gives, if it does."""
        noise = "json_extract(status, '$.noise_std')"
        rows = self._database.execute(f"SELECT node, {noise} FROM statuses WHERE {noise} NOT NULL")
        return {node: std**2 for node, std in rows}

    def set_variances(self, by_node: Mapping[str, float], after: int) -> None:
        """Of those nodes' readings that state none, and were stored after that one."""
        self._database.execute(
            "WITH stated AS (SELECT key, value FROM json_each(?)) "
            "UPDATE readings SET variance = stated.value FROM stated "
            "WHERE seq > ? AND variance IS NULL AND node = stated.key",
            (json.dumps(by_node), after),
        )

    def statuses(self) -> list[Status]:
        """Each node's first position and latest status. Positions from another CRS are left out."""
        found = []
        for text, origin in self._database.execute(
            "SELECT status, origin FROM statuses ORDER BY node"
        ):
            fields = json.loads(text)
            if origin and (first := json.loads(origin))[2] == self.crs:
                found.append(Status(fields["node"], fields["time"], x=first[0], y=first[1]))
            if fields.pop("crs", None) != self.crs:
                fields.update(x=None, y=None, home=None)
            home = fields.pop("home", None)
            located = fields.pop("located", fields["time"])
            place = {name: fields.pop(name, None) for name in ("x", "y")}
            found.append(Status(fields["node"], located, **place))
            found.append(Status(**fields | {"dated": False}, home=home and tuple(home)))
        return found

    def prune(self, before: float, gone_before: float, present: Collection[str] = ()) -> bool:
        """Drops some of what came before a time. True if there may be more.

        The latest instruction of each kind stays, since it still holds. So does the noise that a
        node has stated, while it is `present`.
        """
        execute = self._database.execute
        execute(
            "DELETE FROM events WHERE seq < (SELECT max(seq) FROM events AS later "
            "WHERE later.kind = events.kind AND later.time < ?)",
            (before,),
        )
        execute(
            "DELETE FROM statuses WHERE time < ? AND (NOT json_extract(status, '$.online') "
            "OR coalesce(json_extract(status, '$.kind'), 'incidental') = 'incidental') "
            "AND NOT (json_extract(status, '$.noise_std') NOT NULL "
            "AND node IN (SELECT value FROM json_each(?)))",
            (gone_before, json.dumps(list(present))),
        )
        oldest = "SELECT seq FROM readings ORDER BY seq LIMIT 20000"
        spent = f"arrival < ?1 AND (time < ?1 OR outcome > {OUTSIDE_AREA})"
        query = f"DELETE FROM readings WHERE seq IN ({oldest}) AND {spent}"
        if dropped := execute(query, (before,)).rowcount > 0:
            self.set_mark("pruned", before)
        return dropped

    def add_event(self, time: float, kind: str, body: bytes) -> None:
        self._database.execute("INSERT INTO events VALUES (NULL, ?, ?, ?)", (time, kind, body))

    def replace_event(self, kind: str, body: bytes) -> None:
        """For a kind that holds no instruction, so that only its latest matters."""
        self._database.execute("DELETE FROM events WHERE kind = ?", (kind,))
        self.add_event(0.0, kind, body)

    def latest_event(self, kind: str) -> bytes | None:
        query = "SELECT body FROM events WHERE kind = ? ORDER BY seq DESC LIMIT 1"
        with closing(connect(self.directory, read_only=True)) as database:
            row = database.execute(query, (kind,)).fetchone()
        return None if row is None else bytes(row[0])

    def events(self) -> list[tuple[float, str, bytes]]:
        return self._database.execute("SELECT time, kind, body FROM events ORDER BY seq").fetchall()

    def mark(self, name: str) -> float | None:
        row = self._database.execute("SELECT value FROM marks WHERE name = ?", (name,)).fetchone()
        return None if row is None else float(row[0])

    def set_mark(self, name: str, value: float) -> None:
        self._database.execute("INSERT OR REPLACE INTO marks VALUES (?, ?)", (name, value))

    def last_seq(self) -> int:
        row = self._database.execute("SELECT seq FROM sqlite_sequence WHERE name = 'readings'")
        return int((row.fetchone() or [0])[0])

    def between(self, after: int, until: int) -> Readings:
        """For any thread."""
        with self._reading:
            rows = self._reader.execute(f"{_USABLE} AND seq > ? AND seq <= ?", (after, until))
            return Readings.joined(list(self._chunks(rows)))

    def history(self, start: float, end: float) -> Iterator[Readings]:
        """Usable readings taken from `start` to `end`, in order of time."""
        query = f"{_USABLE} AND +time >= ? AND +time < ? ORDER BY time"
        with closing(connect(self.directory, read_only=True)) as database:
            yield from self._chunks(database.execute(query, (start, end)))

    def latest(self, count: int) -> Readings:
        with closing(connect(self.directory, read_only=True)) as database:
            rows = database.execute(f"{_USABLE} ORDER BY seq DESC LIMIT ?", (count,))
            return Readings.joined(list(self._chunks(rows)))

    def _chunks(self, cursor: sqlite3.Cursor) -> Iterator[Readings]:
        while rows := cursor.fetchmany(CHUNK):
            yield in_crs(rows, self._systems, self._projection)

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
