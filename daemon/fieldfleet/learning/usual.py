"""What a gridded history usually is, at each place and time of day."""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.learning.history import History
from fieldfleet.learning.samples import offsets
from fieldfleet.model.field import DAY, daily_waves
from fieldfleet.model.transform import Transform


class Usual(NamedTuple):
    mean: Floats  # (sites,)
    cycle: Floats | None  # as `FieldModel.cycle`
    anomalies: Floats  # (frames, sites), NaN where nothing was recorded


def _waves(history: History, most: int) -> Floats:
    """A daily cycle needs a few days, and a few steps to each wave."""
    count, seconds = len(history.frames), history.step_seconds
    harmonics = min(most, int(DAY / seconds / 4)) if count * seconds >= 3 * DAY else 0
    return daily_waves((history.first_step + np.arange(count) + 0.5) * seconds, harmonics)


def by_place(history: History, transform: Transform | None, harmonics: int = 3) -> Usual:
    """Each pixel's own mean and daily cycle."""
    frames = history.frames if transform is None else transform.forward(history.frames)
    known = np.isfinite(frames)
    means = np.nansum(frames, axis=0) / np.maximum(known.sum(axis=0), 1)
    means = np.where(known.any(axis=0), means, np.nanmean(frames))
    terms = np.column_stack([np.ones(len(frames)), _waves(history, harmonics)])
    coefficients = np.linalg.lstsq(terms, np.where(known, frames, means))[0]
    cycle = coefficients[1:] if len(coefficients) > 1 else None
    return Usual(coefficients[0], cycle, frames - terms @ coefficients)


def trend(history: History, transform: Transform | None) -> Usual:
    """A plane, and one daily cycle for the whole area."""
    own = by_place(history, transform, harmonics=2)
    terms = np.column_stack(
        [np.ones(history.grid.sites), offsets(history.grid) / max(history.grid.extent)]
    )
    plane = terms @ np.linalg.lstsq(terms, own.mean)[0]
    anomalies = own.anomalies + own.mean - plane
    if own.cycle is None:
        return Usual(plane, None, anomalies)
    shared = own.cycle.mean(axis=1, keepdims=True)
    return Usual(plane, shared, anomalies + _waves(history, 2) @ (own.cycle - shared))
