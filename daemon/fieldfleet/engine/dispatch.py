"""Plans a step's work for the robots that are free for it, and hands the plans to the helm."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.conduct import State
from fieldfleet.engine.events import Command, Control, NoGo, Target
from fieldfleet.engine.helm import Briefing, Helm
from fieldfleet.engine.robot import Plan
from fieldfleet.engine.roster import Node, noise_of, sites_of
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.readings import Readings
from fieldfleet.planning.fleet_routes import Vehicle
from fieldfleet.planning.placement import Certificate
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.tasking import NO_CHECKS, Checks, Forecast, Tasking, Wish
from fieldfleet.planning.terrain import Terrain


@dataclass(frozen=True)
class Dispatch:
    targets: list[Target]
    states: dict[str, State]
    certificate: Certificate | None


class Demand(NamedTuple):
    """What one quantity asks of the fleet."""

    forecast: Forecast
    fixed: list[Node]  # that will read it
    errands: Ints
    checks: Checks
    carriers: Mapping[str, Node]  # the robots with its probe, as if that were their only one
    faulty: Collection[str] = ()


class Dispatcher:
    def __init__(
        self,
        grid: Grid,
        settings: EngineSettings,
        terrain: Terrain,
        step_seconds: float | None = None,
    ) -> None:
        self.terrain, self._grid, self._settings = terrain, grid, settings
        self.tasking = Tasking(settings.planning, settings.travel, terrain)
        self.helm = Helm(grid, settings, terrain, step_seconds or settings.clock.step)

    def inherit(self, other: "Dispatcher") -> None:
        self.helm = other.helm
        self.helm.configure(self._settings, self.terrain)

    def hear(self, event: Control | NoGo) -> None:
        self.helm.post([event], Readings.of([]))

    @property
    def commands(self) -> dict[str | None, Command]:
        return self.helm.commands

    @property
    def zones(self) -> dict[str, Any]:
        return self.helm.zones

    @property
    def no_go(self) -> list[Any]:
        return [*self.terrain.no_go, *self.zones.values()]

    @property
    def zone_names(self) -> list[str]:
        names = self.terrain.no_go_names or [""] * len(self.terrain.no_go)
        return [*names, *self.zones]

    @property
    def roads(self) -> Roads:
        return self.helm.roads

    def dispatch(
        self,
        forecast: Forecast,
        nodes: list[Node],
        fixed: list[Node],
        errands: Ints,
        should_stop: Callable[[], bool],
        checks: Checks = NO_CHECKS,
    ) -> Dispatch:
        """For one quantity. `errands` are sites that must be read whatever the plan."""
        carriers = {each.name: each for each in nodes}
        return self.serve([Demand(forecast, fixed, errands, checks, carriers)], nodes, should_stop)

    def serve(
        self, demands: Sequence[Demand], nodes: list[Node], should_stop: Callable[[], bool]
    ) -> Dispatch:
        """One plan for all the quantities."""
        step = demands[0].forecast.belief.step
        briefed = self.helm.brief(nodes, step)
        roads, plans, certificate = self.roads, {}, None
        if briefed or nodes:
            noise = _noise_of([each.node for each in briefed], demands)
            trusted, doubted = list[Vehicle](), list[Vehicle]()
            for each, own in zip(briefed, noise, strict=True):
                vehicle = Vehicle(each.node.name, each.start, each.reach, own, each.slack)
                # A zone may have come since the briefing.
                if roads.region_at(each.start) and np.isfinite(own).any():
                    (trusted if each.state == "active" else doubted).append(vehicle)
            wishes = [
                Wish(each.forecast, self._expected(each, briefed, own), each.errands, each.checks)
                for each, own in zip(demands, noise.T, strict=True)
            ]
            ways, certificate = self.tasking.serve(wishes, roads, (trusted, doubted), should_stop)
            plans = {
                each.name: Plan(
                    each.place, ways[each.name], self.tasking.onward(each, roads, step), roads
                )
                for each in trusted + doubted
                if each.name in ways
            }
        return Dispatch(*self.helm.commit(plans, step), certificate)

    def _expected(
        self, demand: Demand, briefed: list[Briefing], noise: Floats
    ) -> tuple[Ints, Floats]:
        """The sites and noise of readings that will come whatever is planned."""
        grid, model = self._grid, demand.forecast.belief.model
        counts = [len(each.stops) if each.state == "active" else 0 for each in briefed]
        stops = [each.stops for each in briefed if each.state == "active"]
        places = grid.coordinates(*np.vstack([np.zeros((0, 2)), *stops]).T)
        sites = np.r_[sites_of(demand.fixed, grid), grid.site_at(*places)]
        noise = np.r_[noise_of(demand.fixed, model), np.repeat(noise, np.array(counts, np.int64))]
        counted = (sites != OUTSIDE) & np.isfinite(noise)
        return sites[counted], noise[counted]


def _noise_of(robots: list[Node], demands: Sequence[Demand]) -> Floats:
    """(robots, quantities), infinite where a robot has no probe.

    A faulty probe counts as none, unless it is all that the robot has: it must read to recover.
    """
    noise = np.full((len(robots), len(demands)), np.inf)
    faulty = np.zeros(noise.shape, bool)
    for column, demand in enumerate(demands):
        for row, robot in enumerate(robots):
            carrier = demand.carriers.get(robot.name) if len(demands) > 1 else robot
            if carrier is not None:
                noise[row, column] = noise_of([carrier], demand.forecast.belief.model)[0]
            faulty[row, column] = robot.name in demand.faulty
    has_a_sound_one = (np.isfinite(noise) & ~faulty).any(axis=1, keepdims=True)
    return np.where(faulty & has_a_sound_one, np.inf, noise)
