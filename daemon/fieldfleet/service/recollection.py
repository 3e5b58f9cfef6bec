"""What a step leaves in the journal, beside the readings, so that a restart goes on unnoticed.

It is stored in one transaction, after the step is computed and before anything of it is published.
A step that was cut short left nothing, and is done again from the same messages.
"""

import json
from collections.abc import Mapping
from typing import Any, Protocol

from fieldfleet.engine.engine import Engine
from fieldfleet.engine.roster import Node
from fieldfleet.service.journal import Journal

KIND = "step"  # of the event that holds it
FORMAT = 1


class Remembering(Protocol):
    def remembered(self) -> dict[str, Any]:
        """As JSON."""

    def recall(self, remembered: Mapping[str, Any]) -> None: ...


def recollect(journal: Journal) -> dict[str, Any]:
    """By part. It is empty before the first step, and in a journal of an earlier release."""
    body = journal.latest_event(KIND)
    parts = {} if body is None else dict(json.loads(body))
    return parts if parts.get("format") == FORMAT else {}


def stored_roster(journal: Journal, parts: Mapping[str, Any]) -> dict[str, Node] | None:
    """None if there is none for this CRS."""
    return journal.roster() if parts and parts["crs"] == journal.crs else None


class Recollection:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._stored: dict[str, Node] | None = None  # the roster in the journal, if that is known

    def store(self, engine: Engine, parts: Mapping[str, Any]) -> None:
        """Within a transaction. If that fails, call `forget`."""
        journal, nodes, stored = self._journal, engine.roster.nodes, self._stored
        whole = {"format": FORMAT, "crs": journal.crs, "engine": engine.remembered(), **parts}
        journal.replace_event(KIND, json.dumps(whole).encode())
        if stored is None:
            journal.update_roster(nodes.values(), None)
        else:
            changed = [node for name, node in nodes.items() if stored.get(name) is not node]
            journal.update_roster(changed, stored.keys() - nodes.keys())
        self._stored = dict(nodes)

    def forget(self) -> None:
        self._stored = None
