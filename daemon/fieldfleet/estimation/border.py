"""Drift on a grid with an open border.

The drift kernel of a site near the border reaches pixels outside the area. Their values are not
part of the belief, so they are kriged from a rim of sites inside, and the kriging error joins the
process noise. New weather therefore arrives as uncertain as the prior, less what the rim says of
it. With S the kernel's part inside, O its part outside and E the kriging weights,

    H = S + O·E
    Q = Γ − [S O]·Γ·[S O]ᵀ + O·(Γ_outside − E·Γ_rim·Eᵀ)·Oᵀ

Both terms of Q are covariances for a stationary Γ and uniform wind. Γ − SΓSᵀ alone is not one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.operators import Explicit, Operator, Scaling, Separable, WithInflow
from fieldfleet.model.dynamics import Taps
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.kernels import Kernel

_RIM_DEPTH = 3  # pixels; sites further in add almost nothing to a rim that screens them
_WHOLE_RIM_BELOW = 500  # sites; so few are cheap to use in full, which is exact
_RIM_NUGGET = 1e-8  # share of the variance; keeps smooth kernels from extrapolating wildly
_BLAS_ADVANTAGE = 25  # dense over sparse products, per multiplication


@dataclass(frozen=True, eq=False)
class Stencil:
    """A drift kernel, split at the border."""

    matrix: Any  # S, sparse
    cheapest: Callable[[], Operator]
    receivers: Ints  # the sites that draw on the outside
    outside: Any  # O: sparse (receivers, outside pixels)
    outside_rows_cols: tuple[Ints, Ints]

    @cached_property
    def inside(self) -> Operator:
        """S, in the form that is quickest on a dense covariance."""
        return self.cheapest()


def split_at_border(grid: Grid, persistence: float, down: Taps, across: Taps) -> Stencil:
    row, col = grid.site_rows_cols
    from_row = (row + down.first)[:, None, None] + np.arange(down.weights.shape[1])[:, None]
    from_col = (col + across.first)[:, None, None] + np.arange(across.weights.shape[1])
    weight = persistence * down.weights[:, :, None] * across.weights[:, None, :]
    spread = np.broadcast_arrays(np.arange(grid.sites)[:, None, None], from_row, from_col, weight)
    site, from_row, from_col, weight = (each[spread[3] > 0] for each in spread)
    source = grid.site_at_index(from_row, from_col)
    out = source == OUTSIDE
    matrix = sparse.csr_array((weight[~out], (site[~out], source[~out])), (grid.sites,) * 2)
    receivers, receiver = np.unique(site[out], return_inverse=True)
    pixels, pixel = np.unique([from_row[out], from_col[out]], axis=1, return_inverse=True)
    outside = sparse.csr_array(
        (weight[out], (receiver, pixel.ravel())), (len(receivers), pixels.shape[1])
    )
    cheapest = partial(_cheapest, grid, persistence, down, across, matrix)
    return Stencil(matrix, cheapest, receivers, outside, (pixels[0], pixels[1]))


def _cheapest(grid: Grid, persistence: float, down: Taps, across: Taps, matrix: Any) -> Operator:
    if all(taps.weights.shape[1] == 1 and not taps.first.any() for taps in (down, across)):
        return Scaling(persistence)
    separable_cost = grid.size * (grid.rows + grid.cols) / _BLAS_ADVANTAGE
    if len(down.first) == 1 and separable_cost < 2 * matrix.nnz:
        return Separable(grid, persistence * _band(down, grid.rows), _band(across, grid.cols))
    return Explicit(matrix.toarray() if grid.sites**2 / _BLAS_ADVANTAGE < matrix.nnz else matrix)


def _band(taps: Taps, length: int) -> Floats:
    band = np.zeros((length, length))
    for tap, weight in enumerate(taps.weights[0]):
        band += weight * np.eye(length, k=int(taps.first[0]) + tap)
    return band


def open_border(grid: Grid, kernel: Kernel, stencil: Stencil, noise: Floats) -> Operator:
    """H. `noise` holds Γ − SΓSᵀ, and becomes Q in place."""
    receivers = stencil.receivers
    if not len(receivers):
        return stencil.inside
    rim = _rim(grid, stencil)
    beyond = grid.points(*stencil.outside_rows_cols)
    arriving = stencil.outside @ kernel.between(beyond, grid.site_points)
    within_rim = kernel.between(grid.site_points[rim], grid.site_points[rim])
    nugget = _RIM_NUGGET * (kernel.variance or 1) * np.eye(len(rim))
    weights = np.linalg.solve(within_rim + nugget, arriving[:, rim].T).T
    shared = stencil.inside.right(arriving)
    noise[receivers] -= shared
    noise[:, receivers] -= shared.T
    noise[np.ix_(receivers, receivers)] -= weights @ within_rim @ weights.T
    return WithInflow(stencil.inside, receivers, rim, np.ascontiguousarray(weights))


def _rim(grid: Grid, stencil: Stencil) -> Ints:
    if grid.sites < _WHOLE_RIM_BELOW:
        return np.arange(grid.sites)
    outside = KDTree(np.column_stack(stencil.outside_rows_cols))
    depth = outside.query(np.column_stack(grid.site_rows_cols))[0]
    return np.flatnonzero(depth < depth.min() + _RIM_DEPTH - 0.5)
