"""The prior Γ of a low-rank belief, which is never held whole, and how its layers move."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.inflow import SparseDrift
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

_FORGOTTEN = 1e-7  # of the mean; less is lost in single precision


class PriorLayer:
    """One layer. Its covariances come in multiples of `unit`, a variance."""

    def __init__(
        self, model: FieldModel, covariance: Covariance, drift: Drift, unit: float
    ) -> None:
        assert isinstance(covariance, KernelCovariance)
        self.covariance, self.variance = covariance, covariance.diagonal() / unit
        self._model, self._drift, self._unit = model, drift, unit
        self._motion = SparseDrift(model, drift, covariance.kernel, np.float32)

    @cached_property
    def _by_offset(self) -> Floats:
        grid = self._model.grid
        down, across = np.arange(1 - grid.rows, grid.rows), np.arange(1 - grid.cols, grid.cols)
        return np.asarray(self.variance[0] * self.covariance.by_offset(down, across), np.float32)

    def fill_rows(self, sites: Ints, rows: Floats) -> None:
        """Writes the covariance of these sites with all sites into `rows`."""
        grid, covariance = self._model.grid, self.covariance
        for row, site in zip(rows, sites, strict=True):
            if grid.projection.on_earth:
                distance = cdist(covariance.points[[site]], covariance.points)[0]
                row[:] = self.variance[0] * covariance.kernel.correlation(distance)
            else:
                down, across = (
                    length - 1 - index[site]
                    for length, index in zip(grid.shape, grid.site_rows_cols, strict=True)
                )
                window = self._by_offset[down : down + grid.rows, across : across + grid.cols]
                row[:] = window.ravel() if grid.mask is None else window[grid.mask]

    def forgets(self, steps: int) -> bool:
        return self._drift.persistence(steps * self._model.step_seconds) < _FORGOTTEN

    def carry(self, values: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        if self.forgets(steps) or not values.any():
            return np.zeros_like(values)
        return self._motion.carry(values, step, steps, wind)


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
        self.layers = [PriorLayer(model, *layer, self.unit) for layer in layers]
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

    def carry(self, state: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        """(state, ...) values at `step`, that many steps later, as a new array."""
        main, *others = self.by_layer(state)
        moved = [self.layers[0].carry(main, step, steps, wind)]
        for layer, values in zip(self.layers[1:], others, strict=True):
            moved.append(layer.carry(values, step, steps, None))
        return np.concatenate(moved) if others else moved[0]
