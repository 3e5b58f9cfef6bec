"""What is known of one robot, from its reports and from what it was sent."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.conduct import HOMEWARD, WORKING, Conduct, State
from fieldfleet.engine.pace import Pace
from fieldfleet.engine.passage import Passage, Progress, Route
from fieldfleet.engine.right_of_way import Precedence
from fieldfleet.engine.roster import Node
from fieldfleet.model.grid import Grid
from fieldfleet.planning.roads import Roads

_TRAIL = 30  # places
_REPORTS_WITHIN = 2.5  # steps, for two statuses to show that it keeps reporting
_NEAR_ITS_WAY = 0.15  # of a step's reach, and at most half a pixel
_STILL_FOR = 4.0  # times what it would take to leave the place
_MOST_STILL = 2.0  # steps
_OVERDUE = 2.5  # times the time that its routes should take, and a step more


class Told(NamedTuple):
    """Of its last target."""

    state: State
    hold: bool


@dataclass(eq=False)
class Plan:
    """What the planner wants of a robot."""

    start: Floats
    way: Floats | None  # to its next reading; None once that has been sent
    onward: list[Floats]  # the readings after that
    roads: Roads | None  # that the way was found on, if those are still in use


@dataclass(eq=False)
class Robot:
    node: Node
    passage: Passage
    origin: Floats  # where it was first seen
    pace: Pace = field(default_factory=Pace)
    conduct: Conduct = field(default_factory=Conduct)
    state: State = "active"
    plan: Plan | None = None
    home: Floats | None = None  # where it can dock, if it may need to
    usable: float = np.inf  # the way that its battery has left
    docked: bool = False
    sent_home: bool = False  # its last route ends at the dock itself
    has_moved: bool = False
    finishes: bool | None = None  # a route before it takes the next; None until that has shown
    believable: bool = True  # it took time to get where it is
    extended: tuple[Floats, Floats] | None = None  # the ends of a route, and of one sent early
    owes_reading: bool = False  # it has arrived, and a new route might cut its reading short
    probed: bool = False  # it was asked for a reading, to learn where it is
    restarted: float = -np.inf  # when it was last given a route in place of its open ones
    course: tuple[Roads | None, Floats] | None = (
        None  # the whole way to a goal, and what it was found on
    )
    precedence: Precedence = field(default_factory=Precedence)
    told: Told | None = None
    trail: deque[Floats] = field(default_factory=lambda: deque(maxlen=_TRAIL))
    _statuses: tuple[float, float] = (-np.inf, -np.inf)  # when the last two gave a position
    _still: tuple[Floats, float] | None = None  # where it has stayed, and since when
    _misses: int = 0  # readings in a row, at the end of a route that was extended
    _advanced: float = -np.inf  # when it last got on

    @classmethod
    def first_seen(cls, node: Node, grid: Grid) -> "Robot":
        place = place_of(node, grid)
        origin = place if node.origin is None else np.array(grid.row_col(*node.origin))
        robot = cls(node, Passage(place, node.located, numbered=node.passed or 0), origin)
        robot.trail.append(place)
        robot._statuses = -np.inf, node.reported
        return robot

    @property
    def counts_waypoints(self) -> bool:
        return self.node.passed is not None

    @property
    def rank(self) -> tuple[int, str]:
        """The lowest has the right of way."""
        return self.precedence.rank(self.state, self.node.name)

    def can_move(self, now: float, step_seconds: float, roads: Roads) -> bool:
        free = self.state in WORKING or (self.state in HOMEWARD and not self.docked)
        return free and not self.is_overdue(now, step_seconds, roads)

    def keeps_reporting(self, now: float, step_seconds: float) -> bool:
        return self.counts_waypoints or now - self._statuses[0] <= _REPORTS_WITHIN * step_seconds

    @property
    def speed(self) -> float:
        return np.inf if self.node.speed is None else self.node.speed * self.pace.factor

    def backlog(self, now: float, roads: Roads) -> float:
        """The way that it should still have before it."""
        passage = self.passage
        if not passage.routes or np.isinf(self.speed):
            return 0.0
        under_way = now - max(passage.located, passage.routes[0].sent)
        return max(passage.left(roads) - self.speed * max(under_way, 0), 0.0)

    def is_overdue(self, now: float, step_seconds: float, roads: Roads) -> bool:
        passage = self.passage
        if not passage.routes or not self.speed:
            return False
        waited = now - max(self._advanced, passage.routes[0].sent, self.restarted)
        if np.isinf(self.speed):
            return waited > step_seconds / 2
        return waited > _OVERDUE * passage.left(roads) / self.speed + step_seconds

    def hear(self, node: Node, roads: Roads, step_seconds: float, arrival: float) -> None:
        """`arrival` is how near in metres counts as there."""
        old, self.node, passage = self.node, node, self.passage
        self.owes_reading &= node.read <= old.read
        if node.reported > self._statuses[1]:
            self._statuses = self._statuses[1], node.reported
        if (node.located, node.x, node.y, node.passed) == (old.located, old.x, old.y, old.passed):
            return
        place, earlier = place_of(node, roads.grid), passage.located
        read = False
        if node.read > old.read and node.read_at is not None:
            read_at = np.array(roads.grid.row_col(*node.read_at))
            read = roads.length(place, read_at) <= arrival * roads.per_metre
            self._note_habit(read_at, roads)
        if read and self.probed:
            passage.forget()
            self.probed = False
        if node.passed is not None:
            progress = passage.hear_passed(place, node.located, node.passed, roads)
        else:
            reach = self.speed * step_seconds / roads.per_metre
            near = max(arrival, min(_NEAR_ITS_WAY * reach, roads.waters.pixel / 2))
            progress = passage.hear(place, node.located, read, near, roads, arrival)
        if progress is not None:
            self._note(progress, read, earlier, step_seconds, arrival * roads.per_metre)
        self._note_stillness(roads, step_seconds, arrival)

    def _note(
        self, progress: Progress, read: bool, earlier: float, step_seconds: float, little: float
    ) -> None:
        now = self.passage.located
        self.conduct.gained += progress.gained
        if progress.arrived or progress.gained > little:
            self.has_moved, self._advanced = True, now
        self.owes_reading |= progress.arrived and not read and not self.counts_waypoints
        if self.node.speed:
            self.believable = self.pace.note(progress, self.node.speed, earlier, now, step_seconds)

    def _note_habit(self, read_at: Floats, roads: Roads) -> None:
        if self.extended is not None:
            from_first, from_second = (roads.length(read_at, each) for each in self.extended)
            # One miss may be a lost message.
            self._misses, self.extended = (self._misses + 1) * (from_second < from_first), None
            if self._misses != 1:
                self.finishes = not self._misses

    def _note_stillness(self, roads: Roads, step_seconds: float, arrival: float) -> None:
        """One that stays put at its end, or when halted, expired or overdue, has no route."""
        passage, little = self.passage, arrival * roads.per_metre
        if self._still is None or roads.length(self._still[0], passage.place) > little:
            self._still = passage.place, passage.located
            self.trail.append(passage.place)
        if not passage.routes:
            return
        ended = passage.routes[-1].expires if passage.halted is None else passage.halted
        needed = min(_STILL_FOR * little / (self.speed or np.inf), _MOST_STILL * step_seconds)
        done = roads.length(passage.place, passage.end) <= little
        if done or self.is_overdue(passage.located, step_seconds, roads):
            ended = min(ended, passage.routes[-1].sent)
        if passage.located - max(self._still[1], ended) > needed:
            passage.forget()

    def saved(self, grid: Grid) -> dict[str, Any]:
        """As JSON, with places in the area's CRS."""

        def spelt(places: Any) -> Any:
            return np.column_stack(grid.coordinates(*np.reshape(places, (-1, 2)).T)).tolist()

        passage = self.passage
        routes = [
            vars(each) | {"waypoints": spelt(each.waypoints), "stops": each.stops.tolist()}
            for each in passage.routes
        ]
        return {
            "places": spelt([self.origin, passage.place]),
            "short_of": None if passage.short_of is None else spelt(passage.short_of),
            "trail": spelt(self.trail),
            "routes": routes,
            **{name: getattr(passage, name) for name in ("located", "halted", "numbered")},
            **{name: getattr(self, name) for name in _SAVED},
            "pace": [self.pace.ratio, self.pace.steps],
            "low": self.conduct.low,
            "passed": self.node.passed,
        }

    @classmethod
    def restored(cls, node: Node, saved: dict[str, Any], grid: Grid) -> "Robot":
        def places(spelt: Any) -> Floats:
            return np.column_stack(grid.row_col(*np.reshape(spelt, (-1, 2)).T))

        origin, place = places(saved["places"])
        routes = [
            Route(
                **each | {"waypoints": places(each["waypoints"]), "stops": np.array(each["stops"])}
            )
            for each in saved["routes"]
        ]
        short_of = None if saved["short_of"] is None else places(saved["short_of"])[0]
        passage = Passage(
            place, saved["located"], routes, short_of, saved["halted"], saved["numbered"]
        )
        robot = cls(node, passage, origin, Pace(*saved["pace"]), Conduct(low=saved["low"]))
        for name in _SAVED:
            setattr(robot, name, saved[name])
        robot.trail.extend(places(saved["trail"]))
        return robot


_SAVED = ("docked", "has_moved", "finishes", "probed")


def place_of(node: Node, grid: Grid) -> Floats:
    assert node.x is not None
    assert node.y is not None
    return np.array(grid.row_col(node.x, node.y))
