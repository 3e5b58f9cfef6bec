"""Drift with an open border in sparse form, for grids too large to krige from a whole rim."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.beyond import Beyond, Kriged
from fieldfleet.estimation.border import split_at_border
from fieldfleet.estimation.shores import kriged_ashore
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.torus import longest_reach

_LONGEST_STEPWISE = 64  # a longer gap under a steady wind is taken in long steps
_UNRELATED = 1e-6  # correlation
_WIDEST_LONG_STEP = 2  # pixels of diffusion; more would make its matrix too full


@dataclass(frozen=True, eq=False)
class _OpenMove:
    """H = S + O·E, in the terms of `border`."""

    inside: Any  # S, sparse
    receivers: Ints
    outside: Any  # O, sparse
    pixels: Ints  # (2, n) rows and columns of what O draws on
    kriged: list[Kriged]  # E

    def applied_to(self, values: Floats) -> Floats:
        moved = np.asarray(self.inside @ values)
        if self.kriged:
            beyond = np.zeros((self.outside.shape[1], *values.shape[1:]), moved.dtype)
            for targets, sites, weights in self.kriged:
                beyond[targets] = weights @ values[sites]
            moved[self.receivers] += self.outside @ beyond
        return moved


@dataclass(frozen=True, eq=False)
class _ShoreMove:
    """The H of `shores`, with limits in place of its damping. That suits only a mean."""

    inside: Any  # S, sparse
    ashore: Ints
    kriged: list[Kriged]

    def applied_to(self, values: Floats) -> Floats:
        moved = np.asarray(self.inside @ values)
        moved[self.ashore] = 0
        for targets, sites, weights in self.kriged:
            near = moved[sites]
            # Under a smooth prior, values carried on beyond their range would feed on themselves.
            lowest, highest = near.min(axis=0, initial=0), near.max(axis=0, initial=0)
            moved[targets] = np.clip(weights @ near, lowest, highest)
        return moved


class SparseDrift:
    """Keeps the matrices for the latest wind.

    With no kernel the border is a shore, which nothing crosses. The sites that would draw on land
    are kriged from the water beside them, under `covariance` or else the model's prior.
    """

    def __init__(
        self,
        model: FieldModel,
        drift: Drift,
        kernel: Kernel | None,
        dtype: type,
        covariance: Covariance | None = None,
    ) -> None:
        self._model, self._drift, self._kernel, self._dtype = model, drift, kernel, dtype
        self._covariance = covariance or model.prior
        self._beyond: Beyond | None = None
        if kernel is not None:
            self._beyond = Beyond(KernelCovariance(kernel, model.grid), dtype)
        self._latest: tuple[object, _OpenMove | _ShoreMove] | None = None

    def carry(self, values: Floats, step: int, steps: int, wind: Wind | None) -> Floats:
        """(sites, ...) values at `step`, that many steps later, as a new array."""
        grid, drift, seconds = self._model.grid, self._drift, self._model.step_seconds
        if steps == 0:
            return values.copy()
        if drift.steady and not any(each.any() for each in drift.conditions(step, wind)):
            return values * drift.persistence(steps * seconds)
        if drift.steady and steps > _LONGEST_STEPWISE:
            if self._blown_away(step, wind, steps * seconds):
                return np.zeros_like(values)
            spread = np.sqrt(2 * drift.diffusion.values.max() * steps * seconds)
            if spread < _WIDEST_LONG_STEP * min(grid.spacing):
                # A steady wind curves across an uneven grid, so it is followed in legs.
                legs = 1 if grid.even else _LONGEST_STEPWISE
                for _ in range(legs):
                    values = self._move(step, wind, steps * seconds / legs).applied_to(values)
                return values
        for ahead in range(1, steps + 1):
            values = self._move(step + ahead, wind, seconds).applied_to(values)
        return values

    def _blown_away(self, step: int, wind: Wind | None, seconds: float) -> bool:
        """Whether all that is then in the area is unrelated to all that is in it now."""
        kernel = self._kernel
        slowest = np.linalg.norm(self._drift.conditions(step, wind)[0], axis=1).min()
        reach = 0.0 if kernel is None else longest_reach(kernel, _UNRELATED)
        return bool(slowest * seconds > np.hypot(*self._model.grid.extent) + reach)

    def _move(self, step: int, wind: Wind | None, seconds: float) -> _OpenMove | _ShoreMove:
        latest = self._latest
        key = seconds, [each.tobytes() for each in self._drift.conditions(step, wind)]
        if latest is None or latest[0] != key:
            last = None if latest is None else latest[1]
            latest = self._latest = key, self._new_move(step, wind, seconds, last)
        return latest[1]

    def _new_move(
        self, step: int, wind: Wind | None, seconds: float, last: _OpenMove | _ShoreMove | None
    ) -> _OpenMove | _ShoreMove:
        """A wind that changes by less than a pixel a step can mostly reuse the `last` kriging."""
        grid, drift, beyond = self._model.grid, self._drift, self._beyond
        persistence, taps = drift.persistence(seconds), drift.taps(grid, seconds, step, wind)
        stencil = split_at_border(grid, persistence, *taps, over_land=beyond is not None)
        inside, receivers = stencil.matrix.astype(self._dtype), stencil.receivers
        if beyond is None:
            if isinstance(last, _ShoreMove) and np.array_equal(last.ashore, receivers):
                return _ShoreMove(inside, receivers, last.kriged)
            return _ShoreMove(inside, receivers, kriged_ashore(self._covariance, grid, receivers))
        outside, pixels = stencil.outside.astype(self._dtype), np.array(stencil.outside_rows_cols)
        if isinstance(last, _OpenMove) and np.array_equal(last.pixels, pixels):
            return _OpenMove(inside, receivers, outside, pixels, last.kriged)
        return _OpenMove(inside, receivers, outside, pixels, beyond.kriged(*pixels))
