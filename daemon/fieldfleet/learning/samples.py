"""Data for fitting: one value for each site and step that has any."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints, sum_by
from fieldfleet.learning.history import History
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings, steps_of
from fieldfleet.model.transform import Transform

_MOST = 300_000  # a random choice of so many says all that a parametric model can hear


@dataclass(frozen=True, eq=False)
class Samples:
    grid: Grid
    step_seconds: float
    step: Ints
    site: Ints
    value: Floats
    count: Floats  # of the readings that the value is the mean of
    scatter: float | None = None  # variance of readings that share a site and step, if any do
    exact: bool = False  # the values are the field itself, and not readings of it

    @classmethod
    def of_history(cls, history: History, transform: Transform | None) -> "Samples":
        known = np.flatnonzero(np.isfinite(history.frames))
        if len(known) > _MOST:
            known = np.random.default_rng(0).choice(known, _MOST, replace=False)
        frame, site = np.divmod(known, history.grid.sites)
        value = history.frames[frame, site]
        value = value if transform is None else transform.forward(value)
        return cls(
            history.grid,
            history.step_seconds,
            history.first_step + frame,
            site,
            value,
            np.ones(len(site)),
            exact=True,
        )

    @classmethod
    def of_readings(
        cls, readings: Readings, grid: Grid, step_seconds: float, transform: Transform | None
    ) -> "Samples":
        raw = readings.value if transform is None else transform.forward(readings.value)
        steps, step = np.unique(steps_of(readings.time, step_seconds), return_inverse=True)
        keys, group = np.unique(
            step * grid.sites + grid.site_at(readings.x, readings.y), return_inverse=True
        )
        count = np.bincount(group).astype(float)
        value, repeats = sum_by(group, raw) / count, len(raw) - len(keys)
        scatter = float(((raw - value[group]) ** 2).sum() / repeats) if repeats >= 20 else None
        whole = cls(
            grid, step_seconds, steps[keys // grid.sites], keys % grid.sites, value, count, scatter
        )
        return whole.where(np.random.default_rng(0).random(len(keys)) < _MOST / max(len(keys), 1))

    def where(self, kept: Bools) -> "Samples":
        return replace(
            self,
            step=self.step[kept],
            site=self.site[kept],
            value=self.value[kept],
            count=self.count[kept],
        )

    @cached_property
    def metres(self) -> Floats:
        """(n, 2) east and north of the grid's centre."""
        return offsets(self.grid)[self.site]

    @property
    def span(self) -> int:
        """Steps from the first sample to the last."""
        return int(np.ptp(self.step))


def offsets(grid: Grid) -> Floats:
    """(sites, 2) metres east and north of the grid's centre, along its axes."""
    row, col = grid.site_rows_cols
    return np.asarray(
        np.column_stack([col - (grid.cols - 1) / 2, (grid.rows - 1) / 2 - row]) * grid.spacing
    )
