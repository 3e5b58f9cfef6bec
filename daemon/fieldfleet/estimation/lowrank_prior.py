"""The prior Γ of a low-rank belief, which is never held whole, and how its layers move."""

import math
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.anchored import AnchoredDrift
from fieldfleet.estimation.border import SMOOTHEST_SCREENING, smoothness
from fieldfleet.estimation.inflow import SparseDrift
from fieldfleet.estimation.linalg import slices
from fieldfleet.estimation.strain import strain
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

_FORGOTTEN = 1e-7  # of the mean; less is lost in single precision


class PriorLayer:
    """One layer. Its covariances come in multiples of `unit`, a variance."""

    def __init__(
        self, model: FieldModel, covariance: Covariance, drift: Drift, unit: float, rank: int
    ) -> None:
        self.covariance, self.variance = covariance, covariance.diagonal() / unit
        self._model, self._drift, self._unit = model, drift, unit
        self._latest_fading: tuple[bytes, float] | None = None
        self._motion: SparseDrift | AnchoredDrift
        if isinstance(covariance, KernelCovariance):
            self._motion = SparseDrift(model, drift, covariance.kernel, np.float32)
        else:
            self._motion = AnchoredDrift(model, drift, covariance, rank)

    @cached_property
    def _by_offset(self) -> Floats:
        assert isinstance(self.covariance, KernelCovariance)
        grid = self._model.grid
        down, across = np.arange(1 - grid.rows, grid.rows), np.arange(1 - grid.cols, grid.cols)
        return np.asarray(self.variance[0] * self.covariance.by_offset(down, across), np.float32)

    def fill_rows(self, sites: Ints, rows: Floats) -> None:
        """Writes the covariance of these sites with all sites into `rows`."""
        grid, covariance = self._model.grid, self.covariance
        if not isinstance(covariance, KernelCovariance):
            for part in slices(len(sites)):
                rows[part] = covariance.block(sites[part], np.arange(grid.sites)) / self._unit
        elif grid.projection.on_earth:
            for row, site in zip(rows, sites, strict=True):
                distance = cdist(covariance.points[[site]], covariance.points)[0]
                row[:] = self.variance[0] * covariance.kernel.correlation(distance)
        else:
            site_rows, site_cols = grid.site_rows_cols
            for row, site in zip(rows, sites, strict=True):
                down, across = grid.rows - 1 - site_rows[site], grid.cols - 1 - site_cols[site]
                window = self._by_offset[down : down + grid.rows, across : across + grid.cols]
                row[:] = window.ravel() if grid.mask is None else window[grid.mask]

    def forgets(self, steps: int) -> bool:
        return self._drift.persistence(steps * self._model.step_seconds) < _FORGOTTEN

    def carry(self, values: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        if self.forgets(steps) or not values.any():
            return np.zeros_like(values)
        return self._motion.carry(values, step, steps, wind)

    def trust(self, step: int, steps: int, wind: Wind | None) -> float:
        """A factor on the columns of a covariance that have been carried. It is mostly one."""
        if self.forgets(steps):
            return 1.0
        if self._drift.steady:
            return math.exp(-steps * self._extra_fading(step + 1, wind))
        return math.exp(-sum(self._extra_fading(step + 1 + n, wind) for n in range(steps)))

    def _extra_fading(self, step: int, wind: Wind | None) -> float:
        """What a step must forget, as a log, beyond what the layer's memory already does.

        A strain s can raise a pattern's amplitude above the prior's by a factor of exp((ν + ½)s),
        for smoothness ν. If it fades by less than that, Γ − HΓHᵀ is no covariance and the filter
        diverges. A further ½ is a margin.
        """
        covariance, drift, seconds = self.covariance, self._drift, self._model.step_seconds
        if not isinstance(covariance, KernelCovariance):
            return 0.0
        key, latest = drift.conditions(step, wind)[0].tobytes(), self._latest_fading
        if latest is None or latest[0] != key:
            needed = strain(covariance, drift.shift(covariance.grid, seconds, step, wind))
            needed *= min(smoothness(covariance.kernel), SMOOTHEST_SCREENING) + 1
            latest = self._latest_fading = key, max(needed - seconds / drift.memory, 0)
        return latest[1]


class LowRankPrior:
    """What all low-rank beliefs of one model share. The *state* is the layers end to end."""

    def __init__(self, model: FieldModel, rank: int) -> None:
        assert isinstance(model.dynamics, Drift)
        self.model, self.rank = model, rank
        layers = [(model.prior, model.dynamics)]
        layers += [(layer.covariance, layer.drift) for layer in model.layers]
        total = np.sum([covariance.diagonal() for covariance, _ in layers], axis=0)
        # One unit for all layers, so that cutting L weighs them as the map does.
        self.unit = float(total.max()) or 1.0
        self.layers = [PriorLayer(model, *layer, self.unit, rank) for layer in layers]
        self.site_variance = total / self.unit
        self.state_variance = np.concatenate([layer.variance for layer in self.layers])

    def by_layer(self, state: Floats) -> Floats:
        """(layers, sites, ...) from (state, ...)."""
        return state.reshape(len(self.layers), self.model.grid.sites, *state.shape[1:])

    def summed(self, state: Floats, sites: Ints | slice = slice(None)) -> Floats:
        """(sites, ...) the layers' sum. With one layer it may be a view."""
        if len(self.layers) == 1:
            return state[sites]
        return np.asarray(self.by_layer(state)[:, sites].sum(axis=0))

    def block(self, rows: Ints, cols: Ints) -> Floats:
        """The covariance of the layers' sum, in the field's units."""
        block = self.layers[0].covariance.block(rows, cols)
        for layer in self.layers[1:]:
            block += layer.covariance.block(rows, cols)
        return block

    def with_state(self, sites: Ints) -> Floats:
        """(sites, state) covariance of the layers' sum with the state, in multiples of `unit`."""
        rows = np.empty((len(sites), len(self.state_variance)), np.float32)
        for layer, own in zip(self.layers, np.hsplit(rows, len(self.layers)), strict=True):
            layer.fill_rows(sites, own)
        return rows

    def carry_mean(self, state: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        """(state, ...) values at `step`, that many steps later, as a new array."""
        layers = zip(self.layers, self.by_layer(state), self._winds(wind), strict=True)
        moved = [layer.carry(values, step, steps, own) for layer, values, own in layers]
        return moved[0] if len(moved) == 1 else np.concatenate(moved)

    def carry_columns(self, columns: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        """The same for (state, k) columns of a covariance, which a wind that deforms them fades."""
        moved = self.carry_mean(columns, step, steps, wind)
        layers = zip(self.layers, np.split(moved, len(self.layers)), self._winds(wind), strict=True)
        for layer, values, own in layers:
            trust = layer.trust(step, steps, own)
            if trust < _FORGOTTEN:
                values.fill(0)
            elif trust < 1:
                values *= trust
        return moved

    def _winds(self, wind: Wind | None) -> list[Wind | None]:
        """A live wind replaces the main layer's alone."""
        return [wind, *(None for _ in self.layers[1:])]
