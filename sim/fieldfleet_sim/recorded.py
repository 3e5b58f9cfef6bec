"""A recorded field as the truth."""

from itertools import cycle

import numpy as np

from fieldfleet.arrays import Ints
from fieldfleet.errors import InputError
from fieldfleet.learning.history import History
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.service.logs import log
from fieldfleet_sim.truth import Truth


def recorded(history: History, grid: Grid) -> Truth:
    """One frame a step, round and round. NaN where the record does not reach."""
    source = _source_sites(history.grid, grid)
    if (source == OUTSIDE).all():
        raise InputError("the recorded field does not overlap the area; set area.grid to its file")
    return (np.where(source == OUTSIDE, np.nan, frame[source]) for frame in cycle(history.frames))


def _source_sites(source: Grid, grid: Grid) -> Ints:
    x, y = grid.centres(grid.pixel_of_site)
    if grid.projection.on_earth:
        if source.projection.on_earth:
            return source.site_at(*source.projection.convert(grid.projection, x, y))
        return source.site_at(x, y)
    unit = 1.0 if source.projection.in_degrees else source.projection.nominal_metres
    direct = source.pixel_at(x / unit, y / unit)
    if (direct != OUTSIDE).all():
        return source.site_of_pixel[direct]
    log.info("the area is local and lies elsewhere, so the recorded field is stretched over it")
    row, col = grid.site_rows_cols
    return source.site_at_index(
        ((row + 0.5) * source.rows / grid.rows).astype(int),
        ((col + 0.5) * source.cols / grid.cols).astype(int),
    )
