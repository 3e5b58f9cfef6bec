"""H·M·Hᵀ + Q, the bulk of a dense step, for each structure that H can have.

Only the upper triangle is computed, a few rows at a time so that they stay in cache, and then
mirrored. The result is the only large array that is made.
"""

from functools import partial

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.cores import meanwhile, share_out
from fieldfleet.estimation.linalg import mirror_rows, slices
from fieldfleet.estimation.operators import Operator, Scaling, Separable, WithInflow
from fieldfleet.estimation.recycling import empty_square
from fieldfleet.model.dynamics import Modes

_FINISHED_AT_ONCE, _LOW_RANK_AT_ONCE = 64, 128  # rows
_BAND = 10  # rows or columns of the grid in one product


def sandwich(operator: Operator, matrix: Floats, added: Floats | None = None) -> Floats:
    result, size = empty_square(len(matrix)), len(matrix)
    if isinstance(operator, Scaling):
        share_out(partial(_scale, operator.factor**2, matrix, added, result), slices(size, 32))
        return result
    inflow = None
    if isinstance(operator, WithInflow):
        worked_out = meanwhile(partial(_Inflow, operator, matrix))
        _upper(operator.inner, matrix, result)
        inflow = worked_out()
    else:
        _upper(operator, matrix, result)
    share_out(partial(_finish, inflow, added, result), slices(size, _FINISHED_AT_ONCE))
    return result


def _scale(by: float, matrix: Floats, added: Floats | None, result: Floats, part: slice) -> None:
    np.multiply(matrix[part], by, out=result[part])
    if added is not None:
        result[part] += added[part]


def _finish(inflow: "_Inflow | None", added: Floats | None, result: Floats, part: slice) -> None:
    result[part, part] = np.triu(result[part, part])  # the rest may be uninitialised
    if inflow is not None:
        inflow.add_to(result, part)
    if added is not None:
        result[part, part.start :] += added[part, part.start :]
    mirror_rows(result, part)


def _upper(operator: Operator, matrix: Floats, result: Floats) -> None:
    """Fills the upper triangle at least."""
    if isinstance(operator, Separable) and operator.grid.mask is None:
        share_out(_Banded(operator, matrix, result).fill, range(operator.grid.rows))
    elif isinstance(operator, Modes):
        _low_rank(operator, matrix, result)
    else:
        for part in slices(len(matrix)):
            result[part] = operator.right(matrix[part])
        for part in slices(len(matrix)):
            result[:, part] = operator.left(result[:, part])


class _Banded:
    """A separable H's part, a row of the grid at a time. Drift is local, so most of H is zero."""

    def __init__(self, operator: Separable, matrix: Floats, result: Floats) -> None:
        self._down, self._across, shape = operator.down, operator.across, operator.grid.shape
        self._down_bands, self._across_bands = _bands(self._down), _bands(self._across)
        self._matrix, self._result = matrix.reshape(*shape, -1), result.reshape(*shape, *shape)

    def fill(self, row: int) -> None:
        down, across, out = self._down, self._across, self._result[row]
        cols, bands = len(across), [each for each in self._down_bands if each[0].stop > row]
        first, near = min(used.start for _, used in bands), _used(down[row : row + 1])
        mixed = down[row, near] @ self._matrix[near, :, first * cols :].transpose(1, 0, 2)
        left = np.empty_like(mixed)
        for part, used in self._across_bands:
            np.matmul(across[part, used], mixed[used], out=left[part])
        moved = (left.reshape(-1, cols) @ across.T).reshape(cols, -1, cols)
        for part, used in bands:
            sources = moved[:, used.start - first : used.stop - first]
            np.matmul(down[part, used], sources, out=out[:, part])


def _used(rows: Floats) -> slice:
    """The span of the columns that are not all zero."""
    used = np.flatnonzero(rows.any(axis=0))
    return slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 0)


def _bands(matrix: Floats) -> list[tuple[slice, slice]]:
    return [(part, _used(matrix[part])) for part in slices(len(matrix), _BAND)]


class _Inflow:
    """What the inflow adds to the receivers' rows and, turned over, to their columns."""

    def __init__(self, operator: WithInflow, matrix: Floats) -> None:
        self._receivers, weights = operator.receivers, operator.weights
        arriving = weights @ matrix[operator.sources]
        self._rows = operator.inner.right(arriving)
        self._rows[:, self._receivers] += arriving[:, operator.sources] @ weights.T / 2

    def add_to(self, result: Floats, part: slice) -> None:
        first, last = np.searchsorted(self._receivers, [part.start, part.stop])
        result[self._receivers[first:last], part.start :] += self._rows[first:last, part.start :]
        result[part, self._receivers[first:]] += self._rows[first:, part].T


def _low_rank(modes: Modes, matrix: Floats, result: Floats) -> None:
    seen = modes.patterns @ matrix
    half = modes.persistence * seen + seen @ modes.patterns.T @ modes.response.T / 2
    left, right = np.hstack([modes.response, half.T]), np.vstack([half, modes.response.T])
    for part in slices(len(matrix), _LOW_RANK_AT_ONCE):
        result[part, part.start :] = (
            modes.persistence**2 * matrix[part, part.start :] + left[part] @ right[:, part.start :]
        )
