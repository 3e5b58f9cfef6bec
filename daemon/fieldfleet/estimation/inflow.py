"""Drift with an open border as one sparse matrix, for grids too large to krige from a whole rim.

Each pixel beyond the border is kriged from a few dozen sites: its nearest, and ever sparser ones
further off, which carry the large scales.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats
from fieldfleet.estimation.border import split_at_border
from fieldfleet.estimation.linalg import slices
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel

_RINGS = ((1, 14), (3, 10), (9, 10), (27, 8))  # lattice spacing in pixels, and how many are taken
_NUGGET = 1e-6
_LONGEST_STEPWISE = 64  # a longer gap under a steady wind is taken as one long step


def _kriging_weights(grid: Grid, kernel: Kernel, outside: Floats) -> Any:
    """Sparse (outside pixels, sites), for (n, 2) rows and columns."""
    places, scale = np.column_stack(grid.site_rows_cols), np.array(grid.spacing[::-1])
    chosen = []
    for spacing, count in _RINGS:
        lattice = np.flatnonzero((places % spacing == spacing // 2).all(axis=1))
        if len(lattice):
            tree = KDTree(places[lattice] * scale, balanced_tree=False)
            chosen.append(
                lattice[
                    tree.query(outside * scale, list(range(1, min(count, len(lattice)) + 1)))[1]
                ]
            )
    near = np.hstack(chosen)
    weights = np.empty(near.shape)
    for part in slices(len(near), 500):
        points = places[near[part]] * scale
        among = kernel.correlation(np.linalg.norm(points[:, :, None] - points[:, None], axis=-1))
        reach = kernel.correlation(np.linalg.norm(points - outside[part, None] * scale, axis=-1))
        weights[part] = np.linalg.solve(among + _NUGGET * np.eye(near.shape[1]), reach[..., None])[
            ..., 0
        ]
    rows = np.repeat(np.arange(len(near)), near.shape[1])
    return sparse.csr_array((weights.ravel(), (rows, near.ravel())), (len(near), grid.sites))


class SparseDrift:
    """Keeps the matrix for the latest wind."""

    def __init__(self, model: FieldModel, drift: Drift, kernel: Kernel, dtype: type) -> None:
        self._model, self._drift, self._kernel, self._dtype = model, drift, kernel, dtype
        self._latest: tuple[object, Any] | None = None

    def carry(self, values: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        """(sites, ...) values at `step`, that many steps later, as a new array."""
        drift, seconds = self._drift, self._model.step_seconds
        if steps == 0:
            return values.copy()
        if drift.steady and not any(each.any() for each in drift.conditions(step, wind)):
            return values * drift.persistence(steps * seconds)
        if drift.steady and steps > _LONGEST_STEPWISE:
            travel = np.abs(drift.conditions(step, wind)[0]).max(axis=1).min() * steps * seconds
            spread = np.sqrt(2 * drift.diffusion.values.max() * steps * seconds)
            if travel > max(self._model.grid.extent) + self._kernel.reach(1e-6):
                return np.zeros_like(values)
            if spread < 2 * min(self._model.grid.spacing):
                # A steady wind curves across an uneven grid, so it is followed in legs.
                legs = 1 if self._model.grid.even else _LONGEST_STEPWISE
                for _ in range(legs):
                    values = self._matrix(step, wind, steps * seconds / legs) @ values
                return values
        for ahead in range(1, steps + 1):
            values = self._matrix(step + ahead, wind, seconds) @ values
        return values

    def _matrix(self, step: int, wind: Wind | None, seconds: float) -> Any:
        grid, drift, latest = self._model.grid, self._drift, self._latest
        key = seconds, [each.tobytes() for each in drift.conditions(step, wind)]
        if latest is None or latest[0] != key:
            stencil = split_at_border(
                grid, drift.persistence(seconds), *drift.taps(grid, seconds, step, wind)
            )
            matrix, count = stencil.matrix, len(stencil.receivers)
            if count:
                spread = sparse.csr_array(
                    (np.ones(count), (stencil.receivers, np.arange(count))), (grid.sites, count)
                )
                weights = _kriging_weights(
                    grid, self._kernel, np.column_stack(stencil.outside_rows_cols).astype(float)
                )
                matrix = matrix + spread @ (stencil.outside @ weights)
            latest = self._latest = key, matrix.astype(self._dtype)
        return latest[1]
