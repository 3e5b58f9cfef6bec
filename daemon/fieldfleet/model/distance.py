"""How far apart two places are: in a straight line, or within the area."""

from functools import lru_cache
from typing import Literal

from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.places import LinkedCovariance
from fieldfleet.model.within import WithinCovariance

Distance = Literal["straight", "within"]


def goes_round_land(grid: Grid, distance: Distance) -> bool:
    return distance == "within" and grid.mask is not None


def covariance_on(kernel: Kernel, grid: Grid, distance: Distance) -> Covariance:
    if goes_round_land(grid, distance) and kernel.family not in ("white", "uniform"):
        return _within(kernel, grid)
    return KernelCovariance(kernel, grid)


def distance_of(covariance: Covariance) -> Distance:
    base = covariance.base if isinstance(covariance, LinkedCovariance) else covariance
    return "within" if isinstance(base, WithinCovariance) else "straight"


@lru_cache(maxsize=8)
def _within(kernel: Kernel, grid: Grid) -> Covariance:
    """Kept, since a fit asks for the same one in each fold and it takes a while to set up."""
    return WithinCovariance(kernel, grid)
