"""Which robot goes to which site."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from fieldfleet.arrays import Floats, Ints


def assign(distance: Floats, noise_variances: Floats) -> Ints:
    """The robot for each site, with the least total travel.

    `distance` is (sites, robots). Site i was planned for the i-th best sensor, so only a robot
    that good may take it.
    """
    planned = np.sort(noise_variances)[: len(distance)]
    penalty = (distance.max(initial=0) + 1) * (len(distance) + 1)
    unfit = noise_variances > planned[:, None] * (1 + 1e-9)
    return np.asarray(linear_sum_assignment(distance + penalty * unfit)[1])
