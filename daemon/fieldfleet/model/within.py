"""Correlation that goes round whatever is masked out of the grid.

A kernel of shortest ways is not positive semidefinite. Here the kernel is written as a sum of
Gaussians, and each of those as white noise that is smoothed by way of the water. The covariance is
then variance · (W Wᵀ + a white part), for a sparse W whose rows are known one by one. So it is
positive semidefinite, its diagonal is exact, and any entry costs one short product.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.bumps import CELL, CELL_IF_SMOOTH, bumps
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.mixtures import gaussian_mixture
from fieldfleet.model.unfolding import unfolded_points
from fieldfleet.model.waterways import Waterways, centre_pixel_axes

__all__ = ["WithinCovariance", "unfolded_points"]

_SMOOTH_ABOVE = 2.0  # a Matérn's smoothness
_ROWS_AT_ONCE = 128  # are made dense
_PAIRS_AT_ONCE = 20_000
_KEPT_WEIGHTS = 4  # enough for a model's layers; each takes some 2 kB a site


@dataclass(frozen=True, eq=False)
class WithinCovariance:
    kernel: Kernel
    grid: Grid

    def __reduce__(self) -> tuple[type, tuple[Kernel, Grid]]:
        """Without the weights, which are large and follow from the fields."""
        return type(self), (self.kernel, self.grid)

    @cached_property
    def _weights(self) -> Any:
        return _correlation_weights(replace(self.kernel, variance=1.0), self.grid)

    def block(self, rows: Ints, cols: Ints) -> Floats:
        if len(rows) > len(cols):
            return np.ascontiguousarray(self.block(cols, rows).T)
        block, of_cols = np.empty((len(rows), len(cols))), self._weights[cols]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = np.s_[start : start + _ROWS_AT_ONCE]
            of_rows = self._weights[rows[part]]
            knots = np.unique(of_rows.indices)
            block[part] = (of_cols[:, knots] @ of_rows[:, knots].T.toarray(order="C")).T
            block[part][rows[part, None] == cols] = 1
        block *= self.kernel.variance
        return block

    def pairs(self, first: Ints, second: Ints) -> Floats:
        correlation = np.empty(len(first))
        for start in range(0, len(first), _PAIRS_AT_ONCE):
            part = np.s_[start : start + _PAIRS_AT_ONCE]
            products = self._weights[first[part]].multiply(self._weights[second[part]])
            correlation[part] = products.sum(axis=1)
        correlation[first == second] = 1
        return self.kernel.variance * correlation

    def diagonal(self) -> Floats:
        return np.full(self.grid.sites, float(self.kernel.variance))


@lru_cache(maxsize=_KEPT_WEIGHTS)
def _correlation_weights(kernel: Kernel, grid: Grid) -> Any:
    """W, as a sparse (sites, knots) matrix. Covariances that differ only in variance share it."""
    from scipy import sparse

    straight = KernelCovariance(kernel, grid)
    ways = Waterways(grid, straight.points, straight.stretched(centre_pixel_axes(grid)))
    if kernel.family == "uniform":
        return sparse.csr_array((np.ones(grid.sites), (np.arange(grid.sites), ways.lake)))
    smooth_matern = kernel.family == "matern" and kernel.smoothness > _SMOOTH_ABOVE
    cell = CELL_IF_SMOOTH if smooth_matern or kernel.family == "squared_exponential" else CELL
    parts = [
        math.sqrt(share) * bumps(ways, scale, cell, straight.stretched)
        for scale, share in gaussian_mixture(kernel, float(ways.move_lengths.min()))
    ]
    if not parts:
        return sparse.csr_array((grid.sites, 1))
    return sparse.hstack(parts, format="csr")
