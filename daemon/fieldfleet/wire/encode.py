"""A step's outcome as the JSON that the daemon publishes."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic_core import to_json

from fieldfleet.arrays import Floats
from fieldfleet.coverage.monitor import Coverage
from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimator import Estimate
from fieldfleet.engine.events import Target
from fieldfleet.model.grid import Grid

Document = dict[str, Any]

MAX_LISTED_HOLES = 1000  # keeps the retained message small; `empty_cells` has the full count


def dumps(document: object) -> bytes:
    """NaN and infinity, which JSON lacks, become null."""
    return to_json(document, inf_nan_mode="null")


def places(grid: Grid, x: ArrayLike, y: ArrayLike) -> list[Document]:
    """x and y, and on Earth lat and lon, for each position."""
    columns = {"x": np.atleast_1d(x), "y": np.atleast_1d(y)}
    if grid.projection.on_earth and len(columns["x"]):
        columns["lon"], columns["lat"] = grid.projection.to_lonlat(columns["x"], columns["y"])
        if grid.projection.name == "EPSG:4326":
            columns["x"] = columns["lon"]
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def target_document(target: Target, grid: Grid) -> Document:
    return {
        "step": target.step,
        "pixel": target.pixel,
        **places(grid, target.x, target.y)[0],
        "expires": target.expires,
        "hold": target.hold,
    }


def coverage_document(coverage: Coverage, step: int) -> Document:
    partition = coverage.partition
    order = np.argsort(-coverage.ages[coverage.holes], kind="stable")
    listed = coverage.holes[order[:MAX_LISTED_HOLES]]
    centres = places(partition.area, *partition.centres(listed))
    return {
        "step": step,
        "dense": coverage.dense,
        "delta": partition.delta,
        "window": coverage.window,
        "cells": int(partition.wanted.sum()),
        "empty_cells": len(coverage.holes),
        "holes": [
            {"cell": cell, **centre, "age": float(coverage.ages[cell])}
            for cell, centre in zip(listed.tolist(), centres, strict=True)
        ],
    }


def summary_document(outcome: Outcome, step_seconds: float) -> Document:
    estimate = outcome.estimate
    return {
        "step": outcome.step,
        "time": outcome.step * step_seconds,
        "readings": outcome.readings,
        "mean": float(estimate.mean.mean()),
        "mse": estimate.mse,
        "claimed_rmse": float(np.sqrt(estimate.mse / len(estimate.std))),
        "nodes": dict(Counter(node.kind for node in outcome.nodes if node.online)),
        "dense": outcome.coverage.dense,
        "targets": len(outcome.targets),
        "plan": asdict(outcome.certificate) if outcome.certificate else None,
    }


def grid_document(grid: Grid) -> Document:
    return {
        "crs": grid.projection.name,
        "bounds": grid.bounds,
        "rows": grid.rows,
        "cols": grid.cols,
    }


def map_document(estimate: Estimate) -> Document:
    def pixels(values: Floats) -> list[float]:
        return list(estimate.grid.image(values).ravel().tolist())

    return {
        "step": estimate.step,
        **grid_document(estimate.grid),
        "mean": pixels(estimate.mean),
        "std": pixels(estimate.std),
    }
