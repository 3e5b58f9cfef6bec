"""The drift of `shores`, for a low-rank belief whose prior is no plain kernel.

Only a lattice of *anchors* drifts, and all other sites are kriged from those that are afloat. That
is sound for any prior and wind. The price is that each move forgets detail finer than the lattice.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.border import split_at_border
from fieldfleet.estimation.linalg import slices
from fieldfleet.estimation.shores import Arrivals
from fieldfleet.model.covariance import Covariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

_NUGGET = 1e-6  # share of the variance; any less would magnify single precision's rounding


class _Move(NamedTuple):
    arriving: Any  # S[Z, :] for the anchors Z, sparse
    weights: Floats  # Γ[Z, Z]⁻¹·T


class AnchoredDrift:
    """Keeps the matrices for the latest wind."""

    def __init__(self, model: FieldModel, drift: Drift, prior: Covariance, anchors: int) -> None:
        self._model, self._drift, self._prior, self._count = model, drift, prior, anchors
        self._latest: tuple[object, _Move] | None = None

    @cached_property
    def _anchors(self) -> Ints:
        return self._model.grid.lattice(self._count)[0]

    @cached_property
    def _with_anchors(self) -> Floats:
        """Γ[:, Z]"""
        sites = np.arange(self._model.grid.sites)
        block = np.empty((len(sites), len(self._anchors)))
        for part in slices(len(self._anchors)):
            block[:, part] = self._prior.block(sites, self._anchors[part])
        return block

    def carry(self, values: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        """(sites, ...) values at `step`, that many steps later, as a new array."""
        drift = self._drift
        if steps == 0:
            return values.copy()
        if drift.steady and not any(each.any() for each in drift.conditions(step, wind)):
            return values * drift.persistence(steps * self._model.step_seconds)
        move = self._move(step + 1, wind)
        weights = move.weights @ (move.arriving @ values)
        if drift.steady and steps > 1:
            weights = np.linalg.matrix_power(self._onward(move), steps - 1) @ weights
        else:
            for ahead in range(2, steps + 1):
                weights = self._onward(self._move(step + ahead, wind)) @ weights
        return np.asarray(self._with_anchors @ weights, values.dtype)

    def _onward(self, move: _Move) -> Floats:
        """One more step, as a map of the anchors' kriging weights."""
        return np.asarray(move.weights @ (move.arriving @ self._with_anchors))

    def _move(self, step: int, wind: Wind | None) -> _Move:
        key, latest = [each.tobytes() for each in self._drift.conditions(step, wind)], self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._new_move(step, wind)
        return latest[1]

    def _new_move(self, step: int, wind: Wind | None) -> _Move:
        grid, seconds, anchors = self._model.grid, self._model.step_seconds, self._anchors
        taps = self._drift.taps(grid, seconds, step, wind)
        stencil = split_at_border(grid, 1.0, *taps, over_land=False)
        afloat = np.flatnonzero(~np.isin(anchors, stencil.receivers))
        arriving, weights = stencil.matrix[anchors], np.zeros((len(anchors), len(anchors)))
        variance = float(self._prior.diagonal().max())
        if not len(afloat) or variance == 0:
            return _Move(arriving, weights)
        among = self._with_anchors[np.ix_(anchors[afloat], afloat)]
        among += _NUGGET * variance * np.eye(len(afloat))
        patterns, excess = Arrivals.of(among, self._covariance_of(arriving[afloat]))
        # The root of the excess would do to fit the prior. Damping by all of it also leaves room
        # for doubt in these patterns, which the lattice follows worst.
        damped = patterns / np.maximum(excess, 1) @ patterns.T
        weights[np.ix_(afloat, afloat)] = self._drift.persistence(seconds) * damped
        return _Move(arriving, weights)

    def _covariance_of(self, mixtures: Any) -> Floats:
        """Under the prior, of the weighted sums that are the rows of a sparse matrix."""
        sources = np.unique(mixtures.indices)
        mixtures = mixtures[:, sources].tocsc()
        with_sources = np.empty((mixtures.shape[0], len(sources)))
        for part in slices(len(sources)):
            with_sources[:, part] = mixtures @ self._prior.block(sources, sources[part])
        return np.asarray(mixtures @ with_sources.T)
