"""The area cut into squares of side δ."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.grid import OUTSIDE, Grid

MAX_CELLS = 10_000_000  # each has a time in memory, and each step looks at them all


@dataclass(frozen=True, eq=False)
class Partition:
    """Cells count row by row from the north-west corner. The last row and column may be cut."""

    area: Grid
    delta: float  # metres

    def __post_init__(self) -> None:
        if not 0 < self.delta < math.inf:
            raise InputError(f"delta must be a positive length, not {self.delta:g}")
        width, height = self.area.extent
        if max(width / self.delta, 1) * max(height / self.delta, 1) > MAX_CELLS:
            raise InputError(
                f"delta = {self.delta:g} m makes more than {MAX_CELLS:,} cells; choose a larger one"
            )

    @cached_property
    def cells(self) -> Grid:
        area = self.area
        dx, dy = (self.delta / scale for scale in area.projection.layout_scale(*area.centre))
        cols = max(1, math.ceil(area.cols * area.dx / dx - 1e-6))
        rows = max(1, math.ceil(area.rows * area.dy / dy - 1e-6))
        return Grid(area.west, area.north, dx, dy, rows, cols, area.projection)

    @cached_property
    def wanted(self) -> Bools:
        """(cells,) true for those that hold some of the area."""
        area, cells = self.area, self.cells
        if area.mask is None:
            return np.ones(cells.size, bool)
        wanted = area.site_at(*self.centres(np.arange(cells.size))) != OUTSIDE
        wanted[cells.pixel_at(*area.centres(area.pixel_of_site))] = True
        return np.asarray(wanted)

    def cell_at(self, x: ArrayLike, y: ArrayLike) -> Ints:
        return np.where(self.area.site_at(x, y) == OUTSIDE, OUTSIDE, self.cells.pixel_at(x, y))

    def empty(self, x: ArrayLike, y: ArrayLike) -> Ints:
        """The cells that hold none of the positions."""
        missing = np.append(self.wanted, False)  # the extra entry takes OUTSIDE
        missing[self.cell_at(x, y)] = False
        return np.flatnonzero(missing)

    def boxes(self, cells: Ints) -> Floats:
        """(n, 4) west, south, east and north, within the area's bounds."""
        grid, (_, south, east, _) = self.cells, self.area.bounds
        left, top = grid.coordinates(cells // grid.cols - 0.5, cells % grid.cols - 0.5)
        return np.column_stack(
            [left, np.maximum(top - grid.dy, south), np.minimum(left + grid.dx, east), top]
        )

    def centres(self, cells: Ints) -> tuple[Floats, Floats]:
        west, south, east, north = self.boxes(cells).T
        return (west + east) / 2, (south + north) / 2
