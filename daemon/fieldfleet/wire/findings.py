"""Events in the field and doubted sensors, as JSON."""

from collections.abc import Sequence

import numpy as np

from fieldfleet.engine.casebook import CAUSES, Case
from fieldfleet.engine.field_events import FieldEvent
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import start_of
from fieldfleet.wire.encode import Document, places
from fieldfleet.wire.times import rfc3339

_MOST_NODES = 20  # named in one event


def event_document(event: FieldEvent, grid: Grid, step_seconds: float) -> Document:
    pixel = int(grid.pixel_of_site[event.site])
    x, y = grid.centres(grid.pixel_of_site[list(event.sites)])
    return {
        "id": event.id,
        "kind": "high" if event.high else "low",
        "state": "confirmed" if event.confirmed else "unconfirmed",
        "place": {"pixel": pixel, **places(grid, *grid.centres(pixel))[0]},
        "peak": event.peak,
        "radius": event.radius,
        "bounds": [
            float(x.min() - grid.dx / 2),
            float(y.min() - grid.dy / 2),
            float(x.max() + grid.dx / 2),
            float(y.max() + grid.dy / 2),
        ],
        "since": start_of(event.since, step_seconds),
        "last_seen": start_of(event.last_seen, step_seconds),
        "nodes": event.nodes[:_MOST_NODES],
    }


def events_document(
    events: Sequence[FieldEvent], grid: Grid, step: int, step_seconds: float
) -> Document:
    return {"step": step, "events": [event_document(each, grid, step_seconds) for each in events]}


def case_documents(cases: Sequence[Case], step_seconds: float) -> list[Document]:
    documents = []
    for case in cases:
        first, last = rfc3339(
            np.array([start_of(s, step_seconds) for s in (case.first, case.last)])
        )
        documents.append(
            {
                "node": case.node,
                "reason": case.reason,
                "cause": CAUSES[case.reason],
                "first": first,
                "last": last,
                "readings": case.readings,
            }
        )
    return documents
