"""Everything that the readings so far determine, as one value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import WindChange
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.readings import Readings

_RUNAWAY = 1e60
Z90 = 1.6448536269514722  # half the width of a 90% interval, in standard deviations


@dataclass(frozen=True, eq=False)
class Estimate:
    """The map at one step, by site."""

    grid: Grid
    step: int
    mean: Floats
    std: Floats

    @cached_property
    def mse(self) -> float:
        """tr Σt"""
        return float(self.std @ self.std)

    def at(self, site: int) -> "Estimate":
        return replace(self, mean=self.mean[[site]], std=self.std[[site]])

    def interval(self, deviations: float = Z90) -> tuple[Floats, Floats]:
        return self.mean - deviations * self.std, self.mean + deviations * self.std


@dataclass(frozen=True, eq=False)
class Estimator:
    belief: Belief
    wind: Wind | None = None  # in place of the model's

    @property
    def step(self) -> int:
        return self.belief.step

    def predict(self, steps: int = 1) -> Self:
        with np.errstate(over="ignore", invalid="ignore"):
            belief = self.belief.predict(steps, self.wind)
            # The papers' propagator can be unstable. Left unobserved, it starts again.
            if not belief.model.rests_at_prior and not belief.variance().max() < _RUNAWAY:
                belief = belief.reset()
        return replace(self, belief=belief)

    def save(self) -> dict[str, Floats]:
        return self.belief.save()

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        return replace(self, belief=self.belief.restore(step, arrays))

    def changed(self, change: WindChange) -> Self:
        return replace(self, wind=change.wind)

    def absorb(self, readings: Readings) -> Self:
        """After readings that were all taken in this step."""
        model = self.belief.model
        sites = model.grid.site_at(readings.x, readings.y)
        inside = sites != OUTSIDE
        noise = np.where(np.isnan(readings.variance), model.noise_variance, readings.variance)
        observations = Observations.merged(sites[inside], readings.value[inside], noise[inside])
        return replace(self, belief=self.belief.update(observations))

    def estimate(self) -> Estimate:
        belief, mean = self.belief, self.belief.mean()
        if belief.model.non_negative:
            mean = np.maximum(mean, 0)
        return Estimate(belief.model.grid, belief.step, mean, np.sqrt(belief.variance()))
