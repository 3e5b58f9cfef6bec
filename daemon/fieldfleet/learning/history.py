"""A field that was recorded on a grid."""

from dataclasses import dataclass, replace

from fieldfleet.arrays import Floats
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
        coarse, (row, col) = self.grid.coarsened(factor), self.grid.site_rows_cols
        off_centre = (row % factor - factor // 2) ** 2.0 + (col % factor - factor // 2) ** 2.0
        kept = least_in_each(coarse.site_at_index(row // factor, col // factor), off_centre)
        return replace(self, grid=coarse, frames=self.frames[:, kept])
