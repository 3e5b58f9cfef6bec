"""Positions with no area of their own, as in the papers: on the unit interval, square or cube."""

from fieldfleet.coverage.analysis import Analysis
from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.model.grid import Grid

_PIXELS, _THIN = 100, 1e-9


def unit_area(dimensions: int) -> Grid:
    if dimensions == 1:
        return Grid(0, _THIN, 1 / _PIXELS, 2 * _THIN, 1, _PIXELS)
    return Grid.from_bounds([0, 0, 1, 1], 1 / _PIXELS)


def in_cubes(settings: CoverageSettings) -> CoverageSettings:
    """The third side is time, cut into slices as thick as a cell is wide."""
    side = Analysis(unit_area(2), settings, 1.0).partition.delta
    return settings.model_copy(update={"delta": side, "slices": max(2, round(1 / side))})
