"""The journal's file: its tables, opening it, and bringing an older one up to date."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fieldfleet.errors import InputError

FILE = "journal.sqlite"
FORMAT = 4
FIRST_WITH_MILESTONES, FIRST_WITH_QUANTITIES = 3, 4
OLDEST_SQLITE = (3, 33)  # for UPDATE FROM

_FIRST_TABLES = """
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
PRAGMA user_version = 1;
COMMIT;
"""

# Format 2 added only kinds of rows, which the first release would misread.
_FORMAT_3 = """
BEGIN;
CREATE INDEX by_kind_and_time ON events (kind, time);
CREATE TABLE nodes (name TEXT PRIMARY KEY, node TEXT NOT NULL);
CREATE TABLE unread (seq INTEGER PRIMARY KEY AUTOINCREMENT, statuses TEXT NOT NULL);
CREATE TABLE milestones (seq INTEGER PRIMARY KEY, latest REAL NOT NULL);
PRAGMA user_version = 3;
COMMIT;
"""

_FORMAT_4 = """
BEGIN;
ALTER TABLE readings ADD COLUMN quantity INTEGER NOT NULL DEFAULT 0;
CREATE TABLE quantities (quantity INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
DROP INDEX by_id;
DROP INDEX by_content;
CREATE UNIQUE INDEX by_id ON readings (node, id, quantity) WHERE id IS NOT NULL;
CREATE UNIQUE INDEX by_content ON readings (time, node, x, y, value, quantity)
    WHERE id IS NULL AND timed;
PRAGMA user_version = 4;
COMMIT;
"""
_MIGRATIONS = {1: _FIRST_TABLES, 3: _FORMAT_3, 4: _FORMAT_4}


def format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def connect(directory: Path, read_only: bool = False) -> sqlite3.Connection:
    path = directory / FILE
    if read_only and not path.is_file():
        raise InputError(f"{path}: there is no journal yet; check storage.dir")
    uri = f"{path.resolve().as_uri()}?mode={'ro' if read_only else 'rwc'}"
    database = sqlite3.connect(uri, 30, uri=True, isolation_level=None, check_same_thread=False)
    version = format_of(database)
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


def prepare(database: sqlite3.Connection) -> None:
    """For writing. Each migration is one transaction, so a kill leaves one format or the other."""
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")
    database.execute("PRAGMA fullfsync = ON")  # without which macOS only hands data to the drive
    database.execute("PRAGMA journal_size_limit = 67108864")
    found = format_of(database)
    for number, script in _MIGRATIONS.items():
        if found < number:
            database.executescript(script)
