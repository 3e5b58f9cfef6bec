"""Coverage over a sliding window. It keeps a few numbers a cell, however many readings come."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.coverage.analysis import Analysis, Coverage
from fieldfleet.coverage.domain import Domain
from fieldfleet.coverage.latch import Latch
from fieldfleet.coverage.reconstruction import (
    Reconstruction,
    reconstruct,
)
from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE

_DEFAULT_WINDOW_STEPS = 60
_SAMPLE_BLOCKS = 10_000  # the latest reading in each stands for the rest in the analysis


@dataclass(frozen=True, eq=False)
class LiveCoverage:
    coverage: Coverage
    alert: bool
    wanted: Ints  # cells that should be sampled now
    overdue: Ints  # holes that robots should fill, the longest open first
    reconstruction: Reconstruction | None
    domain: Domain


def with_wishes_of(live: LiveCoverage, others: Sequence[LiveCoverage]) -> LiveCoverage:
    """A cell is also wanted where it meets one that another quantity wants."""
    own, wanted = live.coverage.partition, live.wanted
    cells = np.flatnonzero(own.wanted)
    for other in others:
        theirs = other.coverage.partition
        holding = own.cell_at(*theirs.centres(other.wanted))
        within = np.isin(theirs.cell_at(*own.centres(cells)), other.wanted)
        wanted = np.union1d(wanted, cells[within | np.isin(cells, holding)])
    return replace(live, wanted=wanted)


def default_window(model: FieldModel) -> float:
    """As long as the field remembers a reading."""
    if np.isfinite(model.memory):
        return max(model.memory, model.step_seconds)
    return _DEFAULT_WINDOW_STEPS * model.step_seconds


class CoverageMonitor:
    """With several slices, the window is the last whole ones, counted from Unix time zero."""

    def __init__(
        self, model: FieldModel, settings: CoverageSettings, snapshots: Floats | None = None
    ) -> None:
        self._grid, self._settings = model.grid, settings
        delta = max(min(model.range, max(model.grid.extent)), *model.grid.spacing)
        self._analysis = Analysis(model.grid, settings, delta, snapshots)
        self.window = settings.window or default_window(model)
        # One more layer than slices, for the slice that is still being filled.
        layers = 1 if settings.slices == 1 else settings.slices + 1
        self._latest = np.full((layers, self._analysis.partition.cells.size), -np.inf)
        self._block = model.grid.blocks(_SAMPLE_BLOCKS // layers)
        self._sample = np.full((layers, self._block.max() + 1, 4), -np.inf)
        self._latch, self._began = Latch(settings.alert_steps), math.inf
        self._in_use = bool(settings.model_fields_set)

    def record(self, time: Floats, x: Floats, y: Floats, value: Floats) -> None:
        site = self._grid.site_at(x, y)
        rows = np.column_stack([time, x, y, value])[site != OUTSIDE]
        order = np.lexsort(rows.T[::-1])
        rows, block = rows[order], self._block[site[site != OUTSIDE][order]]
        layer = (rows[:, 0] // self._slice % len(self._latest)).astype(int)
        cell = self._analysis.partition.cell_at(rows[:, 1], rows[:, 2])
        np.maximum.at(self._latest, (layer, cell), rows[:, 0])
        newer = rows[:, 0] >= self._sample[layer, block, 0]
        self._sample[layer[newer], block[newer]] = rows[newer]
        self._in_use |= bool(len(rows))

    def remembered(self) -> dict[str, Any]:
        return {"latch": self._latch.remembered(), "began": self._began}

    def recall(self, remembered: Mapping[str, Any]) -> None:
        self._latch = Latch(self._settings.alert_steps, *remembered["latch"])
        self._began = remembered["began"]

    def sightings(self) -> dict[str, Floats]:
        """A copy of what it has recorded. Recording any of that again changes nothing."""
        return {"latest": self._latest.copy(), "sample": self._sample.copy()}

    def take_up(self, sightings: Mapping[str, Floats]) -> None:
        """Those of a monitor with the same cells and window."""
        self._latest, self._sample = sightings["latest"].copy(), sightings["sample"].copy()
        self._in_use |= self.has_sightings

    @property
    def layout(self) -> tuple[object, ...]:
        """What must be the same, for one monitor to take up another's sightings."""
        cells = self._analysis.partition.cells
        return cells.bounds, cells.shape, self.window, self._sample.shape

    @property
    def has_sightings(self) -> bool:
        return bool(np.isfinite(self._latest).any())

    @property
    def _slice(self) -> float:
        return self.window / self._settings.slices

    def check(self, now: float) -> LiveCoverage:
        settings, analysis = self._settings, self._analysis
        self._began = min(self._began, now)
        ages, end = now - self._latest.max(axis=0), now
        if settings.slices == 1:
            seen, wanted = ages[None] <= self.window, ages > settings.refresh * self.window
        else:
            current = int(now // self._slice)
            end, past = current * self._slice, np.arange(current - settings.slices, current)
            seen = self._latest[past % len(self._latest)] >= past[:, None] * self._slice
            wanted = ages > now - end
        time, x, y, value = self._sample[self._sample[:, :, 0] >= end - self.window].T
        elapsed = 1 - (end - time) / self.window
        coverage = analysis.verdict(self.window, ages, seen, x, y, elapsed)
        reconstruction = None
        if settings.reconstruct != "off" and analysis.basis is not None:
            reconstruction = reconstruct(
                analysis.basis,
                analysis.domain.points(x, y, elapsed),
                value,
                settings.reconstruct == "weighted",
                settings.reconstruct_condition,
            )
        # In its first window the fleet has had no time to cover the area.
        alarming = self._in_use and not coverage.dense and now - self._began >= self.window
        open_for = np.minimum(ages - self._slice, now - self._began)[coverage.holes]
        order = np.argsort(-open_for, kind="stable")
        overdue = coverage.holes[order][open_for[order] >= (settings.fill_after or self.window / 4)]
        return LiveCoverage(
            coverage,
            self._latch.see(alarming, coverage.dense),
            np.flatnonzero(wanted & analysis.partition.wanted),
            overdue,
            reconstruction,
            analysis.domain,
        )
