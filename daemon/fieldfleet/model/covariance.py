"""Covariances between the sites of a grid, handed out a block at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel


class Covariance(Protocol):
    def block(self, rows: Ints, cols: Ints) -> Floats:
        """A new (rows, cols) array."""

    def pairs(self, first: Ints, second: Ints) -> Floats:
        """Of each site in `first` with the one at the same place in `second`."""

    def diagonal(self) -> Floats:
        """(sites,) variances."""


@dataclass(frozen=True, eq=False)
class KernelCovariance:
    kernel: Kernel
    grid: Grid

    def stretched(self, points: Floats) -> Floats:
        """True positions as the kernel sees them. Its bearing is true at the grid's centre."""
        return self.kernel.stretched(points, self.grid.projection.east_north(*self.grid.centre))

    @cached_property
    def points(self) -> Floats:
        """(sites, dims) `stretched` positions."""
        return self.stretched(self.grid.site_points)

    def by_offset(self, down: Ints, across: Ints) -> Floats:
        """(down, across) correlation over so many rows and columns, at the centre of the grid."""
        grid = self.grid
        if self.kernel.across is None:
            return self.kernel.correlation(grid.offset_distances(down, across))
        row, col = (grid.rows - 1) / 2, (grid.cols - 1) / 2
        ends = grid.points(row + np.array([-0.5, 0.5, 0, 0]), col + np.array([0, 0, -0.5, 0.5]))
        north, south, west, east = self.stretched(ends)
        offsets = down[:, None, None] * (south - north) + across[:, None] * (east - west)
        return self.kernel.correlation(np.linalg.norm(offsets, axis=-1))

    def block(self, rows: Ints, cols: Ints) -> Floats:
        return self.kernel.between(self.points[rows], self.points[cols])

    def pairs(self, first: Ints, second: Ints) -> Floats:
        points = self.points
        return self.kernel.variance * self.kernel.correlation(
            np.linalg.norm(points[first] - points[second], axis=1)
        )

    def diagonal(self) -> Floats:
        return np.full(self.grid.sites, float(self.kernel.variance))


@dataclass(frozen=True, eq=False)
class MatrixCovariance:
    matrix: Floats

    @classmethod
    def checked(cls, given: Floats, name: str, grid: Grid | None = None) -> "MatrixCovariance":
        """Refuses what is not a covariance. With a grid, it may cover its sites or its pixels."""
        matrix = np.asarray(given, float)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise InputError(f"{name}: a covariance is square, and this has shape {matrix.shape}")
        if grid is not None and len(matrix) == grid.size != grid.sites:
            matrix = matrix[np.ix_(grid.pixel_of_site, grid.pixel_of_site)]
        if grid is not None and len(matrix) != grid.sites:
            raise InputError(
                f"{name}: has {len(matrix)} rows, but the area has {grid.sites} pixels; "
                "give one row and column a pixel"
            )
        if not np.isfinite(matrix).all():
            row, col = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(f"{name}: entry [{row}, {col}] is not a finite number; replace it")
        # Wide enough for a matrix that was stored in single precision.
        tolerance = 1e-5 * np.abs(matrix).max() + 1e-300
        if np.abs(matrix - matrix.T).max() > tolerance:
            raise InputError(f"{name}: is not symmetric; save (C + C.T) / 2")
        matrix = (matrix + matrix.T) / 2
        try:
            np.linalg.cholesky(matrix + tolerance * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            raise InputError(
                f"{name}: has a negative eigenvalue, so it is no covariance; clip them at zero"
            ) from None
        return cls(matrix)

    def block(self, rows: Ints, cols: Ints) -> Floats:
        return np.asarray(self.matrix[np.ix_(rows, cols)])

    def pairs(self, first: Ints, second: Ints) -> Floats:
        return np.asarray(self.matrix[first, second])

    def diagonal(self) -> Floats:
        return np.array(self.matrix.diagonal())


@dataclass(frozen=True, eq=False)
class SampleCovariance:
    """(1 − s)·(XᵀX ∘ taper) + s·σσᵀ ∘ toward, for samples X with standard deviations σ.

    The taper removes chance correlations between far places. The shrinkage s adds the patterns
    that the samples happened not to show.
    """

    samples: Floats  # (count, sites)
    grid: Grid
    taper: Kernel
    toward: Kernel
    shrinkage: float

    @cached_property
    def _whole(self) -> MatrixCovariance:
        points, std = self.grid.site_points, np.sqrt(self.diagonal())
        matrix = self.samples.T @ self.samples
        for start in range(0, len(matrix), 256):
            part = np.s_[start : start + 256]
            matrix[part] *= (1 - self.shrinkage) * self.taper.between(points[part], points)
            matrix[part] += (
                self.shrinkage
                * np.outer(std[part], std)
                * self.toward.between(points[part], points)
            )
        return MatrixCovariance(matrix)

    def block(self, rows: Ints, cols: Ints) -> Floats:
        return self._whole.block(rows, cols)

    def pairs(self, first: Ints, second: Ints) -> Floats:
        return self._whole.pairs(first, second)

    @cached_property
    def _variance(self) -> Floats:
        return np.asarray((self.samples**2).sum(axis=0))

    def diagonal(self) -> Floats:
        return self._variance


@dataclass(frozen=True, eq=False)
class SubsetCovariance:
    """Another covariance, on some of its sites."""

    whole: Covariance
    sites: Ints

    @property
    def kernel(self) -> Kernel | None:
        return kernel_of(self.whole)

    def block(self, rows: Ints, cols: Ints) -> Floats:
        return self.whole.block(self.sites[rows], self.sites[cols])

    def pairs(self, first: Ints, second: Ints) -> Floats:
        return self.whole.pairs(self.sites[first], self.sites[second])

    def diagonal(self) -> Floats:
        return self.whole.diagonal()[self.sites]


def covariance_on_part(whole: Covariance, grid: Grid, sites: Ints) -> Covariance:
    """On a grid of only these sites."""
    if isinstance(whole, KernelCovariance):
        return KernelCovariance(whole.kernel, grid)
    return SubsetCovariance(whole, sites)


def kernel_of(covariance: Covariance | None) -> Kernel | None:
    """The kernel that it is built on, if there is one."""
    return getattr(covariance, "kernel", None)
