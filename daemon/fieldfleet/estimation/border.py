"""Drift on a grid with an open border.

The drift kernel of a site near the border reaches pixels outside the area. Their values are not
part of the belief, so they are kriged from a rim of sites inside, and the kriging error joins the
process noise. New weather therefore arrives as uncertain as the prior, less what the rim says of
it. With S the kernel's part inside, O its part outside and E the kriging weights,

    H = S + O·E
    Q = Γ − [S O]·Γ·[S O]ᵀ + O·(Γ_outside − E·Γ_rim·Eᵀ)·Oᵀ

Both terms of Q are covariances for a stationary Γ and uniform wind. Γ − SΓSᵀ alone is not one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.operators import Explicit, Operator, Scaling, Separable, WithInflow
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Taps
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.kernels import Kernel

_RIM_DEPTH = 3  # pixels; sites further in add almost nothing to a rim that screens them
# Under a smoother kernel, a shallower rim makes the error bars too narrow. A deeper one magnifies
# the nugget, and makes those of a forecast wider than the prior.
_SMOOTH_RIM_DEPTH = 6
_WHOLE_RIM_BELOW = 500  # sites; so few are cheap to use in full, which is exact
_RIM_NUGGET = 1e-8  # share of the variance; keeps smooth kernels from extrapolating wildly
SMOOTHEST_SCREENING = 2.5
_OFF_THE_EARTH = 1e15  # metres; a place that the CRS cannot show is unrelated to the area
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


def split_at_border(
    grid: Grid, persistence: float, down: Taps, across: Taps, over_land: bool = True
) -> Stencil:
    """Unless `over_land`, a source with no straight way through the area counts as outside it."""
    row, col = grid.site_rows_cols
    from_row = (row + down.first)[:, None, None] + np.arange(down.weights.shape[1])[:, None]
    from_col = (col + across.first)[:, None, None] + np.arange(across.weights.shape[1])
    weight = persistence * down.weights[:, :, None] * across.weights[:, None, :]
    spread = np.broadcast_arrays(np.arange(grid.sites)[:, None, None], from_row, from_col, weight)
    site, from_row, from_col, weight = (each[spread[3] > 0] for each in spread)
    source = grid.site_at_index(from_row, from_col)
    out = source == OUTSIDE
    cut_off = np.zeros_like(out)
    if not over_land and grid.mask is not None:
        cut_off[~out] = crosses_land(grid, site[~out], source[~out])
        out |= cut_off
    matrix = sparse.csr_array((weight[~out], (site[~out], source[~out])), (grid.sites,) * 2)
    receivers, receiver = np.unique(site[out], return_inverse=True)
    pixels, pixel = np.unique([from_row[out], from_col[out]], axis=1, return_inverse=True)
    outside = sparse.csr_array(
        (weight[out], (receiver, pixel.ravel())), (len(receivers), pixels.shape[1])
    )
    cheapest = partial(_cheapest, grid, persistence, down, across, matrix)
    if cut_off.any():
        cheapest = partial(_explicit, matrix)
    return Stencil(matrix, cheapest, receivers, outside, (pixels[0], pixels[1]))


def _cheapest(grid: Grid, persistence: float, down: Taps, across: Taps, matrix: Any) -> Operator:
    if all(taps.weights.shape[1] == 1 and not taps.first.any() for taps in (down, across)):
        return Scaling(persistence)
    separable_cost = grid.size * (grid.rows + grid.cols) / _BLAS_ADVANTAGE
    if len(down.first) == 1 and separable_cost < 2 * matrix.nnz:
        return Separable(grid, persistence * _band(down, grid.rows), _band(across, grid.cols))
    return _explicit(matrix)


def _explicit(matrix: Any) -> Operator:
    full = matrix.shape[0] ** 2 / _BLAS_ADVANTAGE < matrix.nnz
    return Explicit(matrix.toarray() if full else matrix)


def crosses_land(grid: Grid, start: Ints, end: Ints) -> Bools:
    """Whether each straight way between two sites leaves the area, or slips between corners."""
    places = np.array(grid.site_rows_cols)
    origin, way = places[:, start], places[:, end] - places[:, start]
    length = np.abs(way).max(axis=0)
    crosses, last = np.zeros(len(start), bool), origin.copy()
    for moves in range(1, length.max(initial=0) + 1):
        going = np.flatnonzero(~crosses & (length >= moves))
        row, col = origin[:, going] + np.rint(way[:, going] * moves / length[going]).astype(int)
        last_row, last_col = last[:, going]
        by_side = np.maximum(grid.site_at_index(last_row, col), grid.site_at_index(row, last_col))
        crosses[going] = (grid.site_at_index(row, col) == OUTSIDE) | (by_side == OUTSIDE)
        last[:, going] = row, col
    return crosses


def _band(taps: Taps, length: int) -> Floats:
    band = np.zeros((length, length))
    for tap, weight in enumerate(taps.weights[0]):
        band += weight * np.eye(length, k=int(taps.first[0]) + tap)
    return band


def points_beyond(prior: KernelCovariance, row: ArrayLike, col: ArrayLike) -> Floats:
    """Places that may lie outside the area, as the kernel sees them."""
    with np.errstate(invalid="ignore"):
        points = prior.stretched(prior.grid.points(row, col))
    return np.where(np.isfinite(points), points, _OFF_THE_EARTH)


def open_border(prior: KernelCovariance, stencil: Stencil, noise: Floats) -> Operator:
    """H. `noise` holds Γ − SΓSᵀ, and becomes Q in place."""
    receivers = stencil.receivers
    if not len(receivers):
        return stencil.inside
    kernel, rim = prior.kernel, _rim(prior, stencil)
    beyond = points_beyond(prior, *stencil.outside_rows_cols)
    arriving = stencil.outside @ kernel.between(beyond, prior.points)
    within_rim = kernel.between(prior.points[rim], prior.points[rim])
    nugget = _RIM_NUGGET * (kernel.variance or 1) * np.eye(len(rim))
    weights = np.linalg.solve(within_rim + nugget, arriving[:, rim].T).T
    shared = stencil.inside.right(arriving)
    noise[receivers] -= shared
    noise[:, receivers] -= shared.T
    noise[np.ix_(receivers, receivers)] -= weights @ within_rim @ weights.T
    return WithInflow(stencil.inside, receivers, rim, np.ascontiguousarray(weights))


def _rim(prior: KernelCovariance, stencil: Stencil) -> Ints:
    grid = prior.grid
    if grid.sites < _WHOLE_RIM_BELOW:
        return np.arange(grid.sites)
    outside = KDTree(np.column_stack(stencil.outside_rows_cols))
    depth = outside.query(np.column_stack(grid.site_rows_cols))[0]
    deepest = _RIM_DEPTH if smoothness(prior.kernel) <= SMOOTHEST_SCREENING else _SMOOTH_RIM_DEPTH
    return np.flatnonzero(depth < depth.min() + deepest - 0.5)


def smoothness(kernel: Kernel) -> float:
    """As a Matérn's. The smoother a kernel, the less do near sites screen far ones."""
    if kernel.family == "matern":
        return kernel.smoothness
    return math.inf if kernel.family == "squared_exponential" else 0.5
