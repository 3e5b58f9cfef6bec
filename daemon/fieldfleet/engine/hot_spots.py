"""The places at which a map is surely highest."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from fieldfleet.engine.estimate import Estimate

_APART = 1 / 12  # of the area's longer side
_LIKELY = 0.8  # the chance of being above the area's mean, from which a peak is a hot spot


class HotSpot(NamedTuple):
    site: int
    mean: float
    low: float  # of its 90% interval
    high: float
    chance: float  # of being above the area's mean


def hot_spots(estimate: Estimate, most: int) -> list[HotSpot]:
    """Peaks of the interval's lower end, so that a wild guess at the edge is none."""
    grid, (low, high) = estimate.grid, estimate.interval()
    reach = max(round(_APART * max(grid.shape)), 1)
    image = np.nan_to_num(grid.image(low), nan=-np.inf)
    is_peak = grid.at_sites(maximum_filter(image, 2 * reach + 1)) == low
    chance = estimate.chance_above(float(estimate.mean.mean()))
    peaks = np.flatnonzero(is_peak & (chance >= _LIKELY) & (estimate.mean > estimate.mean.mean()))
    rows, cols = grid.site_rows_cols
    spots: list[HotSpot] = []
    for site in peaks[np.argsort(-low[peaks], kind="stable")].tolist():
        gaps = (max(abs(rows[site] - rows[e.site]), abs(cols[site] - cols[e.site])) for e in spots)
        if len(spots) < most and all(gap > reach for gap in gaps):
            values = (float(each[site]) for each in (estimate.mean, low, high, chance))
            spots.append(HotSpot(site, *values))
    return spots
