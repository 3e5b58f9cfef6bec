"""Readings such as "<0.5" and ">500", as ordinary ones that tell the filter as much.

Under a positive limit, the value is anywhere between zero and the limit. Otherwise the prediction
is cut off at the limit, and the reading is the one that would move it as far and narrow it as much.
"""

import numpy as np
from scipy.special import log_ndtr

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.readings import Readings, is_censored

_SAYS_NOTHING = 3.0  # standard deviations inside the limit, beyond which the news is no less


def open_ends(readings: Readings) -> Ints:
    """1 or −1 where the true value may be anywhere above or below the reading's, else 0."""
    open_ended = is_censored(readings.variance) & (readings.as_points().value == readings.value)
    return np.where(open_ended, np.sign(readings.variance), 0).astype(np.int64)


def as_ordinary(readings: Readings, sites: Ints, belief: Belief) -> Readings:
    censored = is_censored(readings.variance)
    if not censored.any():
        return readings
    model, plain = belief.model, readings.as_points()
    value, variance = plain.value.copy(), plain.variance.copy()
    halved = censored & (value != readings.value)
    own_noise = model.noise_variance / model.slope_of(value[halved])
    variance[halved] = readings.value[halved] ** 2 / 12 + own_noise
    if not model.provisional:
        cut = censored & ~halved
        latent, noise = _cut_off(
            model.latent(value[cut]),
            np.sign(readings.variance[cut]),
            belief.mean()[sites[cut]],
            belief.variance()[sites[cut]],
            model.noise_variance + model.local_variance,
        )
        value[cut] = model.plain(latent)
        variance[cut] = noise / model.slope_of(value[cut])
    return readings._replace(value=value, variance=variance)


def _cut_off(
    limit: Floats, way: Floats, mean: Floats, variance: Floats, noise: float
) -> tuple[Floats, Floats]:
    total = variance + noise + 1e-300
    inside = np.minimum(way * (mean - limit) / np.sqrt(total), _SAYS_NOTHING)
    # Further out than this the ratio below is lost in rounding, and the reading is the limit.
    near = np.maximum(inside, -30)
    pull = np.exp(-(near**2) / 2 - log_ndtr(near)) / np.sqrt(2 * np.pi)
    narrowing = pull * (pull + near)
    value = mean + way * np.sqrt(total) * (pull / narrowing + near - inside)
    return value, total / narrowing - variance
