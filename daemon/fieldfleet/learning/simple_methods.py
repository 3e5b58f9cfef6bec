"""What a few lines of pandas would give. A map that cannot beat these is not worth having."""

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats, Ints, sum_by
from fieldfleet.learning.ground import Ground

_NEIGHBOURS = 200  # further ones have next to no weight
_SPARE_SITES = 2  # beyond its terms, that a regression needs; with fewer it is left out


class SimpleMethods:
    """Each uses the latest step that had readings, and no later one."""

    def __init__(self, ground: Ground) -> None:
        self._ground, self._points = ground, ground.grid.site_points
        self._sums, self._counts = np.zeros((2, ground.grid.sites))
        self._sites, self._values, self._time = np.zeros(0, np.int64), np.zeros(0), 0.0
        self._departures = np.zeros(0)

    @property
    def ready(self) -> bool:
        return bool(len(self._sites))

    def hear(self, time: float, sites: Ints, values: Floats) -> None:
        """One step's readings."""
        if not len(sites):
            return
        self._sites, group = np.unique(sites, return_inverse=True)
        self._values, self._time = sum_by(group, values) / np.bincount(group), time
        self._sums[self._sites] += self._values
        self._counts[self._sites] += 1
        self._departures = self._values - self._usual(self._sites)

    def _usual(self, sites: Ints) -> Floats:
        return np.asarray(self._sums[sites] / np.maximum(self._counts[sites], 1))

    def guesses(self, sites: Ints) -> dict[str, Floats]:
        count = list(range(1, min(_NEIGHBOURS, len(self._sites)) + 1))
        distance, near = KDTree(self._points[self._sites]).query(self._points[sites], count)
        weights = 1 / (distance + 1e-3 * min(self._ground.grid.spacing)) ** 2

        def spread(values: Floats) -> Floats:
            return np.asarray((weights * values[near]).sum(axis=1) / weights.sum(axis=1))

        plain, with_usual = spread(self._values), self._usual(sites) + spread(self._departures)
        found = {
            "fleet mean": np.full(len(sites), self._values.mean()),
            "inverse distance": plain,
            "usual value plus departures": np.where(self._counts[sites] > 0, with_usual, plain),
        }
        if self._ground.covariates:
            known, wanted, regressed = self._terms(self._sites), self._terms(sites), plain
            if len(known) >= known.shape[1] + _SPARE_SITES:
                slopes = np.linalg.lstsq(known, self._values)[0]
                regressed = wanted @ slopes + spread(self._values - known @ slopes)
            found["regression plus inverse distance"] = regressed
        return found

    def _terms(self, sites: Ints) -> Floats:
        ground = self._ground
        covariates = [each.at(self._time, sites) for each in ground.covariates.values()]
        position = ground.metres[sites, :2] / max(ground.grid.extent)
        return np.column_stack([np.ones(len(sites)), position, *covariates])
