"""A model for when there is too little to fit one."""

from dataclasses import replace

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.model.distance import Distance, covariance_on
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel

_UNKNOWN_STD = 1e6  # before the first reading, nothing is known at all
_MEMORY_STEPS = 30
_FURTHEST = 3.5  # standard deviations
_MOST_OVER_TYPICAL = 8  # a spread, over the median deviation


def level_and_spread(values: Floats) -> Floats:
    """Robust to a wild value, and on the wide side while there are few."""
    if not len(values):
        return np.array([0, _UNKNOWN_STD])
    low, level, high = np.quantile(values, [0.16, 0.5, 0.84], method="nearest")
    spread = (high - low) / 2 * (1 + 3 / np.sqrt(len(values))) or float(values.std())
    return np.array(
        [
            level,
            max(spread, abs(level) / (2 * len(values) ** 2), 1e-12)
            if spread
            else abs(level) / 4 or 1,
        ]
    )


def robust_level_and_spread(values: Floats) -> Floats:
    """As `level_and_spread`, even if a third of a handful of values are wild."""
    level, spread = level_and_spread(values)
    typical = float(np.median(np.abs(values - level)))
    return np.array([level, min(spread, _MOST_OVER_TYPICAL * typical) if typical else spread])


def spread_to_hold(believed: Floats, level: float) -> float:
    """So that no believed value is a surprise, as the first rain after a dry spell would be."""
    return float(np.abs(believed - level).max(initial=0)) / _FURTHEST


def guessed_model(
    grid: Grid, step_seconds: float, level: float, spread: float, distance: Distance = "straight"
) -> FieldModel:
    kernel = Kernel(spread**2, max(max(grid.extent) / 5, *grid.spacing))
    return FieldModel(
        grid,
        step_seconds,
        np.full(grid.sites, level),
        covariance_on(kernel, grid, distance),
        Drift(_MEMORY_STEPS * step_seconds),
        noise_variance=(spread / 10) ** 2,
    )


def blank_model(grid: Grid, step_seconds: float, distance: Distance = "straight") -> FieldModel:
    """The start of a daemon that has no [field]."""
    return replace(guessed_model(grid, step_seconds, 0.0, _UNKNOWN_STD, distance), provisional=True)
