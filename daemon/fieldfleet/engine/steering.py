"""What to tell one robot now. docs/robots.md explains why each answer is safe.

| The robot                       | It is sent                                              |
|---------------------------------|---------------------------------------------------------|
| has no open route               | the next way, from where it is                          |
| counts its waypoints            | its route again, made longer if that is running out     |
| is near the end of its route    | the next way, behind that end, if the end is in sight   |
| is further from it              | that end again, if it is in sight; or else nothing      |
| was halted, or is overdue       | a new way, from a waypoint that is in sight             |
| has no such waypoint in sight   | a hold; once overdue, a request for a reading on the spot |

"In sight" is from everywhere that it may be.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from fieldfleet.arrays import Bools, Floats
from fieldfleet.engine import right_of_way, separation
from fieldfleet.engine.appraisal import Appraisal
from fieldfleet.engine.conduct import HOMEWARD
from fieldfleet.engine.lookout import Lookout
from fieldfleet.engine.passage import Route
from fieldfleet.engine.robot import Robot, Told
from fieldfleet.model.readings import start_of, step_of

_AHEAD = 1.3  # steps of route, for a robot that counts its waypoints
_NEAR_THE_END = 0.7  # of a step's reach
_SOON, _TAKEN_UP_AFTER = 0.35, 0.15  # steps
_LEEWAY = 1.5  # times the time that a route should take
_MOST_ROUTES = 4  # unanswered; after that it only hears the last again
_ROUNDING = 0.999
_TOO_SHORT = 0.3  # of a way, when other robots leave it no more


class Order(NamedTuple):
    route: Route | None  # None is a hold; one with no waypoints asks for a reading


HOLD = Order(None)


@dataclass(frozen=True, eq=False)
class Steering:
    appraisal: Appraisal
    now: float
    step: int  # that is open
    live: bool  # an arrival is answered at once, and not only at the next step
    separation: float
    others: Any  # where the other robots may be, if there is a separation
    lanes: Any = None  # that it must leave to them

    @property
    def _lookout(self) -> Lookout:
        return Lookout(self.appraisal.roads, self.others, self.separation)

    def must_halt(self, robot: Robot) -> bool:
        """A zone has come to lie across a route."""
        passage = robot.passage
        return (
            bool(passage.routes) and passage.halted is None and not self._lookout.is_clear(passage)
        )

    def hold(self, robot: Robot) -> Order:
        if robot.passage.routes and robot.passage.halted is None:
            robot.passage.halted = self.now
        return HOLD

    def starts_afresh(self, robot: Robot) -> bool:
        """Its open routes no longer say where it is going."""
        roads, seconds = self.appraisal.roads, self.appraisal.step_seconds
        turned_home = robot.state in HOMEWARD and not (robot.told and robot.told.state in HOMEWARD)
        return bool(robot.passage.routes) and (
            robot.passage.halted is not None
            or turned_home
            or robot.is_overdue(self.now, seconds, roads)
        )

    def start_of(self, robot: Robot) -> Floats:
        return robot.passage.place if self.starts_afresh(robot) else robot.passage.end

    def order_for(self, robot: Robot, at_step: bool) -> Order | None:
        """None leaves the robot to its last target."""
        if robot.state == "astray":
            return self._lead_back(robot)
        homeward = robot.state in HOMEWARD
        closing_in = bool(robot.passage.routes) or robot.passage.short_of is not None
        sent_home = robot.told is not None and robot.told.state in HOMEWARD and not robot.told.hold
        if (
            robot.state in ("charging", "recalled")
            and robot.docked
            and sent_home
            and closing_in
            and not at_step
        ):
            return None  # a hold now would stop it short of the dock
        if robot.state in ("paused", "charging") or (homeward and robot.docked):
            return self.hold(robot)
        if self.must_halt(robot):
            return self.hold(robot)
        if not homeward and robot.plan is None and not self._is_in_a_lane(robot.passage.end):
            wanted = robot.passage.routes and robot.passage.halted is None
            return self._again(robot) if wanted else self.hold(robot)
        if not robot.passage.routes:
            return self._onward(robot) or (HOLD if at_step else None)
        if self.starts_afresh(robot):
            return self._afresh(robot)
        if robot.counts_waypoints:
            return self._lengthened(robot, at_step)
        if at_step:
            return self._ahead(robot) or self._again(robot)
        return self._ahead(robot) if self.is_due_more(robot) else None

    def is_due_more(self, robot: Robot) -> bool:
        """It finishes its routes, and is well into the only one that it has."""
        routes, seconds = robot.passage.routes, self.appraisal.step_seconds
        if not (self.live and robot.finishes and len(routes) == 1):
            return False
        began = max(routes[0].sent, robot.passage.located)
        soon = robot.backlog(self.now, self.appraisal.roads) < _SOON * self._reach(robot)
        return soon and self.now - began > _TAKEN_UP_AFTER * seconds

    def _reach(self, robot: Robot) -> float:
        speed = robot.speed
        if self.live and robot.state in HOMEWARD:
            # A slow link is learned as slowness, and each further route would wait for it again.
            speed = max(speed, robot.node.speed or 0.0)
        return speed * self.appraisal.step_seconds

    def _next_way(self, robot: Robot, start: Floats, reach: float) -> Floats | None:
        """Within reach and clear of other robots. The plan keeps it until it is `_taken`."""
        roads, plan = self.appraisal.roads, robot.plan
        if (refuge := self._refuge(robot, start)) is not None:
            way = self._course(robot, start, refuge)
        elif robot.state in HOMEWARD:
            way = None if robot.home is None else self._course(robot, start, robot.home)
        elif plan is None:
            way = None
        elif plan.way is not None:
            as_planned = plan.roads is roads and (plan.start == start).all()
            way = plan.way if as_planned else roads.way(start, plan.way[-1])
        else:
            while plan.onward and roads.length(start, plan.onward[0]) < roads.pixel_length / 4:
                del plan.onward[0]
            way = self._course(robot, start, plan.onward[0]) if plan.onward else None
        if way is None:
            robot.precedence.release()
            return None
        way = self._apart(robot, start, way, reach)
        before = robot.passage.left(roads)
        if robot.state not in HOMEWARD and not self.appraisal.can_return(robot, before, start, way):
            return None
        return way

    def _is_in_a_lane(self, place: Floats) -> bool:
        here = self.appraisal.roads.waters.hull(place[None])
        return self.lanes is not None and bool(self.lanes.distance(here) < self._lane_room)

    @property
    def _lane_room(self) -> float:
        return separation.MARGIN * self.separation * _ROUNDING

    def _refuge(self, robot: Robot, start: Floats) -> Floats | None:
        """Where it must go first, if it is in the lane of a robot that has the right of way."""
        own = robot.precedence
        if not self._is_in_a_lane(start):
            own.refuge = None
        elif own.refuge is None or self._is_in_a_lane(own.refuge):
            roads = self.appraisal.roads
            if self.others is not None:
                roads = separation.round_about(roads, start, self.others, self.separation)
            own.release()
            own.refuge = right_of_way.refuge_from(self.lanes, start, roads, self.separation)
            own.cornered = own.refuge is None
        return own.refuge

    def _course(self, robot: Robot, start: Floats, goal: Floats) -> Floats | None:
        """A way that takes several routes is kept, as each new one might begin by going back."""
        roads = self.appraisal.roads
        if robot.course is not None and not roads.open:
            made_on, line = robot.course
            kept = made_on is roads and (line[-1] == goal).all()
            if kept and (rest := roads.rest_of(line, start, self.appraisal.arrival)) is not None:
                return rest
        way = roads.way(start, goal)
        robot.course = None if way is None else (roads, np.vstack([start, way]))
        return way

    def _apart(self, robot: Robot, start: Floats, way: Floats, reach: float) -> Floats:
        roads, apart, others = self.appraisal.roads, self.separation, self.others
        if self.lanes is not None and not self._is_in_a_lane(start):
            others = shapely.union_all([others, self.lanes])
        wanted = roads.cut(start, way, reach)
        if others is None:
            return wanted
        best = separation.clear_part(start, wanted, others, roads.waters, apart)
        enough = _TOO_SHORT * roads.length(start, wanted)
        if roads.length(start, best) < enough:
            detour = separation.round_about(roads, start, others, apart).way(start, way[-1])
            if detour is not None:
                detour = roads.cut(start, detour, reach)
                best = separation.clear_part(start, detour, others, roads.waters, apart)
        robot.precedence.note(np.vstack([start, way]), roads.length(start, best) < enough)
        return best

    def _taken(self, robot: Robot, way: Floats) -> None:
        """So much of the plan, or of the way home, has been sent."""
        plan, robot.sent_home = (
            robot.plan,
            robot.home is not None and bool((way[-1] == robot.home).all()),
        )
        if plan is not None and plan.way is not None:
            if (plan.way[-1] != way[-1]).any():
                plan.onward.insert(0, plan.way[-1])
            plan.way = None

    def _send(self, robot: Robot, way: Floats) -> Order:
        roads, seconds = self.appraisal.roads, self.appraisal.step_seconds
        if not robot.keeps_reporting(self.now, seconds):
            way = self._lookout.anchored(robot.passage, way)
        self._taken(robot, way)
        length = robot.backlog(self.now, roads) + roads.length(self.start_of(robot), way)
        if self.starts_afresh(robot):
            length = _LEEWAY * (
                length + robot.passage.left(roads)
            )  # it may have to come back first
        elif len(way) > 1 and self.live and not robot.has_moved:
            length *= _LEEWAY  # it cannot be sent again, and its true speed is not known yet
        robot.probed = False
        return Order(robot.passage.send(way, _last_of(way), self.now, self._expiry(robot, length)))

    def _expiry(self, robot: Robot, length: float) -> float:
        """The end of the step in which it should arrive."""
        seconds = self.appraisal.step_seconds
        leeway = _LEEWAY if robot.has_moved and (self.live or robot.pace.factor != 1) else 1.0
        due = step_of(self.now + leeway * length / robot.speed - 1e-3 * seconds, seconds)
        return start_of(max(due, self.step) + 1, seconds)

    def _onward(self, robot: Robot) -> Order | None:
        start = robot.passage.place
        way = self._next_way(robot, start, self._reach(robot))
        if way is None or (way := self._lookout.joined(robot.passage, way)) is None:
            return None
        order = self._send(robot, way)
        return (self._lengthened(robot, False) or order) if robot.counts_waypoints else order

    def _lengthened(self, robot: Robot, at_step: bool) -> Order | None:
        roads, passage, reach = self.appraisal.roads, robot.passage, self._reach(robot)
        longer = False
        while (backlog := robot.backlog(self.now, roads)) < _AHEAD * reach < np.inf:
            way = self._next_way(robot, passage.end, reach)
            if way is None or (length := roads.length(passage.end, way)) < 1e-6 * reach:
                break
            self._taken(robot, way)
            passage.extend(way, _last_of(way), self._expiry(robot, backlog + length))
            longer = True
        return self._again(robot) if longer or at_step else None

    def _ahead(self, robot: Robot) -> Order | None:
        """One that drops a route for the next misses a reading, so it must arrive in time."""
        roads, passage, reach = self.appraisal.roads, robot.passage, self._reach(robot)
        backlog = robot.backlog(self.now, roads)
        if (
            not robot.has_moved
            or len(passage.routes) > 1
            or backlog > _NEAR_THE_END * reach
            or (self.live and robot.finishes is False)
            or not self._lookout.sees(passage.pieces(), passage.end, roomy=True)
        ):
            return None
        way = self._next_way(robot, passage.end, reach if robot.finishes else reach - backlog)
        if way is None:
            return None
        robot.extended = passage.end, way[-1]
        return self._send(robot, np.vstack([passage.end, way]))

    def _again(self, robot: Robot) -> Order | None:
        roads, passage = self.appraisal.roads, robot.passage
        expires = self._expiry(robot, robot.backlog(self.now, roads))
        if robot.counts_waypoints:
            passage.routes[-1] = replace(passage.routes[-1], expires=expires)
            return Order(passage.routes[-1])
        if not self._lookout.sees(passage.pieces(), passage.end, roomy=True):
            return None
        return Order(passage.send(passage.end[None], np.ones(1, bool), self.now, expires))

    def _afresh(self, robot: Robot) -> Order | None:
        roads, passage, seconds = self.appraisal.roads, robot.passage, self.appraisal.step_seconds
        if len(passage.routes) < _MOST_ROUTES:
            way = self._next_way(robot, passage.place, self._reach(robot))
            if way is not None and (way := self._lookout.joined(passage, way)) is not None:
                order = self._send(robot, way)
                robot.restarted = self.now
                return order
        elif self._lookout.is_clear(passage) and (again := self._again(robot)):
            return again
        if robot.keeps_reporting(self.now, seconds) or not robot.is_overdue(
            self.now, seconds, roads
        ):
            return self.hold(robot)
        if robot.probed and not robot.has_moved:
            passage.forget()  # it has never answered, so it has not left either
            return self._onward(robot)
        robot.probed = True
        nowhere = Route(np.zeros((0, 2)), np.zeros(0, bool), 0, self.now, self._expiry(robot, 0))
        return Order(nowhere)

    def _lead_back(self, robot: Robot) -> Order | None:
        roads, passage, seconds = self.appraisal.roads, robot.passage, self.appraisal.step_seconds
        leading = robot.told == Told("astray", hold=False)
        known = robot.keeps_reporting(self.now, seconds) or robot.is_overdue(
            self.now, seconds, roads
        )
        if passage.routes and not (leading or known):
            return self.hold(robot)
        came_from = next((each for each in reversed(robot.trail) if roads.region_at(each)), None)
        back = roads.way_back(passage.place, came_from)
        if back is None:
            return self.hold(robot)
        ends = [each.waypoints for each in passage.routes]
        if not leading and ends and not roads.waters.leaves_once(back, np.vstack(ends)).all():
            return self.hold(robot)
        if leading:
            passage.forget()
        way = roads.cut(passage.place, back[None], self._reach(robot))
        return Order(passage.send(way, _last_of(way), self.now, self._expiry(robot, 0)))


def _last_of(way: Floats) -> Bools:
    return np.asarray(np.arange(len(way)) == len(way) - 1)
