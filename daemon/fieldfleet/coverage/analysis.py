"""Whether a set of readings is δ-dense, and how well it supports a basis."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.coverage.bases import Basis
from fieldfleet.coverage.delta import auto_delta, smallest_delta
from fieldfleet.coverage.domain import Domain
from fieldfleet.coverage.partition import MAX_CELLS, Partition
from fieldfleet.coverage.reconstruction import (
    Conditioning,
    conditioning,
)
from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.errors import InputError
from fieldfleet.model.grid import OUTSIDE, Grid

DEFAULT_BASIS = "polynomial:3"


@dataclass(frozen=True, eq=False)
class Coverage:
    partition: Partition
    window: float  # seconds
    slices: int
    ages: Floats  # (cells,) seconds since the last reading; infinite if there was none
    holes: Ints  # cells with no reading in the window, or in one of its slices
    empty_cells: int  # counting each slice apart
    smallest_delta: float | None
    basis: Basis | None = None
    conditioning: Conditioning | None = None

    @property
    def dense(self) -> bool:
        return not self.empty_cells

    @property
    def cells(self) -> int:
        return int(self.partition.wanted.sum()) * self.slices


class Analysis:
    """The partition and basis that the settings ask for, and their verdict on some readings."""

    def __init__(
        self, area: Grid, settings: CoverageSettings, delta: float, snapshots: Floats | None = None
    ) -> None:
        """`delta` is used if the settings give none."""
        name, self.slices = settings.basis, settings.slices
        if name is None and (settings.delta == "auto" or settings.reconstruct != "off"):
            name = DEFAULT_BASIS
        if settings.delta == "auto":
            flat = Domain(area).basis(name or DEFAULT_BASIS, snapshots)
            delta = auto_delta(Domain(area), flat, settings.max_condition)
        elif settings.delta is not None:
            delta = settings.delta
        self.partition = Partition(area, delta)
        if self.partition.cells.size * self.slices > MAX_CELLS:
            raise InputError(f"that makes over {MAX_CELLS:,} cells; use fewer slices")
        self.domain = Domain(area, delta * self.slices if self.slices > 1 else None)
        self.basis = None if name is None else self.domain.basis(name, snapshots)

    def verdict(
        self, window: float, ages: Floats, seen: Bools, x: Floats, y: Floats, elapsed: Floats
    ) -> Coverage:
        """`seen` is (slices, cells). The rest describes the readings in the window."""
        partition, basis = self.partition, self.basis
        empty = partition.wanted & ~seen
        return Coverage(
            partition,
            window,
            self.slices,
            ages,
            np.flatnonzero(empty.any(axis=0)),
            int(empty.sum()),
            smallest_delta(partition.area, x, y),
            basis,
            None if basis is None else conditioning(basis, self.domain.points(x, y, elapsed)),
        )

    def of_all(self, time: Floats, x: Floats, y: Floats, window: float | None = None) -> Coverage:
        """For the window that ends at the last reading; all of them if there is no window."""
        cell = self.partition.cell_at(x, y)
        time, x, y, cell = (each[cell != OUTSIDE] for each in (time, x, y, cell))
        end = float(time.max()) if len(time) else 0.0
        ages = np.full(self.partition.cells.size, np.inf)
        np.minimum.at(ages, cell, end - time)
        window = window or float((end - time).max(initial=0)) or 1.0
        recent = end - time <= window
        elapsed = 1 - (end - time[recent]) / window
        seen = np.zeros((self.slices, len(ages)), bool)
        seen[np.minimum(elapsed * self.slices, self.slices - 1).astype(int), cell[recent]] = True
        return self.verdict(window, ages, seen, x[recent], y[recent], elapsed)
