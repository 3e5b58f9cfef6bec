"""The kriged Kalman filter of Roy, Simonetto and Leus (2018), exact.

The paper estimates the moving part v and then kriges the stationary part s from what is left. That
equals the joint posterior mean, which is what is computed here. With the readings' innovation
covariance LLᵀ, V = cov(v, readings)·L⁻ᵀ and S = cov(s, readings)·L⁻ᵀ:

    Mv = P − VVᵀ        cov(v, s) = −VSᵀ        Σt = Mv + Σs − SSᵀ − VSᵀ − SVᵀ

Only matrices of the readings' size are factored, so P and Σs may be singular.

With layers, v is all of them end to end at full size. That is exact and costly, so `Sizing` gives
this belief only the layers that move.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import NOISE_FLOOR, Observations
from fieldfleet.estimation.cores import share_out
from fieldfleet.estimation.linalg import slices, whitener
from fieldfleet.estimation.operators import Scaling
from fieldfleet.estimation.recycling import empty_square
from fieldfleet.estimation.stack import StackedTransition, StackedTransitions
from fieldfleet.estimation.transition import Transition, Transitions
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel

_FORGOTTEN = 1e-13  # of the mean; below this a belief is the prior to within rounding
_LONGEST_STEPWISE = 5000  # a model that changes every step is run over this much of a gap at most


def _transitions(model: FieldModel) -> Transitions | StackedTransitions:
    return StackedTransitions(model) if model.layers else Transitions(model)


@dataclass(frozen=True, eq=False)
class DenseBelief:
    transitions: Transitions | StackedTransitions
    step: int
    moving: Floats  # mean of v
    moving_covariance: Floats  # Mv
    fresh: Floats  # mean of s
    moving_gain: Floats  # V, over this step's readings
    fresh_gain: Floats  # S

    @classmethod
    def prior(cls, model: FieldModel, step: int = -1) -> Self:
        transitions = _transitions(model)
        start = np.zeros(len(transitions.prior))
        if model.initial is not None:
            start[: model.grid.sites] = model.initial
        return cls._before_readings(transitions, step, start, transitions.prior)

    @classmethod
    def _before_readings(
        cls,
        transitions: Transitions | StackedTransitions,
        step: int,
        moving: Floats,
        covariance: Floats,
    ) -> Self:
        sites = transitions.model.grid.sites
        gains = np.zeros((len(moving), 0)), np.zeros((sites, 0))
        return cls(transitions, step, moving, covariance, np.zeros(sites), *gains)

    @property
    def model(self) -> FieldModel:
        return self.transitions.model

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        if steps == 0:
            return self
        moving, covariance = self.moving, self.moving_covariance
        if self._at_prior_after(steps):
            moving, covariance = np.zeros_like(moving), self.transitions.prior
        else:
            for transition in self._moves(steps, wind):
                moving, covariance = transition.move(moving), transition.propagate(covariance)
        return self._before_readings(self.transitions, self.step + steps, moving, covariance)

    def carry(self, columns: Floats, steps: int, wind: Wind | None) -> Floats:
        if self._forgets_in(steps):
            return np.zeros_like(columns)
        for transition in self._moves(steps, wind):
            columns = transition.operator.left(columns)
        return np.ascontiguousarray(columns)

    def carry_back(self, columns: Floats, steps: int, wind: Wind | None) -> Floats:
        """The transpose of `carry`."""
        if self._forgets_in(steps):
            return np.zeros_like(columns)
        for transition in self._moves(steps, wind, last_first=True):
            columns = transition.operator.back(columns)
        return columns

    def _moves(
        self, steps: int, wind: Wind | None, last_first: bool = False
    ) -> Iterator[Transition | StackedTransition]:
        model = self.model
        if model.dynamics.steady and all(layer.drift.steady for layer in model.layers):
            yield from _repeat(self.transitions.into(self.step + 1, wind), steps, len(self.moving))
            return
        aheads = range(max(1, steps - _LONGEST_STEPWISE), steps + 1)
        for ahead in reversed(aheads) if last_first else aheads:
            yield self.transitions.into(self.step + ahead, wind)

    def reset(self, model: FieldModel | None = None) -> Self:
        transitions = self.transitions if model is None else _transitions(model)
        start = np.zeros(len(transitions.prior))
        return self._before_readings(transitions, self.step, start, transitions.prior)

    def about_zero(self) -> Self:
        return replace(self, moving=np.zeros_like(self.moving), fresh=np.zeros_like(self.fresh))

    def with_moving(self, moving: Floats) -> Self:
        return replace(self, moving=moving)

    def _forgets_in(self, steps: int) -> bool:
        model = self.model
        left = np.exp(-steps * model.step_seconds / model.longest_memory)
        return model.rests_at_prior and bool(left < _FORGOTTEN)

    def _at_prior_after(self, steps: int) -> bool:
        untouched = self.moving_covariance is self.transitions.prior
        return (untouched and self.model.rests_at_prior) or self._forgets_in(steps)

    @cached_property
    def _factors(self) -> Floats:
        """(parts, sites) on each part of v, in the field."""
        model, every = self.model, np.arange(self.model.grid.sites)
        others = (layer.factors(model.time_of(self.step), every) for layer in model.layers)
        return np.vstack([np.ones(len(every)), *others])

    def _at(self, stacked: Floats, sites: Ints) -> Floats:
        """(sites, n) in the field, from (state, n), as a new array."""
        summed, size = stacked[sites], self.model.grid.sites
        for part in range(1, len(self._factors)):
            summed += self._factors[part, sites, None] * stacked[sites + part * size]
        return summed

    def moving_rows(self, sites: Ints) -> Floats:
        """(sites, state) covariance of the moving part of the field with v, as a new array."""
        return self._at(self.moving_covariance, sites)

    def moving_variance(self) -> Floats:
        factors = self._factors
        by_parts = self.moving_covariance.reshape(*factors.shape, *factors.shape)
        return np.asarray(np.einsum("psqs,ps,qs->s", by_parts, factors, factors))

    def with_state(self, sites: Ints) -> Floats:
        rows = self.moving_rows(sites)
        if self.model.stationary is not None:
            rows -= self.fresh_gain[sites] @ self.moving_gain.T
        return rows

    def informed(self, gain: Floats, surprise: Floats) -> Self:
        return replace(
            self,
            moving=self.moving + gain @ surprise,
            moving_covariance=plus_product(self.moving_covariance, -gain, gain),
        )

    def update(self, observations: Observations) -> Self:
        sites, values, variances = observations
        if not len(sites):
            return self
        with_state, with_fresh = self.with_state(sites), self._with_fresh(sites, self._everywhere)
        among = self._at(with_state.T, sites).T + (
            0 if with_fresh is None else with_fresh[:, sites]
        )
        floor = NOISE_FLOOR * np.maximum(self.model.prior_variance()[sites], among.diagonal())
        whiten = whitener(among + np.diag(np.maximum(variances, floor)))
        surprise = whiten @ (values - self.mean()[sites])
        gain = (whiten @ with_state).T
        updated = self.informed(gain, surprise)
        updated = replace(updated, moving_gain=np.hstack([self.moving_gain, gain]))
        if with_fresh is None:
            return updated
        fresh_gain = (whiten @ with_fresh).T
        return replace(
            updated,
            fresh=self.fresh + fresh_gain @ surprise,
            fresh_gain=np.hstack([self.fresh_gain, fresh_gain]),
        )

    @property
    def _everywhere(self) -> Ints:
        return np.arange(self.model.grid.sites)

    def _with_fresh(self, rows: Ints, cols: Ints) -> Floats | None:
        if self.model.stationary is None:
            return None
        gain = self.fresh_gain[rows] + self._at(self.moving_gain, rows)
        return self.model.stationary.block(rows, cols) - gain @ self.fresh_gain[cols].T

    def with_components(self, rows: Ints, cols: Ints) -> tuple[Floats, Floats | None]:
        """Covariance of u at `rows` with v, and with s, at `cols`."""
        if self.model.layers:
            with_moving = self._at(self.with_state(rows).T, cols).T
        elif len(cols) == len(self.moving) and (np.diff(cols) == 1).all():
            with_moving = self.with_state(rows)
        else:
            with_moving = self.moving_covariance.take(rows[:, None] * len(self.moving) + cols)
            if self.model.stationary is not None:
                with_moving -= self.fresh_gain[rows] @ self.moving_gain[cols].T
        return with_moving, self._with_fresh(rows, cols)

    def mean(self) -> Floats:
        moving = self._at(self.moving[:, None], self._everywhere)[:, 0]
        return self.model.mean_at(self.step) + moving + self.fresh

    def variance(self) -> Floats:
        variance = self.moving_variance()
        if self.model.stationary is not None:
            moving_gain = self._at(self.moving_gain, self._everywhere)
            learned = (self.fresh_gain * (self.fresh_gain + 2 * moving_gain)).sum(axis=1)
            variance = variance + self.model.stationary.diagonal() - learned
        return np.maximum(variance, 0)

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        with_moving, with_fresh = self.with_components(rows, cols)
        return with_moving if with_fresh is None else with_moving + with_fresh

    def across_steps(self, steps: int) -> Floats:
        """(sites, sites) covariance of the field now with the field that many steps later."""
        carried = self.carry(self.with_state(self._everywhere).T, steps, None)
        return replace(self, step=self.step + steps)._at(carried, self._everywhere).T

    def save(self) -> dict[str, Floats]:
        names = ("moving", "moving_covariance", "fresh", "moving_gain", "fresh_gain")
        return {name: getattr(self, name) for name in names}

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        belief = type(self)(self.transitions, step, *(arrays[name] for name in self.save()))
        # The prior itself is not moved on, and moving a copy of it would give not quite the prior.
        if np.array_equal(belief.moving_covariance, self.transitions.prior):
            return replace(belief, moving_covariance=self.transitions.prior)
        return belief


def plus_product(matrix: Floats, left: Floats, right: Floats) -> Floats:
    """matrix + left·rightᵀ, where that is a covariance."""
    result = empty_square(len(matrix))

    # Both triangles, which is quicker than mirroring one.
    def work(part: slice) -> None:
        np.matmul(left[part], right.T, out=result[part])
        result[part] += matrix[part]

    share_out(work, slices(len(matrix)))
    np.fill_diagonal(result, np.maximum(result.diagonal(), 0))
    return result


def _repeat(
    transition: Transition | StackedTransition, steps: int, size: int
) -> Iterator[Transition | StackedTransition]:
    """Many equal steps, by repeated squaring where that is less work than taking each."""
    squaring_cost = 2 if isinstance(transition.operator, Scaling) else max(4, size // 60)
    if steps <= squaring_cost * int(steps).bit_length():
        yield from [transition] * steps
        return
    while steps:
        if steps & 1:
            yield transition
        steps >>= 1
        if steps:
            transition = transition.twice()
