"""Each robot's state, and how far its battery lets it go. conduct.py has the table."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.conduct import State
from fieldfleet.engine.events import Command
from fieldfleet.engine.robot import Robot
from fieldfleet.engine.settings import FleetSettings
from fieldfleet.planning.roads import Roads

_STAYS_DOCKED = 3.0  # times the distance at which it arrives, so that GPS error does not rouse it
_UNASKED = 0.1  # of it, until the robot has driven the last leg
_NEARLY_SPENT = 3.0  # pixels
_STEPS_IN_HAND = 2


@dataclass(frozen=True, eq=False)
class Appraisal:
    roads: Roads
    fleet: FleetSettings
    step_seconds: float
    arrival: float  # metres

    def is_paused(self, robot: Robot, command: Command | None) -> bool:
        reach = robot.speed * self.step_seconds
        return command == "pause" or reach <= 1e-9 * self.roads.pixel_length

    def state_of(self, robot: Robot, command: Command | None) -> State:
        """It also sets the robot's `home`, `usable` and `docked`."""
        if self.is_paused(robot, command):
            return "paused"
        region, conduct = self.roads.region_at(robot.passage.place), robot.conduct
        dock = self.dock_of(robot)
        robot.home = self.roads.berth_for(dock, region) if region else None
        robot.docked = self._is_at(robot, dock) or self._is_at(robot, robot.home)
        self._budget(robot)
        if not region and not (robot.docked and (conduct.low or command == "recall")):
            return "astray"
        if command == "recall":
            return "recalled"
        if conduct.low:
            return "charging" if robot.docked else "returning"
        if conduct.silent(self.fleet.patience):
            return "silent"
        return "stuck" if conduct.stuck else "active"

    def dock_of(self, robot: Robot) -> Floats:
        grid, stated = self.roads.grid, robot.node.home
        if stated is None and self.fleet.home is not None:
            stated = self.fleet.home.on(grid)
        return robot.origin if stated is None else np.array(grid.row_col(*stated))

    def _is_at(self, robot: Robot, place: Floats | None) -> bool:
        if place is None:
            return False
        passage, roads = robot.passage, self.roads
        near = self.arrival * roads.per_metre
        if robot.docked:
            near *= _STAYS_DOCKED
        elif passage.routes or not robot.sent_home:
            near *= _UNASKED
        if max(roads.length(place, each) for each in (passage.place, passage.end)) > near:
            return False
        # The other side of a thin pier is not the dock.
        waters = roads.waters
        ashore = not (waters.afloat(place) and waters.afloat(passage.place))
        return ashore or bool(waters.gaps(waters.legs(passage.place, place))[0] > 0)

    def _budget(self, robot: Robot) -> None:
        fleet, node, conduct = self.fleet, robot.node, robot.conduct
        full_range, robot.usable = node.range or fleet.range, np.inf
        if node.battery is None:
            conduct.low = False
            return
        conduct.low &= node.battery < fleet.charged
        if full_range is None:
            conduct.low |= node.battery < fleet.low_battery
            return
        per_second = 0.0 if fleet.endurance is None else 1 / fleet.endurance
        per_metre = 1 / full_range + per_second / robot.speed
        spare = node.battery - fleet.reserve - _STEPS_IN_HAND * per_second * self.step_seconds
        robot.usable = spare / per_metre
        if robot.home is not None:
            slack = robot.usable - self.roads.apart(robot.home, robot.passage.place)
            nearly_spent = slack < _NEARLY_SPENT * self.roads.pixel_length
            conduct.low |= nearly_spent and node.battery < fleet.charged

    def slack(self, robot: Robot, before: float) -> Floats | None:
        """(pixels,) how far it may go to each after `before`, and still get home."""
        if np.isinf(robot.usable) or robot.home is None:
            return None
        return robot.usable - before - self.roads.away(robot.home, np.arange(self.roads.grid.size))

    def can_return(self, robot: Robot, before: float, start: Floats, way: Floats) -> bool:
        if np.isinf(robot.usable) or robot.home is None:
            return True
        needed = before + self.roads.length(start, way) + self.roads.apart(robot.home, way[-1])
        return needed <= robot.usable
