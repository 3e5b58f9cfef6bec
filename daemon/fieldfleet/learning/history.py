"""A field that was recorded on a grid."""

from dataclasses import dataclass, replace

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.grid import Grid, least_in_each


@dataclass(frozen=True, eq=False)
class History:
    grid: Grid
    frames: Floats  # (steps, sites); NaN where nothing was recorded
    first_step: int
    step_seconds: float

    def part(self, start: int, stop: int | None = None) -> "History":
        return replace(self, frames=self.frames[start:stop], first_step=self.first_step + start)

    def thinned(self, factor: int) -> "History":
        """One pixel of every `factor` × `factor`. They are not averaged, so as to stay as rough."""
        coarse, kept = thinned_grid(self.grid, factor)
        return replace(self, grid=coarse, frames=self.frames[:, kept])


def thinned_grid(grid: Grid, factor: int) -> tuple[Grid, Ints]:
    """The coarser grid, and the site that stands for each of its own."""
    coarse, (row, col) = grid.coarsened(factor), grid.site_rows_cols
    off_centre = (row % factor - factor // 2) ** 2.0 + (col % factor - factor // 2) ** 2.0
    return coarse, least_in_each(coarse.site_at_index(row // factor, col // factor), off_centre)
