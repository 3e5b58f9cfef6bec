"""What the live page draws. Places are [column, row] in pixels, from the north-west corner."""

from base64 import b64encode
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats
from fieldfleet.engine.engine import Outcome
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import opening_of
from fieldfleet.wire.encode import Document, watch_documents
from fieldfleet.wire.findings import event_document

MOST_NODES = 300  # robots and those in trouble come first
_MOST_HOLES = 500
_TROUBLED = ("offline", "faulty", "silent", "stuck", "astray", "suspect")
_MOST_SIDE = 320  # a larger grid is shown by every second, third, … pixel


def stride_for(grid: Grid) -> int:
    return -(-max(grid.shape) // _MOST_SIDE)


def packed(grid: Grid, values: Floats) -> str:
    """Little-endian float32 in base64, row by row, NaN outside the area."""
    stride = stride_for(grid)
    return b64encode(grid.image(values)[::stride, ::stride].astype("<f4").tobytes()).decode()


def spots(grid: Grid, x: ArrayLike, y: ArrayLike) -> Any:
    row, col = grid.row_col(x, y)
    return np.stack([col + 0.5, row + 0.5], axis=-1).round(3).tolist()


def node_documents(outcome: Outcome, step_seconds: float, wanted: str = "") -> list[Document]:
    """Of those whose name, kind or state holds the `wanted` text."""
    grid, now = outcome.estimate.grid, opening_of(outcome.step + 1, step_seconds)
    ways = {each.node: each.waypoints for each in outcome.targets if each.waypoints}
    states = {node.name: outcome.state_of(node) for node in outcome.nodes}
    found = (
        n for n in outcome.nodes if wanted.lower() in f"{n.name} {n.kind} {states[n.name]}".lower()
    )
    listed = sorted(found, key=lambda n: (n.kind != "robot", states[n.name] == "active", n.name))
    return [
        {
            "name": node.name,
            "kind": node.kind,
            "state": states[node.name],
            "at": None if node.x is None or node.y is None else spots(grid, node.x, node.y),
            "way": spots(grid, *np.transpose(ways[node.name])) if node.name in ways else [],
            "seen": max(now - node.heard, 0),
            "battery": node.battery,
            "fault": outcome.concerns.get(node.name, ("", 0))[0],
            "offset": outcome.concerns.get(node.name, ("", 0))[1],
        }
        for node in listed[:MOST_NODES]
    ]


def scene_document(outcome: Outcome, step_seconds: float) -> Document:
    import shapely

    grid, coverage = outcome.estimate.grid, outcome.coverage.coverage
    now = opening_of(outcome.step + 1, step_seconds)
    west, south, east, north = coverage.partition.boxes(coverage.holes[:_MOST_HOLES]).T
    outlines = shapely.simplify(outcome.no_go, min(grid.dx, grid.dy) / 100) if outcome.no_go else []
    watched = watch_documents(outcome)
    return {
        "nodes": node_documents(outcome, step_seconds),
        "node_count": len(outcome.nodes),
        "troubled": sum(outcome.state_of(node) in _TROUBLED for node in outcome.nodes),
        "holes": [
            a + b for a, b in zip(spots(grid, west, north), spots(grid, east, south), strict=True)
        ],
        "cells": coverage.cells,
        "empty_cells": coverage.empty_cells,
        "no_go": [
            [spots(grid, *np.transpose(ring.coords)) for ring in (part.exterior, *part.interiors)]
            for outline in outlines
            for part in shapely.get_parts(outline)
        ],
        "zones": [  # one for each polygon of no_go
            {"name": name, "is_configured": index < outcome.lasting_zones}
            for index, (name, outline) in enumerate(zip(outcome.zone_names, outlines, strict=False))
            for _ in shapely.get_parts(outline)
        ],
        "watch": [
            {"name": point.name, "at": spots(grid, *point.on(grid)), **watched[point.name]}
            for point, _ in outcome.watched
            if point.name in watched
        ],
        "events": [
            {
                **event_document(event, grid, step_seconds),
                "at": spots(grid, *grid.centres(grid.pixel_of_site[event.site])),
                "age": now - opening_of(event.since, step_seconds),
            }
            for event in outcome.events
        ],
        "alarm": outcome.exceedance
        and {
            "now": outcome.exceedance.alarm,
            "forecast": outcome.exceedance.warning,
            "unconfirmed": outcome.exceedance.unconfirmed,
        },
    }
