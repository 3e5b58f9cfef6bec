"""The map at one step, in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from fieldfleet.arrays import Floats, Ints
from fieldfleet.learning.validation import Z90
from fieldfleet.model.grid import Grid
from fieldfleet.model.transform import Transform


@dataclass(frozen=True, eq=False)
class Estimate:
    """By site. With a transform, the intervals are skewed."""

    grid: Grid
    step: int
    mean: Floats
    std: Floats
    transform: Transform | None = None
    latent: tuple[Floats, Floats] | None = None  # the Gaussian's mean and std, if they differ
    floor: float = -np.inf

    @cached_property
    def mse(self) -> float:
        """tr Σt"""
        return float(self.std @ self.std)

    def at(self, sites: int | Ints) -> "Estimate":
        chosen = np.atleast_1d(sites)
        latent = self.latent and (self.latent[0][chosen], self.latent[1][chosen])
        return replace(self, mean=self.mean[chosen], std=self.std[chosen], latent=latent)

    def interval(self, deviations: float = Z90) -> tuple[Floats, Floats]:
        centre, spread = self.latent or (self.mean, self.std)
        ends = centre + deviations * spread * np.array([[-1], [1]])
        low, high = np.maximum(
            ends if self.transform is None else self.transform.back(ends), self.floor
        )
        return low, high

    def chance_above(self, limit: float) -> Floats:
        centre, spread = self.latent or (self.mean, self.std)
        level = limit if self.transform is None else self.transform.forward(np.array(limit))
        chance = ndtr(np.clip((centre - level) / np.maximum(spread, 1e-150), -40, 40))
        return np.where(limit < self.floor, 1.0, chance)
