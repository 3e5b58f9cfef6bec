"""Gives every robot a target that it can reach, and from which it can get home."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.conduct import Conduct, State
from fieldfleet.engine.events import Command, Control, NoGo, Target
from fieldfleet.engine.roster import Node, noise_of, sites_of
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.readings import start_of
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


@dataclass(eq=False)
class _Robot:
    node: Node
    vehicle: Vehicle
    conduct: Conduct
    home: int = OUTSIDE  # a pixel
    state: State = "active"
    way: Floats | None = None  # None is a hold


class Dispatcher:
    def __init__(self, grid: Grid, settings: EngineSettings, terrain: Terrain) -> None:
        self.terrain, self._grid, self._fleet = terrain, grid, settings.fleet
        self._tasking = Tasking(settings.planning, settings.travel, terrain)
        self._home = None if settings.fleet.home is None else settings.fleet.home.on(grid)
        self._conduct: dict[str, Conduct] = {}
        self.commands: dict[str | None, Command] = {}  # by robot; None is the whole fleet
        self.zones: dict[str, Any] = {}  # no-go polygons that came while running
        self._roads: Roads | None = None

    def inherit(self, other: "Dispatcher") -> None:
        self._conduct, self.commands, self.zones = other._conduct, other.commands, other.zones
        self._roads = None

    def hear(self, event: Control | NoGo) -> None:
        if isinstance(event, Control):
            self.commands = {**(self.commands if event.node else {}), event.node: event.command}
        elif event.polygon != self.zones.get(event.name):
            zones = {**self.zones, event.name: event.polygon}
            self.zones = {name: each for name, each in zones.items() if each is not None}
            self._roads = None

    @property
    def no_go(self) -> list[Any]:
        return [*self.terrain.no_go, *self.zones.values()]

    @property
    def roads(self) -> Roads:
        if self._roads is None:
            self._roads = self.terrain.roads(self._grid, self.zones.values())
        return self._roads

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
        self._conduct = {node.name: self._conduct.get(node.name) or Conduct() for node in nodes}
        if not nodes:
            return Dispatch([], {}, None)
        model = forecast.belief.model
        noise = noise_of(nodes, model).tolist()
        robots = [
            self._appraise(*each, model.step_seconds) for each in zip(nodes, noise, strict=True)
        ]
        trusted = [each for each in robots if each.state == "active"]
        doubted = [each for each in robots if each.state in ("silent", "stuck")]
        ways, certificate = self._tasking.plan(
            forecast,
            self.roads,
            ([each.vehicle for each in trusted], [each.vehicle for each in doubted]),
            (sites_of(fixed, self._grid), noise_of(fixed, model)),
            errands,
            should_stop,
            checks,
        )
        for robot in trusted + doubted:
            robot.way = ways.get(robot.node.name)
            if not self._can_return(robot):
                robot.conduct.low = True
                self._send_home(robot, "returning", "charging")
        targets = [
            self._target(robot, forecast.belief.step, model.step_seconds) for robot in robots
        ]
        return Dispatch(targets, {each.node.name: each.state for each in robots}, certificate)

    def _appraise(self, node: Node, noise: float, seconds: float) -> _Robot:
        roads, fleet, conduct = self.roads, self._fleet, self._conduct[node.name]
        place = np.array(self._grid.row_col(node.x or 0, node.y or 0))
        reach = np.inf if node.speed is None else node.speed * seconds
        conduct.review(node.heard, node.located, place, roads, fleet.patience)
        robot = _Robot(node, Vehicle(node.name, place, reach, noise), conduct)
        command = self.commands.get(node.name, self.commands.get(None))
        region = roads.region[roads.pixel(place)]
        if command == "pause" or reach <= 1e-9 * roads.pixel_length:
            robot.state = "paused"
        elif not region:
            robot.state = "astray"
            if (back := roads.nearest(place, roads.passable)) != OUTSIDE:
                robot.way = roads.cut(place, roads.places(back)[None], reach)
        else:
            self._budget(robot, region, seconds, command == "recall")
        if robot.state == "active" and (conduct.stuck or conduct.silent(fleet.patience)):
            robot.state = "silent" if conduct.silent(fleet.patience) else "stuck"
        return robot

    def _budget(self, robot: _Robot, region: int, seconds: float, recalled: bool) -> None:
        """Works out how far the battery allows, and sends the robot home if it must go."""
        roads, fleet, node, conduct = self.roads, self._fleet, robot.node, robot.conduct
        if node.battery is None and not recalled:
            return
        home = np.array(self._grid.row_col(*(node.home or self._home or node.origin or (0, 0))))
        robot.home = roads.pixel(home)
        if roads.region[robot.home] != region:
            robot.home = roads.nearest(home, roads.region[:-1] == region)
        battery, full_range = (
            1.0 if node.battery is None else node.battery,
            node.range or fleet.range,
        )
        conduct.low &= battery < fleet.charged
        if full_range is None:
            conduct.low |= battery < fleet.low_battery
        else:
            per_second = 0.0 if fleet.endurance is None else 1 / fleet.endurance
            per_metre = 1 / full_range + per_second / (node.speed or np.inf)
            usable = (battery - fleet.reserve - 2 * per_second * seconds) / per_metre
            slack = usable - roads.between(robot.home, np.arange(self._grid.size))
            robot.vehicle = replace(robot.vehicle, slack=slack)
            nearly_spent = slack[roads.pixel(robot.vehicle.place)] < 3 * roads.pixel_length
            conduct.low |= bool(nearly_spent) and battery < fleet.charged
        if recalled:
            self._send_home(robot, "recalled", "recalled")
        elif conduct.low:
            self._send_home(robot, "returning", "charging")

    def _can_return(self, robot: _Robot) -> bool:
        vehicle, roads = robot.vehicle, self.roads
        if robot.way is None or vehicle.slack is None:
            return True
        end = roads.pixel(robot.way[-1])
        length = roads.legs(vehicle.place, np.vstack([robot.way, roads.places(end)])).sum()
        return bool(length <= vehicle.slack[end])

    def _send_home(self, robot: _Robot, going: State, arrived: State) -> None:
        roads, vehicle = self.roads, robot.vehicle
        if roads.straight(vehicle.place, np.array(robot.home)) <= roads.spacing.min() / 4:
            robot.state, robot.way = arrived, None
        else:
            way = roads.route(vehicle.place, robot.home)
            robot.state, robot.way = going, roads.cut(vehicle.place, way, vehicle.reach)

    def _target(self, robot: _Robot, step: int, seconds: float) -> Target:
        node, way = robot.node, robot.way
        robot.conduct.sent(robot.vehicle.place, None if way is None else way[-1])
        waypoints: tuple[tuple[float, float], ...] = ()
        if way is not None:
            x, y = self._grid.coordinates(*way.T)
            waypoints = tuple(zip(x.tolist(), y.tolist(), strict=True))
        end = waypoints[-1] if waypoints else (node.x or 0.0, node.y or 0.0)
        pixel, expires = int(self._grid.pixel_at(*end)), start_of(step + 1, seconds)
        return Target(node.name, step, pixel, *end, expires, way is None, waypoints, robot.state)
