"""H·M·Hᵀ + Q, the bulk of a dense step, for each structure that H can have.

Only the upper triangle is computed, a few rows at a time so that they stay in cache, and then
mirrored. The result is the only large array that is made.
"""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.linalg import mirror, slices
from fieldfleet.estimation.operators import Operator, Scaling, Separable, WithInflow
from fieldfleet.estimation.recycling import empty_square
from fieldfleet.model.dynamics import Modes


def sandwich(operator: Operator, matrix: Floats, added: Floats | None = None) -> Floats:
    result = empty_square(len(matrix))
    if isinstance(operator, Scaling):
        for part in slices(len(matrix), 32):
            np.multiply(matrix[part], operator.factor**2, out=result[part])
            if added is not None:
                result[part] += added[part]
        return result
    result.fill(0)
    _upper(operator, matrix, result)
    if added is not None:
        for part in slices(len(matrix), 32):
            result[part, part.start :] += added[part, part.start :]
    return mirror(result)


def _upper(operator: Operator, matrix: Floats, result: Floats) -> None:
    if isinstance(operator, WithInflow):
        _upper(operator.inner, matrix, result)
        _add_inflow(operator, matrix, result)
    elif isinstance(operator, Separable) and operator.grid.mask is None:
        _separable(operator, matrix, result)
    elif isinstance(operator, Modes):
        _low_rank(operator, matrix, result)
    else:
        for part in slices(len(matrix)):
            result[part] = operator.right(matrix[part])
        for part in slices(len(matrix)):
            result[:, part] = operator.left(result[:, part])


def _separable(operator: Separable, matrix: Floats, result: Floats) -> None:
    """One row of the grid at a time. Drift is banded, so a row draws on only a few others."""
    (rows, cols), down, across = operator.grid.shape, operator.down, operator.across
    by_row, used = matrix.reshape(rows, cols, -1), down != 0
    for row in range(rows):
        out = result[row * cols : (row + 1) * cols]
        sources = np.flatnonzero(used[row])
        if not len(sources):
            continue
        near = np.s_[sources[0] : sources[-1] + 1]
        first = int(used[row:].any(axis=0).argmax())
        mixed = down[row, near] @ by_row[near, :, first * cols :].transpose(1, 0, 2)
        moved = (across @ mixed).reshape(-1, cols) @ across.T
        out[:, row * cols :] = (down[row:, first:] @ moved.reshape(cols, -1, cols)).reshape(
            cols, -1
        )


def _add_inflow(operator: WithInflow, matrix: Floats, result: Floats) -> None:
    receivers, weights = operator.receivers, operator.weights
    arriving = weights @ matrix[operator.sources]
    shared = operator.inner.right(arriving)
    shared[:, receivers] += arriving[:, operator.sources] @ weights.T / 2
    for receiver, row in zip(receivers, shared, strict=True):
        result[receiver, receiver:] += row[receiver:]
    for part in slices(len(result)):
        later = receivers[np.searchsorted(receivers, part.start) :]
        result[part, later] += shared[len(receivers) - len(later) :, part].T


def _low_rank(modes: Modes, matrix: Floats, result: Floats) -> None:
    seen = modes.patterns @ matrix
    half = modes.persistence * seen + seen @ modes.patterns.T @ modes.response.T / 2
    left, right = np.hstack([modes.response, half.T]), np.vstack([half, modes.response.T])
    for part in slices(len(matrix)):
        result[part, part.start :] = (
            modes.persistence**2 * matrix[part, part.start :] + left[part] @ right[:, part.start :]
        )
