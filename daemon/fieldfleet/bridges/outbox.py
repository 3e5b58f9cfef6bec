"""Readings on disk, until the broker has acknowledged them."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.files.text import naming
from fieldfleet.service.logs import Throttle, log

FILE = "outbox.sqlite"
_MOST_UNSAVED = 1_000_000  # readings held in memory while the disk is full


class Outbox:
    def __init__(self, directory: Path) -> None:
        self._unsaved: list[bytes] = []
        self._throttle = Throttle(1)
        with naming(directory):
            directory.mkdir(parents=True, exist_ok=True)
        try:
            self._database = sqlite3.connect(directory / FILE, check_same_thread=False)
            self._database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; "
                "CREATE TABLE IF NOT EXISTS readings "
                "(seq INTEGER PRIMARY KEY AUTOINCREMENT, payload BLOB NOT NULL)"
            )
        except sqlite3.Error as error:
            raise InputError(
                f"{directory / FILE}: {error}; check the disk and the permissions, or give --state"
            ) from None

    def add(self, payload: bytes) -> None:
        if len(self._unsaved) < _MOST_UNSAVED:
            self._unsaved.append(payload)

    def commit(self, acknowledged: Sequence[int]) -> bool:
        """Stores what was added, and drops what the broker has. False if the disk refuses."""
        try:
            with self._database as database:
                database.executemany(
                    "DELETE FROM readings WHERE seq = ?", [(each,) for each in acknowledged]
                )
                database.executemany(
                    "INSERT INTO readings (payload) VALUES (?)", [(e,) for e in self._unsaved]
                )
        except sqlite3.Error as error:
            if self._throttle.allows("disk"):
                log.error("cannot write the outbox; readings wait in memory", cause=str(error))
            return False
        self._unsaved = []
        return True

    def after(self, seq: int, count: int) -> list[tuple[int, bytes]]:
        query = "SELECT seq, payload FROM readings WHERE seq > ? ORDER BY seq LIMIT ?"
        return self._database.execute(query, (seq, count)).fetchall()

    def close(self) -> None:
        self.commit([])
        self._database.close()
