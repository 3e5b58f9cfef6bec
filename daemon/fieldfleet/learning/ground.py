"""The area that a model is fitted on, with what the user knows of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.covariance import Covariance, SubsetCovariance
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.distance import Distance, covariance_on, goes_round_land
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.unfolding import unfolded_points

_MOST_UNCOVERED = 0.5


@dataclass(frozen=True, eq=False)
class Ground:
    grid: Grid
    distance: Distance = "straight"
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    @property
    def has_shores(self) -> bool:
        return goes_round_land(self.grid, self.distance)

    @cached_property
    def metres(self) -> Floats:
        """(sites, dims) true east and north of the centre; with shores, the water laid out flat."""
        grid = self.grid
        if self.has_shores:
            return unfolded_points(grid)
        centred = grid.site_points - grid.projection.points(*grid.centre)
        return np.asarray(centred @ grid.projection.east_north(*grid.centre).T)

    def covariance(self, kernel: Kernel) -> Covariance:
        return covariance_on(kernel, self.grid, self.distance)

    def uncovered(self, times: Floats) -> dict[str, float]:
        """The share of these times for which each forecast has no frame, if it lacks any."""
        shares = {
            name: 1 - float(each.covers(times).mean()) for name, each in self.covariates.items()
        }
        return {name: share for name, share in shares.items() if share > 0}

    def require_covariates_for(self, times: Floats) -> None:
        for name, share in self.uncovered(times).items() if len(times) else ():
            if share > _MOST_UNCOVERED:
                raise InputError(
                    f"the covariate '{name}' has no frames for {share:.0%} of the readings, so its "
                    "effect cannot be learned; give a file that covers their dates"
                )

    def on_sites(self, sites: Ints) -> "Ground":
        """With only these sites, which rise. It makes work on a few stations quick on any grid."""
        mask = np.zeros(self.grid.size, bool)
        mask[self.grid.pixel_of_site[sites]] = True
        covariates = {name: each.on_sites(sites) for name, each in self.covariates.items()}
        return _Part(self.grid.masked(mask), self.distance, covariates, whole=self, sites=sites)

    def thinned(self, grid: Grid, sites: Ints) -> "Ground":
        """On a coarser grid, whose sites stand for these."""
        covariates = {name: each.on_sites(sites) for name, each in self.covariates.items()}
        return replace(self, grid=grid, covariates=covariates)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part(Ground):
    whole: Ground
    sites: Ints

    @property
    def has_shores(self) -> bool:
        return self.whole.has_shores

    @cached_property
    def metres(self) -> Floats:
        return self.whole.metres[self.sites]

    def covariance(self, kernel: Kernel) -> Covariance:
        if self.has_shores:
            return SubsetCovariance(self.whole.covariance(kernel), self.sites)
        return covariance_on(kernel, self.grid, "straight")
