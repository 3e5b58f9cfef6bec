"""A field is a sum of layers, each with its own variance, range, memory and motion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import Covariance, KernelCovariance, covariance_on_part
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.grid import Grid


@dataclass(frozen=True, eq=False)
class Layer:
    """Σ factor(place, time) · w(place, time), over one or two fields w, its *parts*.

    Each w has this covariance, and fades and moves as `drift` says. A plain layer has one part
    with a factor of one. A cycle has two, under a cosine and a sine, so that each place gets its
    own amplitude and phase. With a covariate as the factor, w is the error of its coefficient.
    """

    covariance: Covariance
    drift: Drift
    name: str = ""
    period: float | None = None  # seconds
    covariate: Covariate | None = None
    centre: float = 0.0  # the covariate's value at which it adds nothing
    coefficient: float = 0.0  # of the covariate, before any reading
    beyond: tuple[float, float] | None = None  # if given, the factor is the excess over this span
    stands_in: bool = False  # it counts only at times for which the covariate is not known

    @property
    def parts(self) -> int:
        return 1 if self.period is None else 2

    @property
    def moves(self) -> bool:
        return self.drift.moves

    @property
    def uniform(self) -> bool:
        """Each w is one number for the whole area."""
        covariance = self.covariance
        return isinstance(covariance, KernelCovariance) and covariance.kernel.family == "uniform"

    @property
    def steady(self) -> bool:
        """Its covariance between places is the same at all times."""
        return self.covariate is None or self.covariate.times is None

    def on_part(self, grid: Grid, sites: Ints) -> "Layer":
        """On a grid of only these sites."""
        wind, diffusion = (
            each if each.uniform else Schedule(each.values[:, sites])
            for each in (self.drift.wind, self.drift.diffusion)
        )
        return replace(
            self,
            covariance=covariance_on_part(self.covariance, grid, sites),
            drift=Drift(self.drift.memory, wind, diffusion),
            covariate=self.covariate and self.covariate.on_sites(sites),
        )

    def scale(self, time: Floats | float, sites: Ints) -> Floats:
        """(sites,) the factor without the cycle, at one Unix time or at one for each site."""
        if self.covariate is None:
            return np.ones(len(sites))
        if self.stands_in:
            return np.where(self.covariate.covers(time), 0.0, np.ones(len(sites)))
        return self._factor_at(self.covariate.at(time, sites))

    def _factor_at(self, values: Floats) -> Floats:
        return values - (self.centre if self.beyond is None else np.clip(values, *self.beyond))

    def factors(self, time: Floats | float, sites: Ints) -> Floats:
        """(parts, sites)"""
        scale = self.scale(time, sites)
        if self.period is None:
            return scale[None]
        phase = 2 * np.pi * (np.asarray(time) % self.period) / self.period
        return np.array([scale * np.cos(phase), scale * np.sin(phase)])

    def block(self, time: float, rows: Ints, cols: Ints) -> Floats:
        """What it adds to the covariance of the field at one time."""
        block = self.covariance.block(rows, cols)
        if self.covariate is not None:
            block *= self.scale(time, rows)[:, None]
            block *= self.scale(time, cols)
        return block

    @cached_property
    def _usual_scale(self) -> Floats:
        if self.covariate is None or self.stands_in:
            return np.full(len(self.covariance.diagonal()), 0.0 if self.stands_in else 1.0)
        factors = self._factor_at(self.covariate.frames)
        return np.asarray(np.copysign(np.sqrt(np.mean(factors**2, axis=0)), factors.sum(axis=0)))

    def usual_scale(self, sites: Ints) -> Floats:
        """`scale` at no particular time: its root mean square, with its usual sign."""
        return self._usual_scale[sites]

    @cached_property
    def usual_variance(self) -> Floats:
        """(sites,)"""
        return np.asarray(self.covariance.diagonal() * self._usual_scale**2)

    def kept_after(self, seconds: Floats) -> Floats:
        """The correlation at one place over so much time, leaving motion aside."""
        kept = np.exp(-np.abs(seconds) / self.drift.memory)
        if self.period is not None:
            kept = kept * np.cos(2 * np.pi * seconds / self.period)
        return np.asarray(kept)
