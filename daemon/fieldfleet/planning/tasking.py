"""Shares the work of one step among the robots that are free for it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.estimation.outlook import Outlook
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.planning.assignment import assign
from fieldfleet.planning.fleet_routes import FleetRoutes, Vehicle
from fieldfleet.planning.patterns import Lawnmower, random_walk
from fieldfleet.planning.placement import Certificate, Placer, on_one_scale, search_for
from fieldfleet.planning.problem import Search
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.settings import PATTERNS, PlanningSettings, TravelSettings
from fieldfleet.planning.terrain import Terrain

Ways = dict[str, Floats]  # waypoints by robot; one that has none holds

# These choose their pixels without regard to reach, and robots then head for them.
_BASELINES = ("random", "lattice", "parked", "variance")


class Forecast(NamedTuple):
    """The step that is being planned."""

    belief: Belief
    wind: Wind | None
    weights: Floats  # (sites,) turns the belief's variance into what an error there costs


class Checks(NamedTuple):
    """Doubted readings, which a robot should go and look at."""

    places: Floats  # rows and columns, the most pressing first
    unfit: Collection[str]  # robots whose own sensor is in doubt


NO_CHECKS = Checks(np.zeros((0, 2)), ())


class Wish(NamedTuple):
    """Of one quantity."""

    forecast: Forecast
    expected: tuple[Ints, Floats]  # the sites and noise of readings that will come anyway
    errands: Ints
    checks: Checks


class Tasking:
    def __init__(
        self, settings: PlanningSettings, travel: TravelSettings, terrain: Terrain
    ) -> None:
        self._settings, self._travel, self._terrain = settings, travel, terrain
        self._routes = FleetRoutes(travel), FleetRoutes(travel)
        self._parked: dict[tuple[str, ...], dict[str, int]] = {}
        self._mower: Lawnmower | None = None
        self._mown: dict[str, Any] | None = None  # what a lawnmower of an earlier run had left

    def remembered(self) -> dict[str, Any]:
        mown = self._mown
        if (mower := self._mower) is not None:
            tours = {name: each.tolist() for name, each in mower.tours.items()}
            mown = {"names": mower.names, "waters": mower.roads.waters.identity, "tours": tours}
        return {
            "routes": [each.remembered() for each in self._routes],
            "parked": list(self._parked.items()),
            "mown": mown,
        }

    def recall(self, remembered: Mapping[str, Any]) -> None:
        """Of the same grid."""
        for routes, intents in zip(self._routes, remembered["routes"], strict=True):
            routes.recall(intents)
        self._parked = {tuple(names): goals for names, goals in remembered["parked"]}
        self._mown = remembered["mown"]

    def plan(
        self,
        forecast: Forecast,
        roads: Roads,
        fleets: tuple[list[Vehicle], list[Vehicle]],
        expected: tuple[Ints, Floats],
        errands: Ints,
        should_stop: Callable[[], bool],
        checks: Checks = NO_CHECKS,
    ) -> tuple[Ways, Certificate | None]:
        """As `serve`, for one quantity."""
        return self.serve([Wish(forecast, expected, errands, checks)], roads, fleets, should_stop)

    def serve(
        self,
        wishes: Sequence[Wish],
        roads: Roads,
        fleets: tuple[list[Vehicle], list[Vehicle]],
        should_stop: Callable[[], bool],
    ) -> tuple[Ways, Certificate | None]:
        """`fleets` are the robots to count on, and those in doubt, who get what is left over."""
        (trusted, doubted), wind = fleets, wishes[0].forecast.wind
        search = search_for(self._settings, wishes[0].forecast.belief.step, should_stop)
        first, *further = (self._placer(each, search) for each in wishes)
        placer, ways = replace(first, further=tuple(further)), Ways()
        for index, wish in enumerate(wishes):
            able = [e for e in trusted if e.carries(index) and e.name not in ways]
            fit = [each for each in able if each.name not in wish.checks.unfit]
            ways |= self._check(fit, roads, wish.checks.places)
            ways |= self._run_errands([e for e in able if e.name not in ways], roads, wish.errands)
        placer = placer.counting(*_readings(trusted, ways, roads))
        free = [each for each in trusted if each.name not in ways]
        planned, certificate = self._share(placer, wind, roads, free, self._routes[0])
        if free and certificate is None:
            sites, noise = _readings(free, planned, roads)
            needed, certificate = placer.certify(
                sites, noise, spare=self._settings.planner not in _BASELINES + PATTERNS
            )
            measuring = [each for each in free if len(_readings([each], planned, roads)[0])]
            for vehicle in np.array(measuring, object)[~needed]:
                del planned[vehicle.name]
        if doubted:
            after = placer.counting(*_readings(free, planned, roads))
            after = after.for_every_sensor()
            ways |= self._share(after, wind, roads, doubted, self._routes[1])[0]
        self._parked = dict(list(self._parked.items())[-64:])
        return ways | planned, certificate

    def _placer(self, wish: Wish, search: Search) -> Placer:
        belief, _, weights = wish.forecast
        terrain = replace(self._terrain, importance=self._terrain.importance * weights)
        return Placer(belief, terrain, self._settings, search).counting(*wish.expected)

    def onward(self, vehicle: Vehicle, roads: Roads, step: int) -> list[Floats]:
        """After `plan`: where a robot that arrives early should read next."""
        if self._settings.max_mse or self._settings.zeta:
            return []  # the fewest readings are wanted
        return self._routes[0].onward(vehicle.name, roads, step)

    def _check(self, vehicles: list[Vehicle], roads: Roads, places: Floats) -> Ways:
        """The nearest robot that can get there and back goes. Half of them go on mapping."""
        ways = Ways()
        if self._settings.planner in _BASELINES + PATTERNS or not self._settings.check_suspects:
            return ways
        for place in places:
            goal = roads.pixel(place)
            if len(ways) >= len(vehicles) / 2:
                break
            free = [each for each in vehicles if each.name not in ways]
            distance = _distances(np.array([goal]), free, roads)[0]
            slack = np.array([np.inf if each.slack is None else each.slack[goal] for each in free])
            able = np.isfinite(distance) & (distance <= slack) & roads.passable[goal]
            if able.any() and self._terrain.allowed[roads.grid.site_of_pixel[goal]]:
                chosen = free[int(np.where(able, distance, np.inf).argmin())]
                way = (
                    roads.way(chosen.place, place)
                    if roads.waters.gap(place) >= roads.waters.clearance
                    else None
                )
                way = roads.route(chosen.place, goal) if way is None else way
                ways[chosen.name] = roads.cut(chosen.place, way, chosen.reach)
        return ways

    def _run_errands(self, vehicles: list[Vehicle], roads: Roads, errands: Ints) -> Ways:
        goals = roads.grid.pixel_of_site[errands[: len(vehicles)]]
        distance = _distances(goals, vehicles, roads)
        pairs = zip(*linear_sum_assignment(np.minimum(distance, 1e30)), strict=True)
        return {
            vehicles[robot].name: roads.toward(
                vehicles[robot].place, goals[goal], vehicles[robot].reach
            )
            for goal, robot in pairs
            if np.isfinite(distance[goal, robot])
        }

    def _share(
        self,
        placer: Placer,
        wind: Wind | None,
        roads: Roads,
        vehicles: list[Vehicle],
        routes: FleetRoutes,
    ) -> tuple[Ways, Certificate | None]:
        """The certificate is None unless one placement decided everything."""
        grid, planner = roads.grid, self._settings.planner
        allowed = np.zeros(grid.size, bool)
        allowed[grid.pixel_of_site] = self._terrain.allowed
        allowed &= roads.passable
        routes.keep_only({each.name for each in vehicles})
        if planner in PATTERNS:
            return self._by_pattern(vehicles, roads, allowed, placer.search.rng), None
        bound = [
            each for each in vehicles if planner not in _BASELINES and self._is_bound(each, roads)
        ]
        unbound = [each for each in vehicles if each not in bound]
        regions = np.array([roads.region_at(each.place) for each in unbound], np.int64)
        ways, certificates = Ways(), []
        for region in np.unique(regions):
            group = [each for each, own in zip(unbound, regions, strict=True) if own == region]
            usable = (allowed & (roads.region[:-1] == region))[grid.pixel_of_site]
            if usable.any():
                certificates.append(self._place_kits(placer.within(usable), roads, group, ways))
                placer = placer.counting(*_readings(group, ways, roads))
        routes.keep_only({each.name for each in bound})
        if bound:
            (outlook, importance), *further = (
                (Outlook(each.informed, wind), each.terrain.importance) for each in placer.parts
            )
            with single_thread():
                found = routes.plan(
                    bound, outlook, roads, importance, allowed, placer.search, further
                )
            ways |= {each.name: way for each, way in zip(bound, found, strict=True)}
        return ways, certificates[0] if len(certificates) == 1 and not bound else None

    def _is_bound(self, vehicle: Vehicle, roads: Roads) -> bool:
        """Whether where it is now limits where it should go next."""
        across = roads.diameter * (1 if roads.open else 2)
        spare = np.inf if vehicle.slack is None else vehicle.slack[roads.pixel(vehicle.place)]
        return bool(min(vehicle.reach, spare / 2) < across or self._travel.price > 0)

    def _place_kits(
        self, placer: Placer, roads: Roads, group: list[Vehicle], ways: Ways
    ) -> Certificate | None:
        """Robots with the same probes are placed together, given where the others go.

        Those with the most probes choose first, and again once the rest have chosen.
        """
        kits: dict[tuple[bool, ...], list[Vehicle]] = {}
        for each in group:
            kits.setdefault(tuple(np.isfinite(each.noises).tolist()), []).append(each)
        if len(kits) == 1:
            return self._place(placer, roads, group, ways)
        order = sorted(kits, key=lambda kit: (sum(kit), kit), reverse=True)
        for kit in order + order[:-1]:
            rest = [each for each in group if each not in kits[kit]]
            given = placer.counting(*_readings(rest, ways, roads))
            self._place(given.for_every_sensor(), roads, kits[kit], ways)
        return None

    def _place(
        self, placer: Placer, roads: Roads, group: list[Vehicle], ways: Ways
    ) -> Certificate | None:
        """Adds the group's ways. Returns the placement's certificate if they all get there."""
        names, certificate = tuple(each.name for each in group), None
        goals = self._parked.pop(names, None) if self._settings.planner == "parked" else None
        usable = placer.terrain.allowed
        if goals is None or not usable[roads.grid.site_of_pixel[list(goals.values())]].all():
            noises = np.array([each.noises for each in group])
            sites, certificate = placer.place(noises)
            noise, _, alike = on_one_scale(noises)
            certificate = certificate if alike else None
            pixels = roads.grid.pixel_of_site[sites]
            taken = assign(_distances(pixels, group, roads), noise)
            goals = {names[robot]: int(pixel) for robot, pixel in zip(taken, pixels, strict=True)}
        if self._settings.planner == "parked":
            self._parked[names] = goals
        for each in group:
            if each.name in goals:
                ways[each.name] = roads.toward(each.place, goals[each.name], each.reach)
        arrive = all(roads.pixel(ways[name][-1]) == goal for name, goal in goals.items())
        return certificate if arrive else None

    def _by_pattern(
        self, vehicles: list[Vehicle], roads: Roads, allowed: Bools, rng: np.random.Generator
    ) -> Ways:
        if self._settings.planner == "random_walk" or not vehicles:
            return {each.name: random_walk(each, roads, allowed, rng) for each in vehicles}
        mower = self._mower
        if mower is None or mower.roads is not roads or mower.names != [v.name for v in vehicles]:
            mower = self._mower = Lawnmower(vehicles, roads, allowed)
            mown, self._mown = self._mown, None
            if mown and (mown["names"], mown["waters"]) == (mower.names, roads.waters.identity):
                mower.tours = {name: np.array(each) for name, each in mown["tours"].items()}
        return {each.name: mower.way(each) for each in vehicles}


def _distances(pixels: Ints, vehicles: list[Vehicle], roads: Roads) -> Floats:
    """(pixels, vehicles)"""
    columns = [roads.away(each.place, pixels) for each in vehicles]
    return np.reshape(columns, (len(vehicles), len(pixels))).T


def _readings(vehicles: list[Vehicle], ways: Ways, roads: Roads) -> tuple[Ints, Floats]:
    """The sites at which the vehicles' ways end, where that is in the area, and their noise."""
    going = [each for each in vehicles if each.name in ways]
    ends = np.array([roads.pixel(ways[each.name][-1]) for each in going], np.int64)
    sites, noise = roads.grid.site_of_pixel[ends], np.array([each.noises for each in going])
    return sites[sites != OUTSIDE], noise[sites != OUTSIDE]
