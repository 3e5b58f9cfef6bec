"""Tours that leave less error than a lawnmower's, and never more.

It starts from the best lawnmower, and from a short way through the best sites. Small changes
are kept if they lower the error plus a price on length, which is adjusted so that each tour stays
near its reach. The best set of tours that were all within reach is the answer.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.planning.survey.mowing import lawnmowers
from fieldfleet.planning.survey.tours import Stop, Tour, Tours, stop_at
from fieldfleet.planning.survey.yardstick import Yardstick
from fieldfleet.planning.waters import outline_of

TRIES = 5000  # changes, in all
_SCOUTING = 0.2  # of them, from each start
_CANDIDATES, _MOST_STOPS = 500, 200
_FEWER_STOPS = 0.85  # from one start to the next
_PRICE, _PRICE_STEP = 0.5, 1.02  # in the error's logarithm, for a whole reach of all the vehicles
_PRICES = 0.01, 50.0
_TEMPERATURE = 1.5e-3  # of the error's logarithm, at first
_SHIFTS, _BENDS, _DROPS = 0.5, 0.75, 0.88  # cumulative shares of the changes; the rest are turns
_STRIDES = 0.05, 0.8  # of the distance between lanes


class Scored(NamedTuple):
    error: float
    tours: list[Tour]


class Survey(NamedTuple):
    planned: Scored
    lawnmower: Scored  # that covers the area most evenly, as one would lay it out by eye


@dataclass(frozen=True, eq=False)
class Surveyor:
    tours: Tours
    yardstick: Yardstick
    allowed: Bools  # (sites,) may be a stop
    vehicles: int
    rng: np.random.Generator

    def plan(self, tries: int = TRIES, progress: Callable[[], object] = int) -> Survey:
        """`progress` is called once for each try."""
        grid, waters = self.tours.roads.grid, self.tours.roads.waters
        area = waters.free & waters.shape_of(outline_of(grid, grid.site_of_pixel[:-1] != OUTSIDE))
        idle = self._scored([()] * self.vehicles)
        mown = [idle, *map(self._scored, lawnmowers(self.tours, area, self.vehicles))]
        visiting = min([idle, *map(self._scored, self._through_the_best_sites())])
        stride = max(area.area / (self.vehicles * self.tours.reach), waters.pixel)
        stride = min(stride, self.tours.reach / 4)
        scouting = round(_SCOUTING * tries)
        starts = min(mown), visiting
        best = min(self._improved(each, scouting, stride, progress) for each in starts)
        best = self._improved(best, tries - 2 * scouting, stride, progress)
        return Survey(best, min(mown, key=self._unevenness))

    def _unevenness(self, scored: Scored) -> float:
        """The mean square of the distance from the area's sites to the nearest route."""
        waters, grid = self.tours.roads.waters, self.tours.roads.grid
        sites = np.column_stack(grid.site_rows_cols)[self.yardstick.sites].astype(float)
        # Each closed, so that even a vehicle that stays at home has a line.
        lines = [np.vstack([self.tours.line(each), self.tours.home]) for each in scored.tours]
        routes = shapely.MultiLineString([waters.metres(each) for each in lines])
        return float((shapely.distance(routes, shapely.points(waters.metres(sites))) ** 2).mean())

    def _scored(self, tours: list[Tour]) -> Scored:
        return Scored(self.yardstick.error([self.tours.line(each) for each in tours]), tours)

    def _through_the_best_sites(self) -> Iterator[list[Tour]]:
        """Through ever fewer of them, once they are nearly within reach."""
        tours, roads, grid = self.tours, self.tours.roads, self.tours.roads.grid
        near = roads.away(np.array(tours.home), grid.pixel_of_site) <= tours.reach / 2
        usable = np.flatnonzero(self.allowed & near)
        if not len(usable):
            return
        sites = self.yardstick.best_sites(grid.lattice(_CANDIDATES, usable)[0], _MOST_STOPS)
        places, fitted = roads.places(grid.pixel_of_site[sites]), False
        while len(places) and not fitted:
            order, length = _round_trip(roads.points(np.vstack([tours.home, places])))
            if length <= self.vehicles * tours.reach:
                shares = tours.shared([stop_at(places[at - 1]) for at in order], self.vehicles)
                fitted = max(map(tours.length, shares)) <= tours.reach
                yield [tours.within_reach(each) for each in shares]
            places = places[: int(_FEWER_STOPS * len(places))]

    def _improved(
        self, start: Scored, tries: int, stride: float, progress: Callable[[], object]
    ) -> Scored:
        best, current, reach = start, start, self.tours.reach
        lengths = [self.tours.length(each) for each in start.tours]
        prices = np.full(self.vehicles, _PRICE)
        for tried in range(tries):
            progress()
            vehicle = tried % self.vehicles
            too_long = lengths[vehicle] > reach
            prices[vehicle] *= _PRICE_STEP if too_long else 1 / _PRICE_STEP
            np.clip(prices, *_PRICES, out=prices)
            changed = self._changed(current.tours[vehicle], stride)
            if changed is None or not math.isfinite(length := self.tours.length(changed)):
                continue
            trial = self._scored([*current.tours[:vehicle], changed, *current.tours[vehicle + 1 :]])
            longer = (length - lengths[vehicle]) / (reach * self.vehicles)
            worse = math.log(trial.error / current.error) + prices[vehicle] * longer
            if worse < _TEMPERATURE * (1 - tried / tries) * self.rng.exponential():
                current, lengths[vehicle] = trial, length
                if max(lengths) <= reach and current.error < best.error:
                    best = current
        return best

    def _changed(self, tour: Tour, stride: float) -> Tour | None:
        rng, kind = self.rng, self.rng.random()
        at = int(rng.integers(len(tour) or 1))
        if tour and kind < _SHIFTS:
            moved = self._near(np.array(tour[at]), stride)
            return None if moved is None else (*tour[:at], moved, *tour[at + 1 :])
        if not tour or kind < _BENDS:
            corners = np.array([self.tours.home, *tour, self.tours.home])
            legs = np.linalg.norm(np.diff(corners, axis=0), axis=1) + 1e-9
            at = int(rng.choice(len(legs), p=legs / legs.sum()))
            share = rng.uniform(0.2, 0.8)
            added = self._near(share * corners[at] + (1 - share) * corners[at + 1], stride)
            full = len(tour) >= _MOST_STOPS
            return None if added is None or full else (*tour[:at], added, *tour[at:])
        if kind < _DROPS:
            return tour[:at] + tour[at + 1 :]
        # Joins a stop to one that is near it, by driving those between them the other way.
        nearest = np.argsort(np.linalg.norm(np.subtract(tour, tour[at]), axis=1), kind="stable")
        first, last = sorted((at, int(rng.choice(nearest[:8]))))
        if last - first < 2:
            return None
        return tour[: first + 1] + tour[first + 1 : last + 1][::-1] + tour[last + 1 :]

    def _near(self, place: Floats, stride: float) -> Stop | None:
        roads = self.tours.roads
        metres = stride * math.exp(self.rng.uniform(*np.log(_STRIDES)))
        place = place + self.rng.normal(0, metres, 2) / roads.waters.scale
        site = int(roads.grid.site_at_index(*np.rint(place).astype(int)))
        usable = site != OUTSIDE and self.allowed[site] and self.tours.can_stop_at(place)
        return stop_at(place) if usable else None


def _round_trip(points: Floats) -> tuple[list[int], float]:
    """A short order of the other points, from the first and back, and its straight length."""
    apart, order = cdist(points, points), [0]
    left = np.arange(1, len(points))
    while len(left):
        order.append(int(left[apart[order[-1], left].argmin()]))
        left = left[left != order[-1]]
    while True:
        following = np.roll(order, -1)
        legs = apart[order, following]
        rejoined = apart[np.ix_(order, order)] + apart[np.ix_(following, following)]
        saved = np.triu(legs[:, None] + legs - rejoined, 2)
        first, last = np.unravel_index(saved.argmax(), saved.shape)
        if saved[first, last] <= 1e-9 * legs.sum():
            return order[1:], float(legs.sum())
        order[first + 1 : last + 1] = order[first + 1 : last + 1][::-1]
