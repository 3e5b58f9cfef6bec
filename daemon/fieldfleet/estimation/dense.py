"""The kriged Kalman filter of Roy, Simonetto and Leus (2018), exact.

The paper estimates the moving part v and then kriges the stationary part s from what is left. That
equals the joint posterior mean, which is what is computed here. With the readings' innovation
covariance LLᵀ, V = cov(v, readings)·L⁻ᵀ and S = cov(s, readings)·L⁻ᵀ:

    Mv = P − VVᵀ        cov(v, s) = −VSᵀ        Σt = Mv + Σs − SSᵀ − VSᵀ − SVᵀ

Only matrices of the readings' size are factored, so P and Σs may be singular.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import NOISE_FLOOR, Observations
from fieldfleet.estimation.linalg import slices, whitener
from fieldfleet.estimation.operators import Scaling
from fieldfleet.estimation.recycling import empty_square
from fieldfleet.estimation.transition import Transition, Transitions
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

_FORGOTTEN = 1e-13  # of the mean; below this a belief is the prior to within rounding
_LONGEST_STEPWISE = 5000  # a model that changes every step is run over this much of a gap at most


@dataclass(frozen=True, eq=False)
class DenseBelief:
    transitions: Transitions
    step: int
    moving: Floats  # mean of v
    moving_covariance: Floats  # Mv
    fresh: Floats  # mean of s
    moving_gain: Floats  # V, over this step's readings; kept only if there is an s
    fresh_gain: Floats  # S

    @classmethod
    def prior(cls, model: FieldModel, step: int = -1) -> Self:
        transitions = Transitions(model)
        start = np.zeros(model.grid.sites) if model.initial is None else model.initial
        return cls._before_readings(transitions, step, start, transitions.prior)

    @classmethod
    def _before_readings(
        cls, transitions: Transitions, step: int, moving: Floats, covariance: Floats
    ) -> Self:
        none = np.zeros((len(moving), 0))
        return cls(transitions, step, moving, covariance, np.zeros(len(moving)), none, none)

    @property
    def model(self) -> FieldModel:
        return self.transitions.model

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        if steps == 0:
            return self
        moving, covariance = self.moving, self.moving_covariance
        if self._at_prior_after(steps):
            moving, covariance = np.zeros_like(moving), self.transitions.prior
        elif self.model.dynamics.steady:
            transition = self.transitions.into(self.step + 1, wind)
            moving, covariance = _repeat(transition, steps, moving, covariance)
        else:
            for ahead in range(max(1, steps - _LONGEST_STEPWISE), steps + 1):
                transition = self.transitions.into(self.step + ahead, wind)
                moving, covariance = transition.move(moving), transition.propagate(covariance)
        return self._before_readings(self.transitions, self.step + steps, moving, covariance)

    def reset(self, model: FieldModel | None = None) -> Self:
        transitions = self.transitions if model is None else Transitions(model)
        return self._before_readings(
            transitions, self.step, np.zeros_like(self.moving), transitions.prior
        )

    def about_zero(self) -> Self:
        return replace(self, moving=np.zeros_like(self.moving), fresh=np.zeros_like(self.fresh))

    def _at_prior_after(self, steps: int) -> bool:
        model = self.model
        if not (model.rests_at_prior and isinstance(model.dynamics, Drift)):
            return False
        left = model.dynamics.persistence(steps * model.step_seconds)
        return self.moving_covariance is self.transitions.prior or left < _FORGOTTEN

    def update(self, observations: Observations) -> Self:
        sites, values, variances = observations
        if not len(sites):
            return self
        with_moving, with_fresh = self.with_components(sites, np.arange(len(self.moving)))
        among = with_moving[:, sites] + (0 if with_fresh is None else with_fresh[:, sites])
        floor = NOISE_FLOOR * np.maximum(self.model.prior_variance()[sites], among.diagonal())
        whiten = whitener(among + np.diag(np.maximum(variances, floor)))
        surprise = whiten @ (values - self.mean()[sites])
        gain = (whiten @ with_moving).T
        updated = replace(
            self,
            moving=self.moving + gain @ surprise,
            moving_covariance=_less_outer(self.moving_covariance, gain),
        )
        if with_fresh is None:
            return updated
        fresh_gain = (whiten @ with_fresh).T
        return replace(
            updated,
            fresh=self.fresh + fresh_gain @ surprise,
            moving_gain=np.hstack([self.moving_gain, gain]),
            fresh_gain=np.hstack([self.fresh_gain, fresh_gain]),
        )

    def with_components(self, rows: Ints, cols: Ints) -> tuple[Floats, Floats | None]:
        """Covariance of u at `rows` with v, and with s, at `cols`."""
        if len(cols) == len(self.moving) and (np.diff(cols) == 1).all():
            with_moving = self.moving_covariance[rows]
        else:
            with_moving = self.moving_covariance.take(rows[:, None] * len(self.moving) + cols)
        if self.model.stationary is None:
            return with_moving, None
        with_moving -= self.fresh_gain[rows] @ self.moving_gain[cols].T
        learned = (self.fresh_gain[rows] + self.moving_gain[rows]) @ self.fresh_gain[cols].T
        return with_moving, self.model.stationary.block(rows, cols) - learned

    def mean(self) -> Floats:
        return self.model.mean_at(self.step) + self.moving + self.fresh

    def variance(self) -> Floats:
        variance = self.moving_covariance.diagonal()
        if self.model.stationary is not None:
            learned = (self.fresh_gain * (self.fresh_gain + 2 * self.moving_gain)).sum(axis=1)
            variance = variance + self.model.stationary.diagonal() - learned
        return np.maximum(variance, 0)

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        with_moving, with_fresh = self.with_components(rows, cols)
        return with_moving if with_fresh is None else with_moving + with_fresh

    def save(self) -> dict[str, Floats]:
        names = ("moving", "moving_covariance", "fresh", "moving_gain", "fresh_gain")
        return {name: getattr(self, name) for name in names}

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        return type(self)(self.transitions, step, *(arrays[name] for name in self.save()))


def _less_outer(matrix: Floats, gain: Floats) -> Floats:
    result = empty_square(len(matrix))
    # Both triangles, which is quicker than mirroring one.
    for part in slices(len(matrix)):
        np.matmul(gain[part], gain.T, out=result[part])
        np.subtract(matrix[part], result[part], out=result[part])
    np.fill_diagonal(result, np.maximum(result.diagonal(), 0))
    return result


def _repeat(
    transition: Transition, steps: int, moving: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Many equal steps, by repeated squaring where that is less work than taking each."""
    squaring_cost = 2 if isinstance(transition.operator, Scaling) else max(4, len(moving) // 60)
    if steps <= squaring_cost * steps.bit_length():
        for _ in range(steps):
            moving, covariance = transition.move(moving), transition.propagate(covariance)
        return moving, covariance
    while steps:
        if steps & 1:
            moving, covariance = transition.move(moving), transition.propagate(covariance)
        steps >>= 1
        if steps:
            transition = transition.twice()
    return moving, covariance
