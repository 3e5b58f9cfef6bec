"""Data for fitting: one value for each site and step that has any."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints, sum_by
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.history import History
from fieldfleet.learning.terms import Pairs
from fieldfleet.learning.thinning import chosen, pixel_steps
from fieldfleet.model.grid import Grid, least_in_each
from fieldfleet.model.readings import Readings
from fieldfleet.model.transform import Transform

_MOST = 300_000  # so many say all that a parametric model can hear
SAME_NODE = "\0node"  # stands among the covariates for "one node read both"
FLAT_DIMS = 4  # of `Ground.metres`; a further one only keeps separate lakes apart
_FEWEST_REPEATS, _SHARE_OF_REPEATS = 20, 0.05  # for the scatter to speak for the whole fleet


class Standardised(NamedTuple):
    centre: float
    spread: float
    values: Floats  # at the samples, about the centre and over the spread
    read: tuple[float, float]  # the lowest and highest at the samples


@dataclass(frozen=True, eq=False)
class Samples:
    grid: Grid
    step_seconds: float
    step: Ints
    site: Ints
    value: Floats
    count: Floats  # of the readings that the value is the mean of
    scatter: float | None = None  # variance of a node's readings at one site and step
    exact: bool = False  # the values are the field itself, and not readings of it
    surroundings: Ground | None = None  # if the user knows more than the grid
    node: Ints | None = None  # which node read most of each; −1 if it has no name

    @classmethod
    def of_history(cls, history: History, transform: Transform | None) -> "Samples":
        known = np.flatnonzero(np.isfinite(history.frames))
        if len(known) > _MOST:
            known = known[chosen(*np.divmod(known, history.grid.sites), _MOST)]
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
        step, site, group = pixel_steps(readings, grid, step_seconds)
        count = np.bincount(group).astype(float)
        value, scatter = sum_by(group, raw) / count, _scatter(readings, raw, group)
        whole = cls(
            grid, step_seconds, step, site, value, count, scatter, node=_readers(readings, group)
        )
        return whole.where(chosen(step, site, _MOST))

    def where(self, kept: Bools) -> "Samples":
        return replace(
            self,
            step=self.step[kept],
            site=self.site[kept],
            value=self.value[kept],
            count=self.count[kept],
            node=None if self.node is None else self.node[kept],
        )

    def on(self, ground: Ground) -> "Samples":
        return replace(self, surroundings=ground)

    @cached_property
    def ground(self) -> Ground:
        return self.surroundings or Ground(self.grid)

    @cached_property
    def metres(self) -> Floats:
        """(n, dims), as `Ground.metres`."""
        return self.ground.metres[self.site]

    @cached_property
    def standard_covariates(self) -> dict[str, Standardised]:
        """The spread is no less than the area's, as the map will be asked about all of it."""
        found = {}
        for name, covariate in self.ground.covariates.items():
            values = covariate.at((self.step + 0.5) * self.step_seconds, self.site)
            centre = float(values.mean())
            spread = max(float(values.std()), float(covariate.frames.std()) / 2) or 1.0
            found[name] = Standardised(
                centre,
                spread,
                (values - centre) / spread,
                (float(values.min()), float(values.max())),
            )
        return found

    def pairs(self, first: Ints, second: Ints, reach: float) -> Pairs:
        """Each of (..., n) samples with each of (..., m). None is further apart than `reach`."""
        here, there = (
            np.moveaxis(self.metres[each], -1, 0).astype(np.float32, "C")
            for each in (first, second)
        )
        origin = self.step[first[..., :1]]
        now, then = ((self.step[each] - origin).astype(np.float32) for each in (first, second))
        products = {
            name: (each.values[first][..., None] * each.values[second][..., None, :]).astype(
                np.float32
            )
            for name, each in self.standard_covariates.items()
        }
        if self.node is not None:
            one, other = self.node[first][..., None], self.node[second][..., None, :]
            products[SAME_NODE] = ((one == other) & (one >= 0)).astype(np.float32)
        return Pairs(
            here[..., None] - there[..., None, :],
            now[..., None] - then[..., None, :],
            products,
            reach,
        )

    @cached_property
    def extent(self) -> float:
        """Metres across the places that were read."""
        return max(
            float(np.ptp(self.metres[:, :FLAT_DIMS], axis=0).max()), 2 * max(self.grid.spacing)
        )

    @property
    def span(self) -> int:
        """Steps from the first sample to the last."""
        return int(np.ptp(self.step))


def _readers(readings: Readings, group: Ints) -> Ints:
    names, node = np.unique(readings.node.astype(str), return_inverse=True)
    runs, counts = np.unique(group * len(names) + node, return_counts=True)
    if not len(runs):
        return runs
    most = runs[least_in_each(runs // len(names), -counts.astype(float))] % len(names)
    return np.where(names[most] == "", -1, most)


def _scatter(readings: Readings, values: Floats, group: Ints) -> float | None:
    """Among one node's readings. Two stations in one pixel differ by their places, not by noise."""
    node = np.unique(readings.node.astype(str), return_inverse=True)[1]
    runs, run = np.unique(group * (node.max(initial=0) + 1) + node, return_inverse=True)
    repeats = len(values) - len(runs)
    if repeats < max(_FEWEST_REPEATS, _SHARE_OF_REPEATS * len(runs)):
        return None
    means = sum_by(run, values) / np.bincount(run)
    return float(((values - means[run]) ** 2).sum() / repeats)


def offsets(grid: Grid) -> Floats:
    """(sites, 2) metres east and north of the grid's centre, along its axes."""
    row, col = grid.site_rows_cols
    return np.asarray(
        np.column_stack([col - (grid.cols - 1) / 2, (grid.rows - 1) / 2 - row]) * grid.spacing
    )
