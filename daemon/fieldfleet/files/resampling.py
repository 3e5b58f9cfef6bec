"""From the cells of a raster to the sites of a grid.

One rule serves every case: a pixel's value is the mean of the bilinear surface through the cells,
at a lattice of points that is as fine as the cells are. A coarser raster is thus interpolated at
the pixel's centre, a matching one is copied, and a finer one is averaged. Cells that are very much
finer are first averaged in blocks, a strip at a time, which bounds time and memory.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.linalg import slices
from fieldfleet.files.raster_source import RasterSource
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import wrap_longitude

_POINTS = 2_000_000  # aimed at over the whole grid
_POINTS_A_SIDE = (4, 32)  # of a pixel: the least and the most that blocks leave
_POINTS_AT_ONCE = 200_000
_CELLS_AT_ONCE = 2_000_000
_BLOCKS_PER_POINT = 4  # the most in a window, which is loose round a grid that is turned or bent
_SAME_SIZE = 0.05  # of a cell: a pixel that is only this much larger needs no further point
_ALIGNED = 2e-3  # of a cell; coordinates are often stored in single precision


@dataclass(frozen=True, eq=False)
class _Footprints:
    """Where the pixels lie on the raster. Each array is (pixels, 2), in rows and columns of it."""

    sites: Ints  # those that touch the raster
    centre: Floats
    down: Floats  # from a pixel's top to its bottom
    across: Floats  # from its left to its right


@dataclass(frozen=True, eq=False)
class _Window:
    """The part of the raster that is read. It may overhang. Each array is (rows, columns)."""

    first: Ints  # cell
    block: Ints  # cells that are averaged into one
    shape: Ints  # in blocks


def resample(source: RasterSource, grid: Grid) -> Iterator[tuple[Floats, Floats]]:
    """For each frame: (sites,) values, and the share of each that rests on cells with a value."""
    pixels = _footprints(source, grid)
    values, share = np.full(grid.sites, np.nan), np.zeros(grid.sites)
    if not len(pixels.sites):
        yield from [(values, share)] * source.frames
        return
    side = int(np.clip(math.sqrt(_POINTS / grid.size), *_POINTS_A_SIDE))
    window = _window(source, pixels, side, _BLOCKS_PER_POINT * max(side**2 * grid.size, _POINTS))
    weights = _weights(pixels, window, side)
    cells = int(np.prod(window.shape * window.block))
    for frames in slices(source.frames, max(_CELLS_AT_ONCE // cells, 1)):
        for total, known in zip(*_read_blocks(source, window, frames), strict=True):
            values, share = np.full(grid.sites, np.nan), np.zeros(grid.sites)
            share[pixels.sites] = weights @ known.ravel()
            values[pixels.sites] = weights @ total.ravel()
            with np.errstate(invalid="ignore"):
                values /= share
            yield values, share


def _footprints(source: RasterSource, grid: Grid) -> _Footprints:
    row, col = grid.site_rows_cols
    # The centre of each pixel, and the middles of its top, bottom, left and right.
    x, y = grid.coordinates(
        row + np.array([[0], [-0.5], [0.5], [0], [0]]),
        col + np.array([[0], [0], [0], [-0.5], [0.5]]),
    )
    if source.projection != grid.projection:
        import pyproj

        crs = grid.projection.crs, source.projection.crs
        x, y = pyproj.Transformer.from_crs(*crs, always_xy=True).transform(x, y)
    with np.errstate(invalid="ignore"):
        if source.projection.in_degrees:
            middle = wrap_longitude(x[0], source.middle_x)
            x = middle + wrap_longitude(x - middle, 0.0)
        located = np.stack(source.locate(x.ravel(), y.ravel()), axis=-1)
        centre, top, bottom, left, right = located.reshape(5, -1, 2)
        down = np.nan_to_num(bottom - top, posinf=0, neginf=0)
        across = np.nan_to_num(right - left, posinf=0, neginf=0)
        reach = (np.abs(down) + np.abs(across)) / 2 + 1
        touches = (centre > -reach) & (centre < np.array([source.rows, source.cols]) - 1 + reach)
    sites = np.flatnonzero(touches.all(axis=1))
    centre = centre[sites]
    if (period := source.cols_round_globe) and len(sites):
        # An area across the raster's seam is kept in one piece, so that its window is small.
        centre[:, 1] -= period * np.round((centre[:, 1] - centre[len(sites) // 2, 1]) / period)
    return _Footprints(sites, _aligned(centre), _aligned(down[sites]), _aligned(across[sites]))


def _aligned(cells: Floats) -> Floats:
    """Rounded to half cells if all are that but for rounding, so that matching grids are exact."""
    halves = np.round(2 * cells) / 2
    return halves if (np.abs(cells - halves) <= _ALIGNED).all() else cells


def _window(source: RasterSource, pixels: _Footprints, side: int, most_blocks: int) -> _Window:
    span = np.abs(pixels.down) + np.abs(pixels.across)
    block = np.maximum(np.ceil(np.median(span, axis=0) / side), 1).astype(np.int64)
    low, high = (pixels.centre - span / 2).min(axis=0), (pixels.centre + span / 2).max(axis=0)
    # A pixel at the edge of what a CRS can show may seem to span any number of cells.
    size = np.array([source.rows, source.cols])
    low, high = np.maximum(low, -size), np.minimum(high, 2 * size)
    while np.prod((high - low) / block) > most_blocks:
        block *= 2
    first = np.ceil(low).astype(np.int64) - block
    return _Window(first, block, np.ceil((high - first) / block).astype(np.int64) + 2)


def _weights(pixels: _Footprints, window: _Window, side: int) -> Any:
    """A sparse (pixels, blocks) matrix."""
    from scipy import sparse

    centre = (pixels.centre - window.first - (window.block - 1) / 2) / window.block
    down, across = pixels.down / window.block, pixels.across / window.block
    lattice = np.meshgrid(_spread(down, side), _spread(across, side))
    by_down, by_across = (each.reshape(-1, 1) for each in lattice)
    parts = []
    for part in slices(len(centre), max(_POINTS_AT_ONCE // len(by_down), 1)):
        points = centre[part, None] + by_down * down[part, None] + by_across * across[part, None]
        parts.append(_mean_of_bilinear(points, *window.shape))
    return sparse.vstack(parts, format="csr")


def _spread(edge: Floats, side: int) -> Floats:
    """Even places along an edge, from -0.5 to 0.5, at least one for each block that it crosses."""
    crossed = float(np.linalg.norm(edge, axis=1).max())
    count = int(np.clip(math.ceil(crossed - _SAME_SIZE), 1, 2 * side))
    return (np.arange(count) + 0.5) / count - 0.5


def _mean_of_bilinear(points: Floats, rows: int, cols: int) -> Any:
    """A sparse (pixels, rows · cols) matrix, from (pixels, points, 2) rows and columns."""
    from scipy import sparse

    pixels, count, _ = points.shape
    points = np.clip(points, 0, np.array([rows, cols]) - 2)
    corner = points.astype(np.int64)
    down, across = np.moveaxis(points - corner, -1, 0)
    shares = [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
    blocks = (corner[..., 0] * cols + corner[..., 1])[..., None] + [0, 1, cols, cols + 1]
    starts = np.arange(pixels + 1) * 4 * count
    weights = np.stack(shares, axis=-1).ravel() / count
    matrix = sparse.csr_array((weights, blocks.ravel(), starts), shape=(pixels, rows * cols))
    matrix.sum_duplicates()
    return matrix.copy()  # which frees the room that the duplicates took


def _read_blocks(source: RasterSource, window: _Window, frames: slice) -> tuple[Floats, Floats]:
    """Two (frames, rows, cols): block means with missing cells as 0, and the shares known."""
    (rows, cols), (high, wide) = window.shape, window.block
    count = len(range(source.frames)[frames])
    total, known = np.zeros((2, count, rows, cols))
    across = window.first[1] + np.arange(cols * wide)
    if period := source.cols_round_globe:
        across %= period
    for strip in slices(rows, max(_CELLS_AT_ONCE // (count * high * len(across)), 1)):
        blocks = range(rows)[strip]
        top, bottom = (window.first[0] + high * each for each in (blocks.start, blocks.stop))
        cells = _read_cells(source, frames, range(top, bottom), across)
        missing = np.isnan(cells)
        cells[missing] = 0
        for sums, addends in ((total, cells), (known, ~missing)):
            by_row = addends.reshape(count, -1, high, len(across)).sum(axis=2)
            sums[:, strip] = by_row.reshape(count, -1, cols, wide).sum(axis=3) / (high * wide)
    return total, known


def _read_cells(source: RasterSource, frames: slice, down: range, across: Ints) -> Floats:
    """(frames, down, across), NaN off the raster."""
    cells = np.full((len(range(source.frames)[frames]), len(down), len(across)), np.nan)
    top, bottom = max(down.start, 0), min(down.stop, source.rows)
    inside = np.flatnonzero((across >= 0) & (across < source.cols))
    if top >= bottom or not len(inside):
        return cells
    for run in np.split(inside, np.flatnonzero(np.diff(across[inside]) != 1) + 1):
        cols = slice(int(across[run[0]]), int(across[run[-1]]) + 1)
        into = np.s_[:, top - down.start : bottom - down.start, run[0] : run[-1] + 1]
        cells[into] = source.read(frames, slice(top, bottom), cols)
    return cells
