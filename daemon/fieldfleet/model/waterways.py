"""Shortest ways between the sites of a grid that keep to its area, which is called water here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.model.grid import OUTSIDE, Grid

# Rows down and columns across, in order round a half circle. Their opposites are moves too.
MOVES = np.array([(0, 1), (1, 1), (1, 0), (1, -1)])


@dataclass(frozen=True, eq=False)
class Waterways:
    """Paths go from pixel to pixel in eight directions, so they are longer than a straight line.

    That error cancels in `detours`, which compares a path with the one that open water allows.
    """

    grid: Grid
    points: Floats  # (sites, dims) positions, in metres
    axes: Floats  # (2, dims) a move down and a move across, at the centre of the grid

    @cached_property
    def water(self) -> Bools:
        return np.ones(self.grid.shape, bool) if self.grid.mask is None else self.grid.mask

    @cached_property
    def lake(self) -> Ints:
        """(sites,) labels from 0. Pixels that touch only at a corner are not joined."""
        from scipy.ndimage import label

        return np.asarray(label(self.water)[0][self.water] - 1)

    @cached_property
    def move_lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(MOVES @ self.axes, axis=1))

    @cached_property
    def zigzag(self) -> float:
        """The most by which a path in open water is longer than the straight line, as a factor."""
        headings = MOVES @ self.axes / self.move_lengths[:, None]
        following = np.vstack([headings[1:], -headings[:1]])
        return float(2 / np.linalg.norm(headings + following, axis=1).min())

    @cached_property
    def _graph(self) -> Any:
        from scipy.sparse import csr_array

        grid, (row, col) = self.grid, self.grid.site_rows_cols
        starts, ends, lengths = [], [], []
        for (down, across), length in zip(MOVES, self.move_lengths, strict=True):
            end = grid.site_at_index(row + down, col + across)
            by_side = grid.site_at_index(row + down, col), grid.site_at_index(row, col + across)
            start = np.flatnonzero((end != OUTSIDE) & (np.maximum(*by_side) != OUTSIDE))
            starts += [start, end[start]]
            ends += [end[start], start]
            lengths.append(np.full(2 * len(start), length))
        places = np.concatenate(starts).astype(np.int32), np.concatenate(ends).astype(np.int32)
        return csr_array((np.concatenate(lengths), places), shape=(grid.sites, grid.sites))

    def nearest(self, sources: Ints, limit: float = np.inf) -> tuple[Ints, Ints, Floats]:
        """The sites within `limit` of a source, the source nearest each, and the path's length."""
        from scipy.sparse.csgraph import dijkstra

        length, _, source = dijkstra(
            self._graph, indices=sources, return_predecessors=True, limit=limit, min_only=True
        )
        reached = np.flatnonzero(np.isfinite(length))
        return reached, source[reached], length[reached]

    def detours(self, sites: Ints, sources: Ints, lengths: Floats) -> Floats:
        """Metres by which each way of `nearest` is longer than the straight line."""
        down, across = (index[sites] - index[sources] for index in self.grid.site_rows_cols)
        sideways, falling, downwards, rising = self.move_lengths
        diagonals = np.minimum(np.abs(down), np.abs(across))
        in_the_open = diagonals * np.where(down * across > 0, falling, rising)
        in_the_open += (np.abs(down) - diagonals) * downwards
        in_the_open += (np.abs(across) - diagonals) * sideways
        longer = np.divide(lengths, in_the_open, out=np.ones(len(sites)), where=in_the_open > 0)
        return np.asarray(np.maximum(longer - 1, 0) * self.straight(sites, sources))

    def straight(self, first: Ints, second: Ints) -> Floats:
        return lengths_of(self.points.take(first, axis=0) - self.points.take(second, axis=0))


def lengths_of(vectors: Floats) -> Floats:
    """Of (count, dims) vectors; several times quicker than `numpy.linalg.norm`."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))


def pixel_axes(grid: Grid, row: Floats | Ints, col: Floats | Ints) -> Floats:
    """(..., 2, dims) a move down and a move across, in the space of `Grid.points`."""
    down = grid.points(row + 0.5, col) - grid.points(row - 0.5, col)
    across = grid.points(row, col + 0.5) - grid.points(row, col - 0.5)
    return np.stack([down, across], axis=-2)


def centre_pixel_axes(grid: Grid) -> Floats:
    row, col = (np.array(grid.shape) - 1) / 2
    return pixel_axes(grid, row, col)
