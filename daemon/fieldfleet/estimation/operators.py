"""Linear maps on site vectors, each using the structure that it has."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.grid import Grid


class Operator(Protocol):
    def left(self, columns: Floats) -> Floats:
        """H @ columns, for (sites, k) columns, as a new array."""

    def right(self, rows: Floats) -> Floats:
        """rows @ Hᵀ, for (k, sites) rows, as a new array."""

    def back(self, columns: Floats) -> Floats:
        """Hᵀ @ columns, as a new array."""


@dataclass(frozen=True)
class Scaling:
    factor: float

    def left(self, columns: Floats) -> Floats:
        return self.factor * columns

    def right(self, rows: Floats) -> Floats:
        return self.factor * rows

    def back(self, columns: Floats) -> Floats:
        return self.factor * columns


@dataclass(frozen=True, eq=False)
class Explicit:
    matrix: Any  # dense or sparse

    def left(self, columns: Floats) -> Floats:
        return np.asarray(self.matrix @ columns)

    def right(self, rows: Floats) -> Floats:
        return self.left(rows.T).T

    def back(self, columns: Floats) -> Floats:
        return np.asarray(self.matrix.T @ columns)


@dataclass(frozen=True, eq=False)
class Separable:
    """The Kronecker product of a map over the grid's rows and one over its columns."""

    grid: Grid
    down: Floats
    across: Floats

    def left(self, columns: Floats) -> Floats:
        grid, count = self.grid, columns.shape[1]
        if grid.mask is not None:
            padded = np.zeros((grid.size, count))
            padded[grid.pixel_of_site] = columns
            columns = padded
        moved = self.across @ columns.reshape(grid.rows, grid.cols, count)
        moved = (self.down @ moved.reshape(grid.rows, -1)).reshape(grid.size, count)
        return moved if grid.mask is None else moved[grid.pixel_of_site]

    def right(self, rows: Floats) -> Floats:
        grid, count = self.grid, len(rows)
        if grid.mask is not None:
            return self.left(rows.T).T
        moved = rows.reshape(-1, grid.cols) @ self.across.T
        return (self.down @ moved.reshape(count, *grid.shape)).reshape(count, grid.size)

    def back(self, columns: Floats) -> Floats:
        return Separable(self.grid, self.down.T, self.across.T).left(columns)


@dataclass(frozen=True, eq=False)
class WithInflow:
    """`inner`, plus what the sites near the border receive by way of the outside."""

    inner: Operator
    receivers: Ints
    sources: Ints
    weights: Floats  # (receivers, sources)

    def left(self, columns: Floats) -> Floats:
        moved = self.inner.left(columns)
        moved[self.receivers] += self.weights @ columns[self.sources]
        return moved

    def right(self, rows: Floats) -> Floats:
        moved = self.inner.right(rows)
        moved[:, self.receivers] += rows[:, self.sources] @ self.weights.T
        return moved

    def back(self, columns: Floats) -> Floats:
        moved = self.inner.back(columns)
        moved[self.sources] += self.weights.T @ columns[self.receivers]
        return moved


@dataclass(frozen=True, eq=False)
class WithLowRank:
    """`inner` + `response`·`seen`"""

    inner: Operator
    response: Floats  # (sites, k)
    seen: Floats  # (k, sites)

    def left(self, columns: Floats) -> Floats:
        return self.inner.left(columns) + self.response @ (self.seen @ columns)

    def right(self, rows: Floats) -> Floats:
        return self.inner.right(rows) + rows @ self.seen.T @ self.response.T

    def back(self, columns: Floats) -> Floats:
        return self.inner.back(columns) + self.seen.T @ (self.response.T @ columns)


def bytes_in(operator: Operator) -> int:
    """Of its dense arrays."""
    own = sum(each.nbytes for each in vars(operator).values() if isinstance(each, np.ndarray))
    return own + bytes_in(operator.inner) if isinstance(operator, WithInflow | WithLowRank) else own
