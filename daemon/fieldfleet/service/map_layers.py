"""What the page and the tiles can show of one quantity."""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.estimation.lasting import has_lasting_pattern
from fieldfleet.service.board import Board
from fieldfleet.wire.colours import Colours, opacity_of
from fieldfleet.wire.encode import Document


class Shown(NamedTuple):
    values: Floats  # by site; NaN where there is none
    opacity: Floats | float = 1.0


def colours_of(board: Board) -> dict[str, Colours]:
    """Of the layers that it has."""
    config, (low, high, std) = board.own, board.scale
    low = low if config.map.min is None else config.map.min
    high = high if config.map.max is None else config.map.max
    if high <= low:  # one end is fixed, and the field lies beyond it
        low, high = (high - std, high) if config.map.min is None else (low, low + std)
    field = Colours("viridis", low, high)
    found = {"mean": field, "std": Colours("magma", 0, std)}
    if config.threshold is not None:
        found["chance"] = Colours("cividis", 0, 1)
    if has_lasting_pattern(board.estimator.model):
        found["lasting"] = Colours.suiting("viridis", board.lasting())
    if board.outcome is not None:
        window = board.outcome.coverage.coverage.window
        found["coverage"] = Colours("Oranges", 0, window if np.isfinite(window) else 86400)
    if board.truth is not None:
        found["truth"] = field
    return found


def legends_of(board: Board) -> Document:
    return {
        name: {"low": each.low, "high": each.high, "stops": each.stops()}
        for name, each in colours_of(board).items()
    }


def shown_of(board: Board, estimate: Estimate, layer: str) -> Shown:
    grid, threshold = estimate.grid, board.own.threshold
    moment = board.moment_of(estimate)
    if layer == "coverage" and moment is not None and moment.coverage is not None:
        cells = moment.coverage.partition.cell_at(*grid.centres(grid.pixel_of_site))
        return Shown(moment.coverage.ages[cells])
    if layer == "truth" and moment is not None and moment.truth is not None:
        return Shown(moment.truth)
    if not estimate.is_blank:
        if layer == "mean":
            return Shown(estimate.mean, opacity_of(estimate))
        if layer == "std":
            return Shown(estimate.std)
        if layer == "chance" and threshold is not None:
            return Shown(estimate.chance_above(threshold.limit))
        if layer == "lasting":
            return Shown(board.lasting())
    return Shown(np.full(grid.sites, np.nan))
