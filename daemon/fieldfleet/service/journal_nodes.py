"""The journal's tables of nodes: what each last said, and the roster as of the last step."""

import json
import sqlite3
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from fieldfleet.engine.events import Status
from fieldfleet.engine.roster import Node


def _pairs_restored(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: _as_tuples(each) for key, each in fields.items()}


def _as_tuples(given: Any) -> Any:
    return tuple(map(_as_tuples, given)) if isinstance(given, list) else given


def _stated(thing: Node | Status) -> dict[str, Any]:
    return {key: each for key, each in vars(thing).items() if each is not None}


class NodeTables:
    _database: sqlite3.Connection
    crs: int

    def add_statuses(self, statuses: Sequence[Status]) -> None:
        def stated(status: Status) -> str:
            fields = _stated(status)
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
        if statuses:
            unread = json.dumps({"crs": self.crs, "statuses": list(map(_stated, statuses))})
            self._database.execute("INSERT INTO unread (statuses) VALUES (?)", (unread,))

    def news_in(self, retained: Sequence[Status], heard_live: bool = False) -> list[Status]:
        """What retained statuses add to the stored ones, which may be later than they are.

        With `heard_live`, each has come before in its turn, so it only fills in what is not known.
        Otherwise it may also be dated later, or say that its node has come or gone.
        """
        news = []
        for status in retained:
            query = "SELECT status FROM statuses WHERE node = ?"
            row = self._database.execute(query, (status.node,)).fetchone()
            if row is None:
                news.append(status)
                continue
            known = json.loads(row[0])
            if status.dated:
                changed, online = status.time > known["time"], known["online"]
            else:
                changed, online = status.online and not known["online"], status.online
            if heard_live:
                changed, online = False, known["online"]
            if changed:
                news.append(status)
                continue
            unknown = {key: each for key, each in _stated(status).items() if known.get(key) is None}
            for name in ("x", "y", "passed", "dated"):
                unknown.pop(name, None)
            if unknown or online != known["online"]:
                news.append(Status(status.node, max(status.time, known["time"]), online, **unknown))
        return news

    def stated_noise(self) -> dict[str, float]:
        """The variance that each node's status gives, if it does."""
        noise = "json_extract(status, '$.noise_std')"
        rows = self._database.execute(f"SELECT node, {noise} FROM statuses WHERE {noise} NOT NULL")
        return {node: std**2 for node, std in rows}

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
            fields["dated"] = False
            found.append(Status(**_pairs_restored(fields), home=home and tuple(home)))
        return found

    def unread(self) -> tuple[list[Status], int]:
        """The statuses that no finished step has taken in, and the number of the last batch."""
        statuses, last = list[Status](), 0
        for seq, text in self._database.execute("SELECT seq, statuses FROM unread ORDER BY seq"):
            last, batch = seq, json.loads(text)
            unplaced = {} if batch["crs"] == self.crs else dict.fromkeys(("x", "y", "home"))
            statuses += [Status(**_pairs_restored(each | unplaced)) for each in batch["statuses"]]
        return statuses, last

    def last_unread(self) -> int:
        return int(self._database.execute("SELECT max(seq) FROM unread").fetchone()[0] or 0)

    def mark_read(self, last: int) -> None:
        self._database.execute("DELETE FROM unread WHERE seq <= ?", (last,))

    def roster(self) -> dict[str, Node]:
        """In the order in which they joined."""
        rows = self._database.execute("SELECT name, node FROM nodes ORDER BY rowid")
        return {name: Node(**_pairs_restored(json.loads(text))) for name, text in rows}

    def update_roster(self, changed: Iterable[Node], gone: Iterable[str] | None) -> None:
        """None stands for all the rest."""
        if gone is None:
            self._database.execute("DELETE FROM nodes")
        self._database.executemany("DELETE FROM nodes WHERE name = ?", [(n,) for n in gone or ()])
        self._database.executemany(
            "INSERT INTO nodes VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET node = ?2",
            [(node.name, json.dumps(_stated(node))) for node in changed],
        )

    def prune_statuses(self, gone_before: float, present: Collection[str]) -> None:
        """The noise that a node has stated stays while it is `present`."""
        self._database.execute(
            "DELETE FROM statuses WHERE time < ? AND (NOT json_extract(status, '$.online') "
            "OR coalesce(json_extract(status, '$.kind'), 'incidental') = 'incidental') "
            "AND NOT (json_extract(status, '$.noise_std') NOT NULL "
            "AND node IN (SELECT value FROM json_each(?)))",
            (gone_before, json.dumps(list(present))),
        )
