"""What the places and times of the readings cannot show, and the caution that takes its place.

Cross-validation hides readings from among the others, so it is blind to all of this.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from fieldfleet.arrays import Floats, sum_by
from fieldfleet.learning.samples import FLAT_DIMS, Samples

_ROAD_WIDTH = 0.04  # of the area's extent across it, as a standard deviation
_ACROSS_A_ROAD = 1 / 8  # of that extent
_COVERED = 0.5  # of the area's extent, for the readings to speak for all of it
_LEVEL_REACH = 3  # times the readings' extent
_LONGEST, _ALONG_ONE_PASS = 5, 1 / 3  # ranges, in those extents
_UNSEEN_GROUND = 1.5  # factor on the error bars, as so little ground may be calmer than the rest
_MOST_PLACES = 600
_FEW_PAIRS = 0.05  # share of all pairs of places
_TOGETHER = 0.08  # of the readings' extent, as a standard deviation within a step
_RETURNS, _RETURN_AFTER = 0.1, 0.1  # share of the sites read again, after that share of the record


class Road(NamedTuple):
    bearing: float
    across: float  # a cautious range, metres


@dataclass(frozen=True, eq=False)
class Footprint:
    samples: Samples

    @cached_property
    def _area(self) -> Floats:
        return self.samples.ground.metres[:, :FLAT_DIMS]

    @cached_property
    def _places(self) -> Floats:
        return self._area[np.unique(self.samples.site)]

    @cached_property
    def road(self) -> Road | None:
        """If the readings lie along one line, and say nothing of the field across it."""
        if len(self._places) < 3 or self.samples.ground.has_shores:
            return None
        spreads, directions = np.linalg.eigh(np.cov(self._places.T))
        extent = float(np.ptp(self._area @ directions[:, 0]))
        width, length = np.sqrt(np.maximum(spreads, 0))
        narrow = width <= _ROAD_WIDTH * min(extent, 3 * length)
        if not narrow or extent < 2 * max(self.samples.grid.spacing):
            return None
        return Road(math.degrees(math.atan2(*directions[:, 1])) % 180, _ACROSS_A_ROAD * extent)

    @cached_property
    def gap(self) -> float | None:
        """The distance from most of the area to a reading, if few places are that far apart."""
        away = KDTree(self._places).query(self._area[:: 1 + len(self._area) // 5000])[0]
        gap = float(np.median(away))
        apart = pdist(self._places[:: 1 + len(self._places) // _MOST_PLACES])
        if not len(apart) or gap <= np.quantile(apart, _FEW_PAIRS):
            return None
        return gap if np.mean((gap / 1.5 < apart) & (apart < 2 * gap)) < _FEW_PAIRS else None

    @property
    def longest_range(self) -> float:
        extents = _ALONG_ONE_PASS if self.one_pass else _LONGEST
        return min(extents * self.samples.extent, self.gap or math.inf)

    @property
    def level_range(self) -> float:
        """How far a change that all the readings share is trusted to reach."""
        samples = self.samples
        if self.gap is not None:
            return _LEVEL_REACH * min(samples.extent, self.gap / 2)
        covered = self.road is None and samples.extent >= _COVERED * max(samples.grid.extent)
        return math.inf if covered else _LEVEL_REACH * samples.extent

    @cached_property
    def lone(self) -> bool:
        """One sensor or one convoy: no two distant places are read at the same time."""
        samples = self.samples
        step = np.unique(samples.step, return_inverse=True)[1]
        counts, variance = np.bincount(step), np.zeros(step.max() + 1)
        for along in self._area[samples.site].T:
            variance += sum_by(step, (along - (sum_by(step, along) / counts)[step]) ** 2) / counts
        return bool(np.quantile(np.sqrt(variance), 0.9) < _TOGETHER * samples.extent)

    @cached_property
    def one_pass(self) -> bool:
        """It also never came back, so a change in time looks just like one from place to place."""
        samples = self.samples
        site = np.unique(samples.site, return_inverse=True)[1]
        first, last = (
            np.full(site.max() + 1, samples.step.max()),
            np.full(site.max() + 1, samples.step.min()),
        )
        np.minimum.at(first, site, samples.step)
        np.maximum.at(last, site, samples.step)
        return self.lone and bool(np.mean(last - first > _RETURN_AFTER * samples.span) < _RETURNS)

    @property
    def least_calibration(self) -> float:
        """Hidden readings lie among the shown ones, which flatters a model where there are gaps."""
        if self.one_pass or self.gap is not None:
            return _UNSEEN_GROUND
        return 0.0 if self.road is None else 1.0

    def notes(self) -> list[str]:
        notes = []
        if self.gap is not None:
            notes.append(
                f"half the area is over {self.gap:,.0f} m from any reading, and the readings do "
                "not show how the field changes over such a distance, so the ranges are cautious "
                "guesses; take some readings in the empty parts"
            )
        elif self.road is not None:
            notes.append(
                "the readings lie along one line, so the range across it is a cautious guess; "
                "take some readings off the line"
            )
        if self.one_pass:
            notes.append(
                "the readings are one track that does not come back on itself, so the field is "
                "taken to change slowly, and the memory is a guess; go over part of it again"
            )
        return notes
