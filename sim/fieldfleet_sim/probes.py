"""One quantity of the simulated world: its true field, and the probes that read it."""

import math
from fnmatch import fnmatchcase

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet_sim.settings import QuantityTruth


class Probed:
    def __init__(self, model: FieldModel, settings: QuantityTruth, noise_std: float | None) -> None:
        """`noise_std` stands in where the quantity's settings have none."""
        self.model, self.settings = model, settings
        self.frame: Floats = np.full(model.grid.sites, np.nan)
        own = math.sqrt(model.noise_variance / model.with_noise(1).noise_variance)
        self._noise_std = next(e for e in (settings.noise_std, noise_std, own) if e is not None)

    def is_carried_by(self, node: str) -> bool:
        return any(fnmatchcase(node, pattern) for pattern in self.settings.carried_by)

    def sense(self, place: Floats, rng: np.random.Generator) -> float:
        """The field with its noise; NaN where there is none."""
        grid = self.model.grid
        site = grid.site_at(*grid.coordinates(*place))
        if site == OUTSIDE or not np.isfinite(self.frame[site]):
            return math.nan
        return float(self.frame[site] + self._noise_std * rng.standard_normal())

    def follow(self, leader: "Probed", step: int) -> None:
        """Mixes the leader's departure from its usual value into this frame."""
        model, share = self.model, self.settings.correlation
        mixed = share * leader._departure(step) + math.sqrt(1 - share**2) * self._departure(step)
        frame = model.plain(model.mean_at(step) + mixed * self._spread)
        self.frame = np.maximum(frame, 0) if model.non_negative else frame

    @property
    def _spread(self) -> float:
        return max(math.sqrt(self.model.prior_variance().mean()), 1e-150)

    def _departure(self, step: int) -> Floats:
        """In standard deviations, on the filter's scale."""
        return (self.model.latent(self.frame) - self.model.mean_at(step)) / self._spread
