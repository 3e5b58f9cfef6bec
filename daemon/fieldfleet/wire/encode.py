"""A step's outcome as the JSON that the daemon publishes."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic_core import to_json

from fieldfleet.arrays import Floats
from fieldfleet.coverage.analysis import Coverage
from fieldfleet.coverage.monitor import LiveCoverage
from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.events import Target
from fieldfleet.engine.links import Link
from fieldfleet.engine.threshold import Exceedance
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import start_of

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
        "waypoints": places(grid, *np.reshape(target.waypoints, (-1, 2)).T),
        "first": target.first,
        "stops": target.stops,
        "state": target.state,
    }


def coverage_figures(coverage: Coverage) -> Document:
    delta, basis = coverage.partition.delta, coverage.basis
    figures: Document = {
        "dense": coverage.dense,
        "delta": delta,
        "cells": coverage.cells,
        "empty_cells": coverage.empty_cells,
        "smallest_delta": coverage.smallest_delta,
    }
    if basis is not None and coverage.conditioning is not None:
        figures |= {
            "basis": basis.name,
            "delta_star": basis.delta_star,
            "condition_bound": basis.condition_bound(delta),
            "condition": coverage.conditioning.plain,
            "weighted_condition": coverage.conditioning.weighted,
        }
    return figures


def coverage_document(live: LiveCoverage, step: int) -> Document:
    coverage, partition = live.coverage, live.coverage.partition
    order = np.argsort(-coverage.ages[coverage.holes], kind="stable")
    listed = coverage.holes[order[:MAX_LISTED_HOLES]]
    centres = places(partition.area, *partition.centres(listed))
    return {
        "step": step,
        **coverage_figures(coverage),
        "window": coverage.window,
        "alert": live.alert,
        "holes": [
            {"cell": cell, **centre, "age": float(coverage.ages[cell])}
            for cell, centre in zip(listed.tolist(), centres, strict=True)
        ],
    }


def wanted_document(live: LiveCoverage, step: int) -> Document:
    """The cells that want a sample, as [first, count] runs."""
    cells = live.wanted
    starts = np.flatnonzero(np.diff(cells, prepend=-2) > 1)
    runs = np.column_stack([cells[starts], np.diff(starts, append=len(cells))])
    return {"step": step, **grid_document(live.coverage.partition.cells), "runs": runs.tolist()}


def reconstruction_document(live: LiveCoverage, step: int, max_pixels: float) -> Document | None:
    fit, grid = live.reconstruction, live.domain.area
    if fit is None:
        return None
    document = {"step": step, "basis": fit.basis.name, "condition": fit.condition}
    if fit.coefficients is None:
        return document | {"supported": False, "problem": fit.problem}
    document |= {"supported": True, "coefficients": fit.coefficients.tolist()}
    if grid.size <= max_pixels:
        mean = fit.at(live.domain.points(*grid.centres(grid.pixel_of_site)))
        document |= {**grid_document(grid), "mean": grid.image(mean).ravel().tolist()}
    return document


def watch_documents(outcome: Outcome) -> dict[str, Document]:
    """Empty until there is an estimate."""
    estimate, over, documents = outcome.estimate, outcome.exceedance, dict[str, Document]()
    if not outcome.informed:
        return documents
    for point, site in outcome.watched:
        documents[point.name] = {
            "step": outcome.step,
            "mean": float(estimate.mean[site]),
            "std": float(estimate.std[site]),
            "max_std": point.max_std,
            "ok": bool(estimate.std[site] <= (point.max_std or np.inf) * (1 + 1e-9)),
        }
        if over is not None:
            documents[point.name] |= {
                "probability": float(over.now[site]),
                "forecast_probability": float(over.forecast[site]),
                "alarm": over.watched[point.name],
            }
    return documents


def alarm_document(over: Exceedance, grid: Grid, step: int) -> Document:
    worst = int(grid.pixel_of_site[over.likeliest])
    return {
        "step": step,
        "limit": over.limit,
        "alarm": over.alarm,
        "unconfirmed": over.unconfirmed,
        "forecast_alarm": over.warning,
        "probability": float(over.now.max()),
        "forecast_probability": float(over.forecast.max()),
        "likeliest": {"pixel": worst, **places(grid, *grid.centres(worst))[0]},
        "watch": over.watched,
    }


def exceedance_document(over: Exceedance, grid: Grid, step: int) -> Document:
    now, forecast = (
        grid.image(each).round(4).ravel().tolist() for each in (over.now, over.forecast)
    )
    about = {"step": step, "limit": over.limit, "ahead": over.ahead}
    return {**about, **grid_document(grid), "now": now, "forecast": forecast}


def stated_value(quantity: str, value: float | str, variance: float | None = None) -> Document:
    """The part of a reading's message that says what was read."""
    if quantity:
        variances = {} if variance is None else {"variances": {quantity: variance}}
        return {"values": {quantity: value}, **variances}
    return {"value": value} if variance is None else {"value": value, "variance": variance}


def summary_document(outcome: Outcome, step_seconds: float) -> Document:
    """That of the first quantity also holds those of all that have names."""
    named = {each.quantity: _summary(each, step_seconds) for each in outcome.each if each.quantity}
    return _summary(outcome, step_seconds) | ({"quantities": named} if named else {})


def link_document(link: Link) -> Document:
    return {key: getattr(link, key) for key in ("guide", "error", "error_alone", "pairs")}


def _summary(outcome: Outcome, step_seconds: float) -> Document:
    estimate = outcome.published
    return {
        "step": outcome.step,
        "time": start_of(outcome.step, step_seconds),
        "readings": outcome.readings,
        "mean": float(estimate.mean.mean()),
        "mse": estimate.mse,
        "claimed_rmse": float(np.sqrt(estimate.mse / len(estimate.std))),
        "nodes": dict(Counter(node.kind for node in outcome.nodes if node.online)),
        "dense": outcome.coverage.coverage.dense,
        "provisional": outcome.provisional,
        "error_bar_factor": outcome.widening,
        "faults": {node: fault for node, (fault, _) in outcome.concerns.items() if fault},
        "suspects": outcome.suspects,
        "events": len(outcome.events),
        "offsets": {node: offset for node, (_, offset) in outcome.concerns.items() if offset},
        "targets": len(outcome.targets),
        "plan": asdict(outcome.certificate) if outcome.certificate else None,
        **({"link": link_document(outcome.link)} if outcome.link else {}),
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
        **(
            dict(zip(("low90", "high90"), map(pixels, estimate.interval()), strict=True))
            if estimate.transform or np.isfinite(estimate.ceiling)
            else {}
        ),
    }
