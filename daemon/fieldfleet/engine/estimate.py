"""The map at one step, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from fieldfleet.arrays import Floats, Ints
from fieldfleet.learning.validation import Z90
from fieldfleet.model.grid import Grid
from fieldfleet.model.transform import Transform

DOUBT_BELOW_SCALE = 0.3  # a standard deviation, as a share of the depth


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
    ceiling: float = np.inf
    below_scale: Floats | None = None  # what the field lies under the least that a transform holds

    @cached_property
    def mse(self) -> float:
        """tr Σt"""
        return float(self.std @ self.std)

    @property
    def is_blank(self) -> bool:
        return bool(np.isnan(self.mean[0]))

    def blank(self) -> "Estimate":
        """What is shown while there is nothing to show."""
        unknown = np.full(len(self.mean), np.nan)
        return Estimate(self.grid, self.step, unknown, unknown)

    def at(self, sites: int | Ints) -> "Estimate":
        chosen = np.atleast_1d(sites)
        latent = self.latent and (self.latent[0][chosen], self.latent[1][chosen])
        below = None if self.below_scale is None else self.below_scale[chosen]
        return replace(
            self, mean=self.mean[chosen], std=self.std[chosen], latent=latent, below_scale=below
        )

    def knowledge(self, among: Sequence["Estimate"] = ()) -> Floats:
        """(sites,) how much the map saves of the squared error of a guess.

        The guess is the area's mean: in this map, or over all the maps that it is `among`.
        """
        spread = (self.latent or (self.mean, self.std))[1]
        centres = [(each.latent or (each.mean, each.std))[0] for each in among or [self]]
        guessing = float(np.var(centres) + np.mean(spread**2))
        return np.asarray(np.clip(1 - spread**2 / max(guessing, 1e-300), 0, 1))

    def interval(self, deviations: float = Z90) -> tuple[Floats, Floats]:
        centre, spread = self.latent or (self.mean, self.std)
        ends = centre + deviations * spread * np.array([[-1], [1]])
        if self.transform is not None:
            ends = self.transform.back(ends)
        if self.below_scale is not None:
            ends += self.below_scale * (1 - deviations * DOUBT_BELOW_SCALE * np.array([[-1], [1]]))
        low, high = np.clip(ends, self.floor, self.ceiling)
        return low, high

    def chance_above(self, limit: float) -> Floats:
        centre, spread = self.latent or (self.mean, self.std)
        level = np.array(limit) if self.below_scale is None else limit - self.below_scale
        if self.transform is not None:
            level = self.transform.forward(level)
        chance = ndtr(np.clip((centre - level) / np.maximum(spread, 1e-150), -40, 40))
        return np.select([limit < self.floor, limit > self.ceiling], [1.0, 0.0], chance)
