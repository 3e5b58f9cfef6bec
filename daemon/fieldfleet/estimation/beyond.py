"""Kriging the pixels beyond the border of a large grid, one stretch of the border at a time.

The low-rank belief takes Q = Γ − HΓHᵀ on trust. That is a covariance only if the error of what is
kriged beyond the border is unrelated to every site inside. Kriging each pixel from a few sites of
its own breaks that: neighbours' errors differ, a smooth prior takes the difference for knowledge of
fine detail, and variances go negative. So all the pixels off a stretch share one large set of
sites: every one near it, and ever sparser ones out to the far side of the area.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.border import SMOOTHEST_SCREENING, points_beyond, smoothness
from fieldfleet.estimation.linalg import whitener
from fieldfleet.model.covariance import KernelCovariance

_STRETCH = 32  # pixels along the side of a square whose part of the border is one stretch
# By smoothness, how many of its spacings from the stretch a lattice is used to. With too few, what
# blows in can feed on itself and grow without bound.
_DEPTH_UP_TO = {0.5: 3, 1.5: 4, math.inf: 6}
_HALF_PIXEL = 0.5  # keeps whole numbers of pixels clear of the limits that they are compared with
_ALL_SITES_BELOW = 700  # so few are as cheap to use in full, which is exact
_KEPT_BYTES_A_SITE = 2000  # about what one low-rank belief takes
_NUGGET = 1e-6  # share of the variance; any less would magnify single precision's rounding
# Only the tiled belief's mean comes here with a smoother kernel than low-rank takes. Its seams are
# rougher than such a kernel expects, and must not be extrapolated.
_SMOOTH_NUGGET = 1e-2
_UNRELATED = 1e-9  # correlation
_NEGLIGIBLE = 1e-12  # smaller weights would make denormal products, which are slow


class Kriged(NamedTuple):
    targets: Ints
    sites: Ints
    weights: Floats  # (targets, sites)


class _Lattice(NamedTuple):
    reach: float  # how far from a stretch it is used
    sites: Ints
    tree: KDTree


class Beyond:
    def __init__(self, prior: KernelCovariance, dtype: type) -> None:
        self._prior, self._grid, self._dtype = prior, prior.grid, dtype
        own = smoothness(prior.kernel)
        self._depth = min(depth for limit, depth in _DEPTH_UP_TO.items() if own <= limit)
        self._nugget = _NUGGET if own <= SMOOTHEST_SCREENING else _SMOOTH_NUGGET
        self._sources: dict[int, Ints] = {}
        self._whiteners: dict[int, Floats] = {}

    def kriged(self, row: Ints, col: Ints) -> list[Kriged]:
        """Pixels outside the area, by their place in this list. Unrelated ones are left out."""
        kernel, inside = self._prior.kernel, self._prior.points
        points = points_beyond(self._prior, row, col)
        distance, nearest = self._edge_tree.query(points)
        related = np.flatnonzero(kernel.correlation(distance) > _UNRELATED)
        stretches, groups = self._stretch_of_edge[nearest[related]], []
        for stretch in np.unique(stretches).tolist():
            pixels = related[stretches == stretch]
            sites, whiten = self._factored(stretch)
            weights = kernel.correlation(cdist(points[pixels], inside[sites])) @ whiten.T @ whiten
            weights[np.abs(weights) < _NEGLIGIBLE] = 0
            groups.append(Kriged(pixels, sites, weights.astype(self._dtype)))
        return groups

    def _factored(self, stretch: int) -> tuple[Ints, Floats]:
        """The sites that serve a stretch, and the whitener of their correlation."""
        asked_before = stretch in self._sources
        if not asked_before:
            self._sources[stretch] = self._sites_for(stretch)
        sites = self._sources[stretch]
        if stretch in self._whiteners:
            return sites, self._whiteners[stretch]
        points = self._prior.points[sites]
        among = squareform(self._prior.kernel.correlation(pdist(points)))
        np.fill_diagonal(among, 1 + self._nugget)
        whiten = whitener(among)
        # A steady wind asks only once, so only a changing one is worth the memory.
        held = sum(each.nbytes for each in list(self._whiteners.values()))
        if asked_before and held + whiten.nbytes <= _KEPT_BYTES_A_SITE * self._grid.sites:
            self._whiteners[stretch] = whiten
        return sites, whiten

    @cached_property
    def _edge(self) -> Ints:
        """The sites that have a neighbour outside the area."""
        grid = self._grid
        inside = np.pad(np.ones(grid.shape, bool) if grid.mask is None else grid.mask, 1)
        enclosed = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
        return np.flatnonzero(~enclosed[grid.site_rows_cols])

    @cached_property
    def _edge_tree(self) -> KDTree:
        return KDTree(self._prior.points[self._edge])

    @cached_property
    def _stretch_of_edge(self) -> Ints:
        if self._grid.sites < _ALL_SITES_BELOW:
            return np.zeros(len(self._edge), np.int64)
        row, col = (index[self._edge] // _STRETCH for index in self._grid.site_rows_cols)
        return np.asarray(row * self._grid.cols + col)

    @cached_property
    def _flat(self) -> Floats:
        """(sites, 2) places on a plane as the kernel sees them, in a pixel's shorter sides."""
        grid = self._grid
        east_north = grid.projection.east_north(*grid.centre)
        steps = self._prior.stretched(grid.centre_axes.T @ east_north)
        plane = np.linalg.cholesky(steps @ steps.T) / np.linalg.norm(steps, axis=1).min()
        return np.asarray(np.column_stack(grid.site_rows_cols) @ plane)

    @cached_property
    def _lattices(self) -> list[_Lattice]:
        """Each has a site in every square of twice the last one's spacing."""
        spacing, sites, lattices = 1, np.arange(self._grid.sites), []
        width = np.linalg.norm(np.ptp(self._flat, axis=0))
        while True:
            tree = KDTree(self._flat[sites], balanced_tree=False)
            lattices.append(_Lattice(spacing * self._depth, sites, tree))
            if spacing * self._depth > width:
                return lattices
            spacing *= 2
            down, across = np.floor((self._flat[sites] + _HALF_PIXEL) / spacing).astype(int).T
            square = down * (np.ptp(across) + 1) + across
            sites = sites[np.sort(np.unique(square, return_index=True)[1])]

    def _sites_for(self, stretch: int) -> Ints:
        if self._grid.sites < _ALL_SITES_BELOW:
            return np.arange(self._grid.sites)
        edge, chosen = self._flat[self._edge[self._stretch_of_edge == stretch]], []
        for reach, sites, tree in self._lattices:
            near = tree.query_ball_point(edge, reach - _HALF_PIXEL)
            chosen.append(sites[np.concatenate(near).astype(int)])
        return np.unique(np.concatenate(chosen))
