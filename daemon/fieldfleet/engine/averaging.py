"""The mean of some steps' maps, with the error of that mean.

Errors at different steps are related, and the smoother knows how on the filter's scale. Each step's
error in the user's units is thus split in three: a part in proportion to that one, what a transform
adds beyond it, and the doubt that the readings called for. The last is taken to persist.
"""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.publishing import Caution, widened
from fieldfleet.estimation.belief import Marginals
from fieldfleet.model.transform import Transform


def sensitivity(belief: Marginals, caution: Caution) -> Floats:
    """(sites,) what a unit of error on the filter's scale comes to in the published map."""
    variance = widened(belief, caution.widening)
    stretch = np.sqrt(variance / np.maximum(belief.variance(), 1e-300))
    if (transform := belief.model.transform) is None:
        return stretch
    return stretch * transform.mean_slope(belief.mean(), np.sqrt(variance))


class Average:
    def __init__(self, sites: int) -> None:
        self._count = 0
        self._mean, self._std, self._linear, self._curved, self._doubt = np.zeros((5, sites))
        self._floor, self._ceiling = np.inf, -np.inf

    def add(self, estimate: Estimate, belief: Marginals, caution: Caution) -> None:
        """`estimate` is what was published of the belief."""
        linear = sensitivity(belief, caution) ** 2 * belief.variance()
        usual = widened(belief, caution.widening)
        if estimate.transform is not None:
            usual = estimate.transform.moments(belief.mean(), np.sqrt(usual))[1] ** 2
        self._mean += estimate.mean
        self._std += estimate.std
        self._linear += np.sqrt(linear)
        self._curved += np.sqrt(np.maximum(usual - linear, 0))
        self._doubt += np.sqrt(np.maximum(estimate.std**2 - usual, 0))
        self._floor = min(self._floor, estimate.floor)
        self._ceiling = max(self._ceiling, estimate.ceiling)
        self._count += 1

    def estimate(self, first: Estimate, variance_of_sum: Floats | None) -> Estimate:
        """Without the variance of the proportional parts' sum, every error is taken to persist."""
        mean, std = self._mean / self._count, self._std / self._count
        if variance_of_sum is not None:
            related = np.minimum(variance_of_sum / np.maximum(self._linear**2, 1e-300), 1)
            total = variance_of_sum + related * self._curved**2 + self._doubt**2
            std = np.sqrt(total) / self._count
        return with_moments(first, mean, std, self._floor, self._ceiling)


def with_moments(
    like: Estimate, mean: Floats, std: Floats, floor: float, ceiling: float
) -> Estimate:
    """The mean of skewed maps is skewed too, and gets the intervals of a log-normal."""
    if like.transform is None or (shifted := mean + like.transform.offset).min() <= 0:
        return Estimate(like.grid, like.step, mean, std, floor=floor, ceiling=ceiling)
    variance = np.log1p((std / shifted) ** 2)
    latent = np.log(shifted) - variance / 2, np.sqrt(variance)
    scale = Transform("log", like.transform.offset)
    return Estimate(like.grid, like.step, mean, std, scale, latent, floor, ceiling)
