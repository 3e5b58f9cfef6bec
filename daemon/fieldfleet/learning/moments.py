"""A first guess at the wind in a gridded history, for the likelihood to start from."""

import numpy as np
from scipy import fft

from fieldfleet.arrays import Floats
from fieldfleet.learning.history import History

_MOST_FRAMES = 60


def lag_distance(images: Floats, lag: int) -> Floats:
    """Half the mean squared difference at each offset (rows, cols), zero offset in the middle."""
    shape = [2 * length - 1 for length in images.shape[1:]]
    known, values = np.isfinite(images).astype(float), np.nan_to_num(images)
    count, plain, squared = (fft.rfft2(each, shape) for each in (known, values, values**2))

    def pairs(later: Floats, earlier: Floats) -> Floats:
        spectrum = (later[lag:] * earlier[: len(images) - lag].conj()).sum(axis=0)
        return np.asarray(fft.fftshift(fft.irfft2(spectrum, shape)))

    total = pairs(count, count)
    differences = pairs(squared, count) + pairs(count, squared) - 2 * pairs(plain, plain)
    return np.where(total > 0.4 * total.max(), differences / (2 * np.maximum(total, 1)), np.nan)


def shift_per_step(history: History) -> tuple[float, float]:
    """Metres east and north: the offset at which one frame looks most like the next."""
    thin = history.part(max(len(history.frames) - _MOST_FRAMES, 0)).thinned(
        1 + max(history.grid.shape) // 200
    )
    grid = thin.grid
    if len(thin.frames) < 2:
        return 0.0, 0.0
    unlike = np.nan_to_num(
        lag_distance(grid.image(thin.frames - np.nanmean(thin.frames)), 1), nan=np.inf
    )
    row, col = np.unravel_index(unlike.argmin(), unlike.shape)
    middle_row, middle_col = (grid.rows - 1) / 2, (grid.cols - 1) / 2
    moved = grid.points(middle_row + row + 1 - grid.rows, middle_col + col + 1 - grid.cols)
    east, north = grid.projection.east_north(*grid.centre) @ (
        moved - grid.points(middle_row, middle_col)
    )
    return float(east), float(north)
