"""Plans a step's work for the robots that are free for it, and hands the plans to the helm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.conduct import State
from fieldfleet.engine.events import Command, Control, NoGo, Target
from fieldfleet.engine.helm import Briefing, Helm
from fieldfleet.engine.robot import Plan
from fieldfleet.engine.roster import Node, noise_of, sites_of
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.readings import Readings
from fieldfleet.planning.fleet_routes import Vehicle
from fieldfleet.planning.placement import Certificate
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.tasking import NO_CHECKS, Checks, Forecast, Tasking
from fieldfleet.planning.terrain import Terrain


@dataclass(frozen=True)
class Dispatch:
    targets: list[Target]
    states: dict[str, State]
    certificate: Certificate | None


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
        """`errands` are sites that must be read whatever the plan."""
        model, step = forecast.belief.model, forecast.belief.step
        briefed = self.helm.brief(nodes, step)
        roads, plans, certificate = self.roads, {}, None
        if briefed or nodes:
            noise = noise_of([each.node for each in briefed], model).tolist()
            trusted, doubted = list[Vehicle](), list[Vehicle]()
            for each, own in zip(briefed, noise, strict=True):
                vehicle = Vehicle(each.node.name, each.start, each.reach, own, each.slack)
                if roads.region_at(each.start):  # unless a zone has come since the briefing
                    (trusted if each.state == "active" else doubted).append(vehicle)
            expected = self._expected(fixed, briefed, model)
            ways, certificate = self.tasking.plan(
                forecast, roads, (trusted, doubted), expected, errands, should_stop, checks
            )
            plans = {
                each.name: Plan(
                    each.place, ways[each.name], self.tasking.onward(each, roads, step), roads
                )
                for each in trusted + doubted
                if each.name in ways
            }
        return Dispatch(*self.helm.commit(plans, step), certificate)

    def _expected(
        self, fixed: list[Node], briefed: list[Briefing], model: FieldModel
    ) -> tuple[Ints, Floats]:
        """The sites and noise of readings that will come whatever is planned."""
        grid, counted = self._grid, [each for each in briefed if each.state == "active"]
        stops = np.vstack([np.zeros((0, 2)), *(each.stops for each in counted)])
        readers = [each.node for each in counted for _ in each.stops]
        sites = np.r_[sites_of(fixed, grid), grid.site_at(*grid.coordinates(*stops.T))]
        noise = noise_of(fixed + readers, model)
        return sites[sites != OUTSIDE], noise[sites != OUTSIDE]
