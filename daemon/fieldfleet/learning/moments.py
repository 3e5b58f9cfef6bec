"""A quick model from a gridded history, by matching its covariances."""

import math

import numpy as np
from scipy import fft

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.learning.history import History
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel

_MOST_FRAMES = 200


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


def fit_moments(history: History, noise_variance: float) -> FieldModel:
    grid, frames = history.grid, history.frames[-_MOST_FRAMES:]
    if len(frames) < 2 or not np.isfinite(frames).any():
        raise InputError("a model needs at least two frames to learn from; raise --train-steps")
    mean = float(np.nanmean(frames))
    variance = max(float(np.nanvar(frames)), noise_variance, 1e-12)
    images = grid.image(frames - mean)
    down, across = np.mgrid[1 - grid.rows : grid.rows, 1 - grid.cols : grid.cols]
    east, north = across * grid.spacing[0], -down * grid.spacing[1]
    kernel = _best_kernel(lag_distance(images, 0), np.hypot(east, north), variance, grid.spacing)
    moved = lag_distance(images, 1)
    best = np.unravel_index(
        np.nanargmin(moved + 1e-12 * variance * np.hypot(down, across)), moved.shape
    )
    persistence = float(np.clip(1 - moved[best] / variance, 0.01, 0.9999))
    wind = Schedule.constant(np.array([east[best], north[best]]) / history.step_seconds)
    return FieldModel(
        grid,
        history.step_seconds,
        np.full(grid.sites, mean),
        KernelCovariance(kernel, grid),
        Drift(-history.step_seconds / math.log(persistence), wind),
        noise_variance,
    )


def _best_kernel(
    variogram: Floats, distance: Floats, variance: float, spacing: tuple[float, float]
) -> Kernel:
    used = np.isfinite(variogram) & (distance > 0) & (distance < 12 * max(spacing))
    measured, distance = np.maximum(variogram[used], 1e-9 * variance), distance[used]

    def misfit(kernel: Kernel) -> float:
        expected = variance * (1 - kernel.correlation(distance)) + 1e-9 * variance
        return float((np.log(expected / measured) ** 2 / distance**2).sum())

    ranges = min(spacing) * np.geomspace(0.3, 300, 60)
    return min(
        (Kernel(variance, r, "matern", nu) for nu in (0.5, 1, 1.5) for r in ranges), key=misfit
    )
