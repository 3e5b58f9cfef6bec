"""What matters where, and where robots may go."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.waters import Waters, outline_of

_CLEARANCE, _CLEARANCE_IN_PIXELS = 2.0, 0.02  # the lesser of the two, if none is set


@dataclass(frozen=True, eq=False)
class Terrain:
    importance: Floats  # (sites,) weight of each site's error variance
    allowed: Bools  # (sites,) may be a target
    passable: Bools  # (pixels,) may be travelled through, if there is no outline
    no_go: tuple[Any, ...] = ()  # shapely polygons
    in_pixels: bool = False  # speeds and distances count rows and columns, not metres
    snapshots: Floats | None = None  # (count, sites) past fields, for a POD basis
    outline: Any = None  # of the water
    clearance: float | None = None  # metres from land and zones
    no_go_names: tuple[str, ...] = ()

    @classmethod
    def plain(cls, grid: Grid) -> Self:
        passable = grid.site_of_pixel[:-1] != OUTSIDE
        return cls(np.ones(grid.sites), np.ones(grid.sites, bool), passable, outline=grid.outline)

    def roads(self, grid: Grid, more_zones: Iterable[Any] = ()) -> Roads:
        outline, clearance = self.outline, self.clearance
        if outline is None and not self.passable.all():
            outline = outline_of(grid, self.passable)
        if clearance is None:
            clearance = min(_CLEARANCE, _CLEARANCE_IN_PIXELS * min(grid.spacing))
        return Roads(Waters(grid, outline, [*self.no_go, *more_zones], clearance), self.in_pixels)
