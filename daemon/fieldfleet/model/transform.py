"""A scale on which a skewed, non-negative quantity is closer to Gaussian."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr

from fieldfleet.arrays import Floats

TransformName = Literal["log", "sqrt"]


@dataclass(frozen=True)
class Transform:
    """The filter works on log(y + offset) or √(y + offset). The offset keeps zero well behaved."""

    name: TransformName
    offset: float

    def _shifted(self, values: Floats) -> Floats:
        # Noise can put a reading below zero.
        return np.asarray(np.maximum(values + self.offset, self.offset / 4))

    def forward(self, values: Floats) -> Floats:
        return (
            np.log(self._shifted(values)) if self.name == "log" else np.sqrt(self._shifted(values))
        )

    def squared_slope(self, values: Floats) -> Floats:
        """Turns a small variance at these values into one on the filter's scale."""
        return self._shifted(values) ** -2.0 if self.name == "log" else 0.25 / self._shifted(values)

    def back(self, latent: Floats) -> Floats:
        """Quantiles carry over; the mean does not."""
        grown = (
            np.exp(np.minimum(latent, 100)) if self.name == "log" else np.maximum(latent, 0) ** 2
        )
        return np.asarray(grown - self.offset)

    def mean_slope(self, mean: Floats, std: Floats) -> Floats:
        """Of `back`, over a Gaussian: the factor on it that comes nearest to `back` of it."""
        if self.name == "log":
            return self.moments(mean, std)[0] + self.offset
        ratio = np.clip(mean / np.maximum(std, 1e-150), -30, 30)
        density = np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
        return np.asarray(2 * (mean * ndtr(ratio) + std * density))

    def moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of `back` of a Gaussian."""
        if self.name == "log":
            variance = np.minimum(std**2, 50)
            first = np.exp(np.minimum(mean, 100) + variance / 2)
            return first - self.offset, first * np.sqrt(np.expm1(variance))
        ratio = np.clip(mean / np.maximum(std, 1e-150), -30, 30)
        above, density = ndtr(ratio), np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
        first = (mean**2 + std**2) * above + mean * std * density
        second = (mean**4 + 6 * (mean * std) ** 2 + 3 * std**4) * above
        second += (mean**3 * std + 5 * mean * std**3) * density
        variance = np.where(ratio > 8, 4 * (mean * std) ** 2 + 2 * std**4, second - first**2)
        return first - self.offset, np.sqrt(np.maximum(variance, 0))
