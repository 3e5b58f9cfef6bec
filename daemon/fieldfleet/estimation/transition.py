"""A model's H and Q as dense-belief operations, built once for each state of the wind."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.border import Stencil, open_border, split_at_border
from fieldfleet.estimation.linalg import mirror, nearest_covariance, slices, whole
from fieldfleet.estimation.operators import Explicit, Operator, Scaling, Separable
from fieldfleet.estimation.sandwich import sandwich
from fieldfleet.estimation.shores import has_shores, within_shores
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Modes, Propagator, Wind
from fieldfleet.model.field import FieldModel

_NUGGET = 1e-5  # share of the variance; keeps a smooth prior from extrapolating wildly


@dataclass(frozen=True, eq=False)
class Transition:
    operator: Operator  # H
    noise: Floats  # Q

    def move(self, vector: Floats) -> Floats:
        return self.operator.left(vector[:, None])[:, 0]

    def propagate(self, covariance: Floats) -> Floats:
        return sandwich(self.operator, covariance, self.noise)

    def twice(self) -> "Transition":
        noise = self.propagate(self.noise)
        if isinstance(self.operator, Scaling):
            return Transition(Scaling(self.operator.factor**2), noise)
        matrix = self.operator.left(self.operator.left(np.eye(len(noise))))
        matrix[np.abs(matrix) < 1e-100] = 0
        return Transition(Explicit(matrix), noise)


class Transitions:
    """Shared by all beliefs of one model."""

    def __init__(self, model: FieldModel) -> None:
        self.model = model
        self._latest: tuple[bytes, Transition] | None = None

    @cached_property
    def prior(self) -> Floats:
        return whole(self.model.prior)

    @cached_property
    def _given_noise(self) -> Floats | None:
        return None if self.model.process_noise is None else whole(self.model.process_noise)

    @cached_property
    def _noise_or_zero(self) -> Floats:
        return np.zeros_like(self.prior) if self._given_noise is None else self._given_noise

    def into(self, step: int, wind: Wind | None) -> Transition:
        model, dynamics = self.model, self.model.dynamics
        if isinstance(dynamics, Modes):
            return Transition(dynamics, self._noise_or_zero)
        if isinstance(dynamics, Drift):
            conditions = dynamics.conditions(step, wind)
        else:
            conditions = dynamics.conditions(model.step_seconds, step, wind)
        key = b"|".join(each.tobytes() for each in conditions)
        latest = self._latest
        if latest is None or latest[0] != key:
            if isinstance(dynamics, Drift):
                latest = key, self._drift(dynamics, step, wind)
            else:
                shift = dynamics.translation_on(model.grid, model.step_seconds, step, wind)
                latest = key, self._propagator(dynamics, shift, conditions[1])
            self._latest = latest
        return latest[1]

    def _drift(self, drift: Drift, step: int, wind: Wind | None) -> Transition:
        model, grid = self.model, self.model.grid
        down, across = drift.taps(grid, model.step_seconds, step, wind)
        persistence = drift.persistence(model.step_seconds)
        stencil = split_at_border(grid, persistence, down, across, not has_shores(model.prior))
        if self._given_noise is not None:
            return Transition(stencil.inside, self._given_noise)
        if has_shores(model.prior) and not isinstance(stencil.inside, Scaling):
            return self._within_shores(stencil)
        noise = sandwich(stencil.inside, self.prior)
        np.subtract(self.prior, noise, out=noise)
        operator, valid = stencil.inside, isinstance(stencil.inside, Scaling)
        if isinstance(model.prior, KernelCovariance) and not valid:
            operator = open_border(model.prior, stencil, noise)
            valid = len(down.first) == 1 and not grid.projection.on_earth
        mirror(noise)
        # Converging winds, or pixels that change size across the map, can crowd more variance
        # into a place than the prior has there.
        scale = float(self.prior.diagonal().max())
        return Transition(operator, noise if valid else nearest_covariance(noise, scale))

    def _within_shores(self, stencil: Stencil) -> Transition:
        variance = float(self.prior.diagonal().max())
        if variance == 0:
            return Transition(stencil.inside, self.prior)
        prior = self.prior + _NUGGET * variance * np.eye(len(self.prior))
        operator = within_shores(prior, stencil)
        return Transition(operator, prior - sandwich(operator, prior))

    def _propagator(self, propagator: Propagator, shift: Floats, dilation: Floats) -> Transition:
        grid = self.model.grid
        noise = self._noise_or_zero
        if factors := propagator.factors(grid, shift, dilation):
            return Transition(Separable(grid, *factors), noise)
        matrix = np.empty_like(noise)
        for part in slices(grid.sites):
            matrix[part] = propagator.rows(grid, np.arange(grid.sites)[part], shift, dilation)
        return Transition(Explicit(matrix), noise)
