"""One sample that a node's own samples before and after it, at the same place, both contradict."""

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Floats, Ints

_SPIKE = 5.0  # standard deviations of the field
_RETURNS_WITHIN = 1 / 3  # of the spike


def spikes(
    node: NDArray[np.str_], site: Ints, time: Floats, value: Floats, spread: Floats
) -> Bools:
    """Of one step's readings. The first and last of each node have no two sides, so they pass."""
    order = np.lexsort((value, site, time, node))
    before, own, after = order[:-2], order[1:-1], order[2:]
    rise, fall = value[own] - value[before], value[own] - value[after]
    size = np.minimum(np.abs(rise), np.abs(fall))
    found = np.zeros(len(value), bool)
    found[own] = (
        (node[before] == node[after])
        & (time[before] < time[own])
        & (time[own] < time[after])
        & ((site[before] == site[own]) | (site[after] == site[own]))
        & (size > _SPIKE * spread[own])
        & (np.abs(rise - fall) < _RETURNS_WITHIN * size)
    )
    return found
