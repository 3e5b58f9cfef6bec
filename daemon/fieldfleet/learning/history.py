"""A field that was recorded on a grid."""

from dataclasses import dataclass, replace

from fieldfleet.arrays import Floats
from fieldfleet.model.grid import Grid


@dataclass(frozen=True, eq=False)
class History:
    grid: Grid
    frames: Floats  # (steps, sites); NaN where nothing was recorded
    first_step: int
    step_seconds: float

    def part(self, start: int, stop: int | None = None) -> "History":
        return replace(self, frames=self.frames[start:stop], first_step=self.first_step + start)
