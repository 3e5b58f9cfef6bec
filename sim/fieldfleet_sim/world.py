"""The true field and the fleet in it, with no I/O."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.engine import Models
from fieldfleet.engine.events import Status, Target
from fieldfleet.errors import InputError
from fieldfleet.learning.report import as_settings
from fieldfleet.model.grid import Grid
from fieldfleet.model.quantities import by_quantity
from fieldfleet.model.readings import Reading, start_of
from fieldfleet.planning.roads import Roads
from fieldfleet.planning.terrain import Terrain
from fieldfleet_sim.incidents import Shape, with_incident
from fieldfleet_sim.nodes import Buoy, Bus, Node, random_place
from fieldfleet_sim.plume import plume
from fieldfleet_sim.probes import Probed
from fieldfleet_sim.robot import Robot
from fieldfleet_sim.settings import QuantityTruth, SimSettings
from fieldfleet_sim.truth import Truth, drawn_from
from fieldfleet_sim.vessel import Vessel
from fieldfleet_sim.voyage import SLICES, Logbook, Post

_BOAT, _BOAT_SPEED = 5, 2.0  # its stream of random numbers, and m/s
_FURTHER_TRUTHS = 6  # their stream
_REPORTS_EVERY = 2  # slices


@dataclass
class Orders:
    """What the daemon has asked of the fleet."""

    targets: dict[str, Target] = field(default_factory=dict)
    awake: dict[str, bool] = field(default_factory=dict)
    wanted: tuple[Grid, set[int]] | None = None  # the coverage cells, and those to sample

    def excuse(self, node: Node, x: float, y: float, obey_wanted: bool) -> bool:
        """Whether the node may leave this reading out."""
        if node.kind == "incidental" and obey_wanted and self.wanted is not None:
            return int(self.wanted[0].pixel_at(x, y)) not in self.wanted[1]
        return not self.awake.get(node.name, True)


@dataclass
class Traffic:
    """What the fleet sends in one step."""

    statuses: list[Status] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)


@dataclass
class _Link:
    """Between a vessel and the daemon."""

    up: Post
    down: Post
    last: Target | None = None  # that the daemon sent


class World:
    """Its first step only introduces the fleet, since no robot has a target yet."""

    def __init__(
        self,
        model: Models,
        settings: SimSettings,
        truth: Truth | None = None,
        terrain: Terrain | None = None,
    ) -> None:
        """`truth`, and the settings' kind of truth and noise, are the first quantity's."""
        models = by_quantity(model)
        if unknown := settings.quantity.keys() - models.keys():
            raise InputError(f"[sim.quantity.{min(unknown)}] is for no quantity of the config")
        first, model = next(iter(models.items()))
        self.model, self.settings, self._truth = model, settings, truth
        self.quantities = {
            name: Probed(
                each,
                settings.quantity.get(name, QuantityTruth()),
                settings.noise_std if name == first else None,
            )
            for name, each in models.items()
        }
        self._first, *self._further = self.quantities.values()
        self._further_truths: list[Truth] = []
        self._faults = np.random.default_rng([settings.seed, 99])
        self._delayed: dict[int, list[Reading]] = {}
        self._steps = 0
        self._roads = roads = (terrain or Terrain.plain(model.grid)).roads(model.grid)
        self.robots = [self._robot(index, roads) for index in range(settings.robots)]
        self.vessels = [each for each in self.robots if isinstance(each, Vessel)]
        self.logbook, self.waters = Logbook(), roads.waters
        self._links = {
            each.name: _Link(Post(settings, self._faults), Post(settings, self._faults))
            for each in self.vessels
        }
        self.nodes: list[Node] = [*self.robots]
        others = (
            ("bus", Bus, settings.buses),
            ("buoy", Buoy, settings.buoys),
            ("fixed", Node, settings.fixed),
        )
        for group, (name, kind, count) in enumerate(others, 2):
            for index in range(count):
                rng = self._stream(group, index)
                self.nodes.append(
                    kind(f"{name}-{index:03d}", model, rng, random_place(model.grid, rng))
                )
        for name, each in self.quantities.items():
            if self.nodes and not any(each.is_carried_by(node.name) for node in self.nodes):
                raise InputError(
                    f"sim.quantity.{name}.carried_by matches no node; their names are like "
                    f"{self.nodes[0].name}"
                )

    @property
    def frame(self) -> Floats:
        """The first quantity's true field."""
        return self._first.frame

    @frame.setter
    def frame(self, frame: Floats) -> None:
        self._first.frame = frame

    def _stream(self, group: int, index: int) -> np.random.Generator:
        """One for each node, so that runs stay comparable when the others act differently."""
        return np.random.default_rng([self.settings.seed, group, index])

    def _robot(self, index: int, roads: Roads) -> Robot:
        rng, free = self._stream(1, index), np.flatnonzero(roads.passable)
        place = roads.places(int(rng.choice(free)) if len(free) else 0)
        kind = Robot if self.settings.protocol == "instant" else Vessel
        return kind(f"robot-{index:03d}", self.model, rng, place, self.settings, roads)

    def launch(self, dock: tuple[float, float] | None) -> Vessel:
        """A boat that is no node of this world, as something else speaks for it."""
        roads, settings = self._roads, self.settings
        place = self._robot(settings.robots, roads).place
        if dock is not None:
            region = roads.region_at(place)
            place = roads.berth_for(np.array(self.model.grid.row_col(*dock)), region)
        own = {"protocol": "switches", "speed": settings.speed or _BOAT_SPEED}
        rng = self._stream(_BOAT, 0)
        return Vessel("boat", self.model, rng, place, settings.model_copy(update=own), roads)

    def sense(self, place: Floats, rng: np.random.Generator) -> float:
        """The first quantity with its noise; NaN where there is none."""
        return self._first.sense(place, rng)

    def _fix(self, place: Floats) -> Floats:
        """Where a node believes that it is."""
        if not self.settings.gps_std:
            return place
        error = self._faults.normal(0, self.settings.gps_std, 2)
        return np.asarray(place + error / self.model.grid.spacing[::-1])

    def _position(self, place: Floats) -> tuple[float, float]:
        x, y = self.model.grid.coordinates(*place)
        return float(x), float(y)

    def _status(self, node: Node, time: float) -> Status:
        fix = node.fix if isinstance(node, Vessel) else self._fix(node.place)
        status = Status(node.name, time, True, node.kind, *self._position(fix))
        if self._further:
            status = replace(status, quantities=tuple(self._probes_of(node)))
        if isinstance(node, Vessel) and self.settings.protocol == "counts":
            status = replace(status, passed=node.passed, dated=True)
        if not isinstance(node, Robot):
            return status
        home = None if node.battery is None else self._position(node.home)
        settings = self.settings
        return replace(
            status, speed=settings.speed, battery=node.battery, range=settings.range, home=home
        )

    def introduce(self, time: float) -> Traffic:
        return Traffic([self._status(node, time) for node in self.nodes])

    def step(self, step: int, orders: Orders) -> Traffic:
        """With no new orders during it."""
        traffic = Traffic()
        for _, part in self.slices(step, lambda: orders):
            traffic.statuses += part.statuses
            traffic.readings += part.readings
        return traffic

    def slices(self, step: int, orders: Callable[[], Orders]) -> Iterator[tuple[float, Traffic]]:
        """What reaches the daemon through a step, and by when. Each slice asks for the orders."""
        self._begin(step)
        seconds = self.model.step_seconds
        if not self.vessels:
            yield start_of(step + 0.5, seconds), self._at_once(step, orders())
            return
        for index in range(SLICES):
            start, end = (start_of(step + at / SLICES, seconds) for at in (index, index + 1))
            now = orders()
            traffic = self._at_once(step, now) if index == SLICES // 2 else Traffic()
            for vessel in self.vessels:
                self._sail(vessel, step, (start, end), index, now, traffic)
            self.logbook.note(self.vessels, now.targets, end - start)
            yield end, traffic
        self.logbook.judge(self.vessels, self.waters)

    def _sail(
        self,
        vessel: Vessel,
        step: int,
        span: tuple[float, float],
        index: int,
        orders: Orders,
        traffic: Traffic,
    ) -> None:
        (start, end), link, settings = span, self._links[vessel.name], self.settings
        if (target := orders.targets.get(vessel.name)) is not link.last:
            link.last = target
            if not self._lost():
                link.down.send(start, target)
        broken, passed, taken = step >= vessel.breaks_at, vessel.passed, []
        if broken and settings.breakdown == "silent":
            return
        if not broken:
            for due, target in link.down.arrived(end):
                taken += vessel.sail(start, due)
                vessel.receive(target, start := due)
            taken += vessel.sail(start, end)
        for number, (time, place, fix) in enumerate(taken):
            readings = self._readings(vessel, time, place, fix, f"{step}.{index}.{number}")
            if readings and not self._lost():
                link.up.send(time, readings)
        regular = index % _REPORTS_EVERY == _REPORTS_EVERY - 1 or vessel.passed != passed
        if settings.protocol in ("reports", "counts") and regular and not self._lost():
            link.up.send(end, self._status(vessel, math.nextafter(end, start)))
        elif vessel.battery is not None and index == SLICES - 1:
            link.up.send(end, Status(vessel.name, end, battery=vessel.battery))
        for _, message in link.up.arrived(end):
            if isinstance(message, list):
                traffic.readings += message
            else:
                arrival = math.nextafter(end, start)
                traffic.statuses.append(
                    message if message.dated else replace(message, time=arrival)
                )

    def _probes_of(self, node: Node) -> dict[str, Probed]:
        return {name: e for name, e in self.quantities.items() if e.is_carried_by(node.name)}

    def _readings(
        self, node: Node, time: float, place: Floats, fix: Floats, label: str
    ) -> list[Reading]:
        """Those of one message."""
        values = {name: each.sense(place, node.rng) for name, each in self._probes_of(node).items()}
        return [
            Reading(node.name, time, *self._position(fix), value, None, label, name)
            for name, value in values.items()
            if not math.isnan(value)
        ]

    def _begin(self, step: int) -> None:
        settings, self._steps = self.settings, self._steps + 1
        self._truth = self._truth or self._own_truth(step)
        self._further_truths = self._further_truths or [
            drawn_from(each.model, self._stream(_FURTHER_TRUTHS, index), step)
            for index, each in enumerate(self._further)
        ]
        self.frame = next(self._truth)
        for each, truth in zip(self._further, self._further_truths, strict=True):
            each.frame = next(truth)
            if each.settings.correlation:
                each.follow(self._first, step)
        if self._steps == settings.breakdown_step:
            for robot in self.robots[: settings.breakdowns]:
                robot.breaks_at = step

    def _at_once(self, step: int, orders: Orders) -> Traffic:
        """The step of every node that is no vessel."""
        settings, traffic = self.settings, Traffic()
        time = start_of(step + 0.5, self.model.step_seconds)
        for node in self.nodes[len(self.vessels) :]:
            target = None if self._lost() else orders.targets.get(node.name)
            taken = self._measure(node, node.act(step, target), step, orders)
            for readings in taken:
                if not self._lost():
                    delay = int(self._faults.integers(settings.delay_steps + 1))
                    self._delayed.setdefault(step + delay, []).extend(readings)
            told = taken and not (settings.range or settings.delay_steps)
            if isinstance(node, Robot) and not (told or node.mute or self._lost()):
                traffic.statuses.append(self._status(node, time))
        for due in sorted(each for each in self._delayed if each <= step):
            traffic.readings += self._delayed.pop(due)
        return traffic

    def _lost(self) -> bool:
        return bool(self.settings.loss and self._faults.random() < self.settings.loss)

    def _measure(
        self, node: Node, places: list[Floats], step: int, orders: Orders
    ) -> list[list[Reading]]:
        taken = []
        for index, place in enumerate(places):
            time = start_of(step + 0.5 * (index + 1) / len(places), self.model.step_seconds)
            readings = self._readings(node, time, place, fix := self._fix(place), f"{step}.{index}")
            if readings and not orders.excuse(
                node, *self._position(fix), self.settings.obey_wanted
            ):
                taken.append(readings)
        return taken

    def _own_truth(self, first_step: int) -> Truth:
        model, settings, rng = self.model, self.settings, self._stream(0, 0)
        if settings.truth == "model":
            return drawn_from(model, rng, first_step)
        usual, grid = as_settings(model), model.grid
        if settings.truth == "plume":
            return plume(grid, usual["mean"], usual["std"], rng)
        # At a fixed node if there is one, as that is where a source looks like a fault.
        place = self.nodes[-1].place if settings.fixed else random_place(grid, rng)
        width = max(grid.extent) / 8 if settings.truth == "release" else min(grid.spacing) / 2
        shape = Shape(
            settings.event_step - 1,
            settings.event_size,
            settings.event_width or width,
            settings.event_rise,
            int(grid.site_at(*grid.coordinates(*place))),
        )
        ordinary = drawn_from(model, rng, first_step)
        return with_incident(
            settings.truth, shape, ordinary, (usual["mean"], usual["std"]), grid, self._stream(0, 1)
        )
