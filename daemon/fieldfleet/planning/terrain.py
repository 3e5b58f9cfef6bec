"""What matters where, and where robots may go."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.model.grid import Grid


@dataclass(frozen=True, eq=False)
class Terrain:
    importance: Floats  # (sites,) weight of each site's error variance
    allowed: Bools  # (sites,) may be a target
    snapshots: Floats | None = None  # (count, sites) past fields, for a POD basis

    @classmethod
    def plain(cls, grid: Grid) -> Self:
        return cls(np.ones(grid.sites), np.ones(grid.sites, bool))
