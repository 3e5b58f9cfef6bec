"""Ways for all the robots that cannot get everywhere in a step, planned one robot at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats, Ints, sum_by
from fieldfleet.estimation.outlook import Outlook
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.planning.lookahead import Course, Lookahead, Traveller, map_times
from fieldfleet.planning.problem import Search
from fieldfleet.planning.roads import SLACK, Roads
from fieldfleet.planning.settings import TravelSettings

_NEIGHBOURS = 10  # robots whose plans one takes into account; this keeps the cost linear
_BEACONS = 64
_BEACON_PIXELS = 4_000_000  # round obstacles each beacon needs a search of the whole grid
_MOST_LAYERS = 9
_MOST_READINGS_ON_THE_WAY = 3
_SLOW_HOP = 1.5  # pixels; a slower robot than one a step plans in hops of this length


@dataclass(frozen=True, eq=False)
class Vehicle:
    name: str
    place: Floats
    reach: float  # in one step
    noise: float | Floats  # see Traveller,
    slack: Floats | None = None  # and likewise

    @property
    def noises(self) -> Floats:
        return np.atleast_1d(self.noise)

    def carries(self, quantity: int) -> bool:
        return bool(np.isfinite(self.noises[quantity]))


class _Intent(NamedTuple):
    pixels: Ints
    steps: Floats  # in which each will be read
    noise: Floats  # (quantities,)
    beacon: int  # the distant pixel that it is heading for, or OUTSIDE


class FleetRoutes:
    """Remembers each robot's plan from step to step."""

    def __init__(self, settings: TravelSettings) -> None:
        self._settings = settings
        self._intents: dict[str, _Intent] = {}

    def remembered(self) -> dict[str, Any]:
        return {
            name: [each.pixels.tolist(), each.steps.tolist(), each.noise.tolist(), each.beacon]
            for name, each in self._intents.items()
        }

    def recall(self, remembered: Mapping[str, Any]) -> None:
        self._intents = {
            name: _Intent(
                np.array(pixels, np.int64), np.array(steps, float), np.atleast_1d(noise), beacon
            )
            for name, (pixels, steps, noise, beacon) in remembered.items()
        }

    def keep_only(self, names: set[str]) -> None:
        self._intents = {name: each for name, each in self._intents.items() if name in names}

    def onward(self, name: str, roads: Roads, step: int) -> list[Floats]:
        """Where it means to read after this step."""
        intent = self._intents.get(name)
        if intent is None or self._settings.price:
            return []
        return list(roads.places(intent.pixels[intent.steps > step]))

    def plan(
        self,
        vehicles: list[Vehicle],
        outlook: Outlook,
        roads: Roads,
        importance: Floats,
        allowed: Bools,
        search: Search,
        further: Sequence[tuple[Outlook, Floats]] = (),
    ) -> list[Floats]:
        """Each vehicle's waypoints for the step. `further` is the like for other quantities."""
        others = tuple(Lookahead(each, roads, weights) for each, weights in further)
        lookahead, step = Lookahead(outlook, roads, importance, others), outlook.belief.step
        beacons = cache(partial(_Beacons, lookahead, allowed))
        ways: dict[int, Floats] = {}
        # Whoever plans first has first pick, and whoever plans last may run out of time.
        for index in search.rng.permutation(len(vehicles)).tolist():
            vehicle = vehicles[index]
            left = self._left_of(vehicle, roads, step)
            slow = vehicle.reach * SLACK < roads.pixel_length
            committed = slow and len(left) == len(self._layout(vehicle, roads)[1])
            if not committed and not search.out_of_time():
                left = self._replan(vehicle, left, lookahead, beacons, allowed, search)
            ways[index] = self._first_step(vehicle, left, roads)
        return [ways[index] for index in range(len(vehicles))]

    def _layout(self, vehicle: Vehicle, roads: Roads) -> tuple[float, Floats]:
        """The hop between readings, and the steps ahead at which they are taken."""
        reach, settings = min(vehicle.reach, roads.diameter), self._settings
        if reach * SLACK < roads.pixel_length:
            steps = math.ceil(_SLOW_HOP * roads.pixel_length / reach)
            return steps * reach, steps * np.arange(1.0, settings.horizon + 1) - 1
        every = max(settings.sample_every or np.inf, _SLOW_HOP * roads.pixel_length)
        readings = int(np.clip(reach * SLACK // every, 1, _MOST_READINGS_ON_THE_WAY))
        horizon = min(settings.horizon, max(_MOST_LAYERS // readings, settings.horizon // readings))
        return reach / readings, np.repeat(np.arange(float(horizon)), readings)

    def _left_of(self, vehicle: Vehicle, roads: Roads, step: int) -> Ints:
        """What the vehicle has yet to do of its plan, if it still can."""
        intent = self._intents.get(vehicle.name)
        if intent is None or (roads.region[intent.pixels] != roads.region_at(vehicle.place)).any():
            return np.zeros(0, np.int64)
        return intent.pixels[intent.steps >= step]

    def _replan(
        self,
        vehicle: Vehicle,
        left: Ints,
        lookahead: Lookahead,
        beacons: "Callable[[], _Beacons]",
        allowed: Bools,
        search: Search,
    ) -> Ints:
        roads, step = lookahead.roads, lookahead.outlook.belief.step
        hop, ahead = self._layout(vehicle, roads)
        self._intents.pop(vehicle.name, None)
        # The map is judged once a hop, which for a slow robot stands for many steps.
        price = self._settings.price / (ahead[0] + 1)
        robot = Traveller(
            vehicle.place, hop, ahead, vehicle.noise, allowed, price, left, vehicle.slack
        )
        claimed = [p for each in self._intents.values() for p in (each.pixels[-1], each.beacon)]
        far, worth = beacons().open_to(robot, np.array(claimed, np.int64))
        pixels, beacon = lookahead.plan(
            robot, self._near(vehicle, roads, step), far, worth, search.rng
        )
        heading = OUTSIDE if beacon == OUTSIDE else int(far[beacon])
        self._intents[vehicle.name] = _Intent(pixels, step + ahead, vehicle.noises, heading)
        return pixels

    def _near(self, vehicle: Vehicle, roads: Roads, step: int) -> Course:
        intents = list(self._intents.values())
        middles = np.array([each.pixels[len(each.pixels) // 2] for each in intents], np.int64)
        nearest = np.argsort(roads.straight(vehicle.place, middles), kind="stable")[:_NEIGHBOURS]
        rows = [
            (pixel, when - step, *intents[index].noise)
            for index in nearest
            for pixel, when in zip(intents[index].pixels, intents[index].steps, strict=True)
            if when >= step
        ]
        table = np.reshape(rows, (-1, 2 + len(vehicle.noises)))
        return Course(table[:, 0].astype(np.int64), table[:, 1], table[:, 2:])

    def _first_step(self, vehicle: Vehicle, pixels: Ints, roads: Roads) -> Floats:
        hop, ahead = self._layout(vehicle, roads)
        way = vehicle.place[None]
        for pixel in pixels[: (ahead == ahead[0]).sum()].tolist():
            way = np.vstack([way, roads.route(way[-1], pixel, 2 * hop)])
        return roads.cut(vehicle.place, way[1:], vehicle.reach) if len(way) > 1 else way


class _Beacons:
    """A lattice over the whole area, with what one reading at each point would remove now."""

    def __init__(self, lookahead: Lookahead, allowed: Bools) -> None:
        self._lookahead, roads, grid = lookahead, lookahead.roads, lookahead.roads.grid
        count = _BEACONS if roads.open else int(np.clip(_BEACON_PIXELS // grid.size, 4, _BEACONS))
        usable = np.flatnonzero(allowed[grid.pixel_of_site])
        sites = grid.lattice(count, usable)[0] if len(usable) else usable
        mapped, stands_for = grid.lattice(16 * _BEACONS)
        self._pixels, self._variance, self._influence = grid.pixel_of_site[sites], [], []
        for each in (lookahead, *lookahead.further):
            belief, importance = each.outlook.belief, sum_by(stands_for, each.importance)
            self._variance.append(belief.variance()[sites])
            self._influence.append(belief.covariance(sites, mapped) ** 2 @ importance)

    def open_to(self, robot: Traveller, claimed: Ints) -> tuple[Ints, Floats]:
        """Those that the robot can reach, worth less the nearer another robot's goal they are."""
        roads, grid = self._lookahead.roads, self._lookahead.roads.grid
        usable = roads.region[self._pixels] == roads.region_at(robot.place)
        if robot.slack is not None:
            usable &= roads.straight(robot.place, self._pixels) <= robot.slack[self._pixels]
        here, taken = (
            roads.places(p) * grid.spacing[::-1]
            for p in (self._pixels, claimed[claimed != OUTSIDE])
        )
        # A robot minds its share of the area, or as far as a reading carries if that is less.
        share = math.sqrt(grid.sites * math.prod(grid.spacing) / (len(claimed) / 2 + 1))
        worth, later = np.zeros(len(self._pixels)), map_times(robot.ahead) - robot.ahead[0]
        for number, each, noise in self._lookahead.read_by(robot):
            minded = min(each.outlook.belief.model.range, share)
            unclaimed = (1 - np.exp(-2 * cdist(here, taken) / minded)).prod(axis=1)
            lasting = (each.outlook.persistence ** (2 * later)).sum()
            unknown = self._variance[number] + noise + 1e-100
            worth += lasting * unclaimed * self._influence[number] / unknown
        return self._pixels[usable], worth[usable]
