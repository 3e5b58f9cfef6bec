"""What matters where, and where robots may go."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.planning.roads import Roads, touched_by


@dataclass(frozen=True, eq=False)
class Terrain:
    importance: Floats  # (sites,) weight of each site's error variance
    allowed: Bools  # (sites,) may be a target
    passable: Bools  # (pixels,) may be travelled through, apart from no-go zones
    no_go: tuple[Any, ...] = ()  # shapely polygons
    in_pixels: bool = False  # speeds and distances count rows and columns, not metres
    snapshots: Floats | None = None  # (count, sites) past fields, for a POD basis

    @classmethod
    def plain(cls, grid: Grid) -> Self:
        return cls(
            np.ones(grid.sites), np.ones(grid.sites, bool), grid.site_of_pixel[:-1] != OUTSIDE
        )

    def roads(self, grid: Grid, more_zones: Iterable[Any] = ()) -> Roads:
        closed = touched_by(grid, [*self.no_go, *more_zones])
        return Roads(grid, self.passable & ~closed, self.in_pixels)
