"""The journal's instructions and marks. No query here costs more as the history grows."""

import math
import sqlite3
from contextlib import closing
from hashlib import blake2b
from pathlib import Path

from fieldfleet.service.journal_file import connect

Row = tuple[float, str, bytes]  # time, kind and body

_PRUNED_AT_ONCE = 20_000
_LAST_UNTIL = "FROM events WHERE kind = ?1 AND time <= ?2 ORDER BY time DESC, seq DESC LIMIT 1"


class EventTables:
    _database: sqlite3.Connection
    directory: Path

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

    def kinds(self) -> list[str]:
        kinds, query = [""], "SELECT min(kind) FROM events WHERE kind > ?"
        while (kind := self._database.execute(query, kinds[-1:]).fetchone()[0]) is not None:
            kinds.append(kind)
        return kinds[1:]

    def events_in_force(self, since: dict[str, float]) -> list[Row]:
        """Of each kind, the last one until its time and all after that, in the order they came."""
        rows, columns = list[tuple[int, float, str, bytes]](), "SELECT seq, time, kind, body"
        for kind, time in since.items():
            if time == math.inf:
                last = f"{columns} FROM events WHERE kind = ? ORDER BY seq DESC LIMIT 1"
                rows += self._database.execute(last, (kind,))
                continue
            rows += self._database.execute(f"{columns} {_LAST_UNTIL}", (kind, time))
            later = f"{columns} FROM events WHERE kind = ? AND time > ?"
            rows += self._database.execute(later, (kind, time))
        return [row[1:] for row in sorted(rows)]

    def is_new_retained(self, kind: str, body: bytes) -> bool:
        """A broker sends a retained instruction at every connection, whatever has come since."""
        name, digest = f"retained/{kind}", int.from_bytes(blake2b(body, digest_size=6).digest())
        if self.mark(name) == digest:
            return False
        self.set_mark(name, digest)
        query = "SELECT 1 FROM events WHERE kind = ? AND body = ? ORDER BY seq DESC LIMIT 1"
        return self._database.execute(query, (kind, body)).fetchone() is None

    def prune_events(self, before: float) -> bool:
        """The last of each kind stays while it holds. True if there may be more to drop."""
        execute, dropped = self._database.execute, 0
        for kind in self.kinds():
            last = execute(
                f"SELECT seq, time, length(body) {_LAST_UNTIL}", (kind, before)
            ).fetchone()
            if last is None or dropped >= _PRUNED_AT_ONCE:
                continue
            seq, time, size = last
            older = "SELECT seq FROM events WHERE kind = ? AND time <= ? AND seq < ? LIMIT ?"
            # An empty one only lifts those before it.
            values = kind, time, seq if size else seq + 1, _PRUNED_AT_ONCE
            dropped += execute(f"DELETE FROM events WHERE seq IN ({older})", values).rowcount
        return dropped >= _PRUNED_AT_ONCE

    def mark(self, name: str) -> float | None:
        row = self._database.execute("SELECT value FROM marks WHERE name = ?", (name,)).fetchone()
        return None if row is None else float(row[0])

    def set_mark(self, name: str, value: float) -> None:
        self._database.execute("INSERT OR REPLACE INTO marks VALUES (?, ?)", (name, value))
