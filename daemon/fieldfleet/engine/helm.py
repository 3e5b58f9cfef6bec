"""The one place from which robots are sent targets: at each step, and at once between steps.

Planning may take long, so it works on a briefing, and its plans are checked again as they are sent.
Any thread may call it.
"""

import json
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine import right_of_way, separation
from fieldfleet.engine.appraisal import Appraisal
from fieldfleet.engine.conduct import HOMEWARD, WORKING, State
from fieldfleet.engine.events import Command, Control, Event, NoGo, Status, Target
from fieldfleet.engine.fleet_record import Fleet, FleetWriter, restored_fleet
from fieldfleet.engine.robot import Plan, Robot, Told
from fieldfleet.engine.roster import Node, Roster
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.engine.steering import Order, Steering
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings, start_of, step_of
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.terrain import Terrain

_ARRIVAL, _ARRIVAL_IN_PIXELS = 10.0, 0.25  # the lesser of the two, if none is set


class Briefing(NamedTuple):
    """A robot that is free to work, as the planner must see it."""

    node: Node
    state: State
    start: Floats
    reach: float
    slack: Floats | None
    stops: Floats  # places at which it will read before that start


class Helm:
    def __init__(
        self, grid: Grid, settings: EngineSettings, terrain: Terrain, seconds: float
    ) -> None:
        self._grid, self._seconds, self.lock = grid, seconds, threading.RLock()
        self._inbox: deque[tuple[Sequence[Event], Readings]] = deque()
        self._roster, self._robots = Roster(np.inf, grid), dict[str, Robot]()
        self.names: frozenset[str] = frozenset()  # of the robots, whose readings it needs
        self._instructed = False  # since the last look at the robots
        self._stirred: set[str] = set()  # robots that have reported since then
        self.commands: dict[str | None, Command] = {}  # by robot; None is the whole fleet
        self.zones: dict[str, Any] = {}  # no-go polygons that came while running
        self.live = False  # whether `react` is called as reports come
        self.clock: Callable[[], float] | None = None
        self.on_targets: Callable[[list[Target], set[str]], None] = lambda sent, gone: None
        self._roads: Roads | None = None
        self._writer = FleetWriter()
        self.configure(settings, terrain)

    def configure(self, settings: EngineSettings, terrain: Terrain) -> None:
        with self.lock:
            self._settings, self._terrain, self._instructed = settings, terrain, True
            before, self._roads = self._roads, None
            # Ways that were found stay good for as long as the water is the same.
            if before is not None and before.waters.identity == self.roads.waters.identity:
                self._roads = before
            self._roster.forget_after = max(settings.fleet.forget_after, 3 * self._seconds)

    @property
    def roads(self) -> Roads:
        with self.lock:
            if self._roads is None:
                self._roads = self._terrain.roads(
                    self._grid, map(self.zones.get, sorted(self.zones))
                )
            return self._roads

    def post(self, events: Sequence[Event], readings: Readings) -> None:
        """It never waits. They take effect when the robots are next looked at."""
        declared = {
            each.node for each in events if isinstance(each, Status) and each.kind == "robot"
        }
        if not declared <= self.names:
            self.names = self.names | declared
        own = np.array([node in self.names for node in readings.node] if self.names else [], int)
        if events or own.any():
            self._inbox.append((events, readings.where(np.flatnonzero(own))))

    def _open_inbox(self) -> None:
        while self._inbox:
            events, readings = self._inbox.popleft()
            statuses = [each for each in events if isinstance(each, Status)]
            self._roster.hear(statuses, readings)
            for event in events:
                if isinstance(event, Control | NoGo):
                    self._obey(event)
            heard = {each.node for each in statuses} | set(readings.node)
            for name in sorted(heard & self._robots.keys()):
                self._robots[name].hear(
                    self._roster.nodes[name], self.roads, self._seconds, self._arrival
                )
            self._stirred |= heard

    def latest_zones(self) -> list[Any]:
        """With those that have only been posted."""
        with self.lock:
            self._open_inbox()
            return list(self.zones.values())

    def _obey(self, event: Control | NoGo) -> None:
        self._instructed = True
        if isinstance(event, Control):
            self.commands = {**(self.commands if event.node else {}), event.node: event.command}
        elif event.polygon != self.zones.get(event.name):
            zones = {**self.zones, event.name: event.polygon}
            self.zones = {name: each for name, each in zones.items() if each is not None}
            self._roads = None

    @property
    def _arrival(self) -> float:
        given = self._settings.travel.arrival
        return given or min(_ARRIVAL, _ARRIVAL_IN_PIXELS * min(self._grid.spacing))

    def _appraisal(self) -> Appraisal:
        return Appraisal(self.roads, self._settings.fleet, self._seconds, self._arrival)

    def _command_for(self, robot: Robot) -> Command | None:
        return self.commands.get(robot.node.name, self.commands.get(None))

    def _online(self) -> list[Robot]:
        robots = (each for _, each in sorted(self._robots.items()))
        return [each for each in robots if each.node.online and each.node.kind == "robot"]

    def _steering(self, robot: Robot, step: int, now: float, with_others: bool = True) -> Steering:
        appraisal, apart = self._appraisal(), self._settings.travel.separation
        if not (apart and with_others):
            return Steering(appraisal, now, step, self.live, apart, None)
        rest, waters = [each for each in self._online() if each is not robot], self.roads.waters
        home = appraisal.dock_of(robot) if robot.state in HOMEWARD else None
        others = separation.claimed((each.passage for each in rest), home, waters, apart)
        asked = [each.precedence.lane for each in rest if each.rank < robot.rank]
        lanes = right_of_way.shape_of([each for each in asked if each is not None], waters)
        lanes = separation.beyond_harbour(lanes, home, waters, apart)
        return Steering(appraisal, now, step, self.live, apart, others, lanes)

    def _review_lane(self, robot: Robot, appraisal: Appraisal, now: float) -> None:
        """A lane is kept while the robot can use it and somebody is waiting for it."""
        if (lane := robot.precedence.lane) is None:
            return
        waters, apart = self.roads.waters, self._settings.travel.separation
        home = appraisal.dock_of(robot) if robot.state in HOMEWARD else None
        shape = separation.beyond_harbour(
            right_of_way.shape_of([lane], waters), home, waters, apart
        )
        gaps = {
            each: shape.distance(waters.hull(each.passage.end[None]))
            for each in self._online()
            if each is not robot and shape is not None
        }
        unable = (e for e in (robot, *gaps) if not e.can_move(now, self._seconds, self.roads))
        barred = any(each is robot or gaps[each] < apart for each in unable)
        waited_within = right_of_way.CLEAR * apart + 2 * waters.pixel
        if barred or min(gaps.values(), default=np.inf) > waited_within:
            robot.precedence.release()

    def _moment(self, step: int) -> tuple[int, float]:
        """The step that is open, and the time."""
        now = start_of(step, self._seconds)
        if self.clock is not None:
            now = max(now, self.clock())
        return max(step, step_of(now, self._seconds)), now

    def brief(self, nodes: Iterable[Node], step: int) -> list[Briefing]:
        """For planning `step`. `nodes` are robots that the caller knows a position of."""
        with self.lock:
            self._open_inbox()
            step, now = self._moment(step)
            self._muster(nodes, now)
            roads = self.roads
        if self._robots:
            roads.prepare()  # which may take seconds, and a pause must not wait for that
        with self.lock:
            appraisal, briefings = self._appraisal(), []
            for robot in self._online():
                robot.conduct.review(robot.node.heard, appraisal.fleet.patience, roads.pixel_length)
                robot.state = appraisal.state_of(robot, self._command_for(robot))
                if robot.state in WORKING:
                    briefings.append(self._briefing(robot, self._steering(robot, step, now, False)))
            return briefings

    def _muster(self, nodes: Iterable[Node], now: float) -> None:
        known = self._roster.nodes
        for node in nodes:
            if node.name not in known or known[node.name].x is None:
                known[node.name] = node
        self._roster.forget(now)
        for node in self._roster.present("robot"):
            if node.name not in self.names:
                self.names |= {node.name}
            if node.name not in self._robots:
                self._robots[node.name] = Robot.first_seen(node, self._grid)

    def _briefing(self, robot: Robot, steering: Steering) -> Briefing:
        passage, appraisal = robot.passage, steering.appraisal
        start = steering.start_of(robot)
        routes = [] if steering.starts_afresh(robot) else passage.routes
        if not appraisal.roads.region_at(start):
            start, routes = passage.place, []
        stops = np.vstack([np.zeros((0, 2)), *(each.waypoints[each.stops] for each in routes)])
        slack = appraisal.slack(robot, passage.left(appraisal.roads) if routes else 0.0)
        return Briefing(robot.node, robot.state, start, robot.speed * self._seconds, slack, stops)

    def commit(self, plans: Mapping[str, Plan], step: int) -> tuple[list[Target], dict[str, State]]:
        """The targets for a step, and each robot's state. A robot with no plan holds."""
        with self.lock:
            self._open_inbox()
            (step, now), appraisal, targets = self._moment(step), self._appraisal(), []
            for robot in self._online():
                robot.plan, robot.owes_reading = plans.get(robot.node.name), False
                self._reappraise(robot, appraisal)
                self._review_lane(robot, appraisal, now)
                order = self._steering(robot, step, now).order_for(robot, at_step=True)
                if order is not None:
                    targets.append(self._target(robot, order, step))
                if order is None or order.route is not None:
                    robot.conduct.sent(
                        min(robot.passage.left(self.roads), robot.speed * self._seconds)
                    )
            self._instructed, self._stirred = False, set()
            self._announce(targets)
            return targets, {each.node.name: each.state for each in self._online()}

    def _reappraise(self, robot: Robot, appraisal: Appraisal) -> None:
        robot.state, plan = appraisal.state_of(robot, self._command_for(robot)), robot.plan
        if robot.state in WORKING and plan is not None and plan.way is not None:
            idle = not robot.passage.routes
            if idle and not appraisal.can_return(robot, 0.0, plan.start, plan.way):
                robot.conduct.low = True
                robot.state = "charging" if robot.docked else "returning"

    def react(self, now: float) -> list[Target]:
        """Between steps: what an instruction, an arrival or the passing of time calls for."""
        with self.lock:
            self._open_inbox()
            instructed, stirred = self._instructed, self._stirred if self.live else set()
            self._instructed, self._stirred, step = False, set(), step_of(now, self._seconds)
            robots = [
                each
                for each in self._online()
                if each.told
                and (instructed or each.node.name in stirred or self._is_due(each, step, now))
            ]
            # These need no way to be found, which on a large grid takes a while.
            halts = [target for each in robots if (target := self._halt(each, step, now))]
            if halts:
                self._announce(halts)
            targets = [target for each in robots if (target := self._carry_on(each, step, now))]
            if targets:
                self._announce(targets)
            return halts + targets

    def _is_due(self, robot: Robot, step: int, now: float) -> bool:
        return self._steering(robot, step, now, with_others=False).is_due_more(robot)

    def _halt(self, robot: Robot, step: int, now: float) -> Target | None:
        steering = self._steering(robot, step, now, with_others=False)
        if steering.appraisal.is_paused(robot, self._command_for(robot)):
            robot.state = "paused"
        elif robot.state == "astray" or not steering.must_halt(robot):
            return None
        order = steering.hold(robot)
        return (
            None if robot.told == Told(robot.state, hold=True) else self._target(robot, order, step)
        )

    def _carry_on(self, robot: Robot, step: int, now: float) -> Target | None:
        assert robot.told is not None
        robot.state = self._appraisal().state_of(robot, self._command_for(robot))
        changed, passage = robot.state != robot.told.state, robot.passage
        wants_more = not passage.routes or passage.halted is not None or robot.counts_waypoints
        wants_more = wants_more or self._is_due(robot, step, now)
        if not (
            changed or (self.live and wants_more and robot.believable and not robot.owes_reading)
        ):
            return None
        order = self._steering(robot, step, now).order_for(robot, at_step=False)
        if order is None or (order.route is None and robot.told == Told(robot.state, hold=True)):
            return None
        return self._target(robot, order, step)

    def _target(self, robot: Robot, order: Order, step: int) -> Target:
        route, grid = order.route, self._grid
        robot.told = Told(robot.state, hold=route is None)
        places = robot.passage.place[None] if route is None else route.waypoints
        waypoints = tuple(map(tuple, np.column_stack(grid.coordinates(*places.T)).tolist()))
        assert robot.node.x is not None
        assert robot.node.y is not None
        x, y = waypoints[-1] if route is not None and waypoints else (robot.node.x, robot.node.y)
        expires = start_of(step + 1, self._seconds)
        held = Target(
            robot.node.name, step, int(grid.pixel_at(x, y)), x, y, expires, True, (), robot.state
        )
        if route is None:
            return held
        stops = tuple(route.stops.tolist())
        return replace(
            held,
            expires=route.expires,
            hold=False,
            waypoints=waypoints,
            first=route.first,
            stops=stops,
        )

    def _announce(self, targets: list[Target]) -> None:
        known = self._roster.nodes
        left = {name for name in self._robots if name not in known or known[name].kind != "robot"}
        gone = {n for n, e in self._robots.items() if e.told and (n in left or not e.node.online)}
        for name in gone:
            self._robots[name].told = None
        for name in left:
            del self._robots[name]
        if left:
            self.names -= left
        self.on_targets(targets, gone)

    def saved(self) -> str:
        """JSON of all that a later run needs, to be sure where each robot may be and to go on."""
        with self.lock:
            nodes = self._roster.nodes
            robots = [node for name, node in nodes.items() if name in self.names]
            return self._writer.text(Fleet(self._robots, robots), self.roads, self._seconds)

    def know(self, nodes: Mapping[str, Node]) -> None:
        """An earlier run's roster."""
        with self.lock:
            self._roster.nodes = dict(nodes)
            self.names = frozenset(name for name, node in nodes.items() if node.kind == "robot")

    def restore(self, saved: str | bytes) -> None:
        """After the nodes and instructions of the earlier run are known."""
        with self.lock:
            self._open_inbox()
            fleet = restored_fleet(
                json.loads(saved), self._roster.nodes, self.roads, self._seconds, self._arrival
            )
            self._robots = fleet.robots
            self._roster.nodes |= {node.name: node for node in fleet.nodes}
            self.names |= {node.name for node in fleet.nodes}
