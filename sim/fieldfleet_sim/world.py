"""The true field and the fleet in it, with no I/O."""

from dataclasses import dataclass, field

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import Reading, Status, Target
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet_sim.nodes import Buoy, Bus, Node, Robot, random_place
from fieldfleet_sim.plume import plume
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.truth import Truth, drawn_from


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


class World:
    """Its first step only introduces the fleet, since no robot has a target yet."""

    def __init__(
        self, model: FieldModel, settings: SimSettings, truth: Truth | None = None
    ) -> None:
        self.model, self.settings = model, settings
        self._truth = truth
        self.frame: Floats = np.full(model.grid.sites, np.nan)
        noise_std = settings.noise_std
        self._noise_std = np.sqrt(model.noise_variance) if noise_std is None else noise_std
        self.nodes: list[Node] = []
        groups = (Robot, settings.robots), (Bus, settings.buses), (Buoy, settings.buoys)
        for group, (kind, count) in enumerate([*groups, (Node, settings.fixed)]):
            for index in range(count):
                # A stream for each node keeps runs comparable when the others act differently.
                rng = np.random.default_rng([settings.seed, group + 1, index])
                name = f"{'fixed' if kind is Node else kind.__name__.lower()}-{index:03d}"
                self.nodes.append(kind(name, model, rng, random_place(model.grid, rng)))
        for robot in self.robots:
            robot.speed = settings.speed

    @property
    def robots(self) -> list[Robot]:
        return [node for node in self.nodes if isinstance(node, Robot)]

    def status(self, node: Node, time: float) -> Status:
        x, y = map(float, self.model.grid.coordinates(*node.place))
        speed = node.speed if isinstance(node, Robot) else None
        return Status(node.name, time, True, node.kind, x, y, speed)

    def introduce(self, time: float) -> Traffic:
        return Traffic([self.status(node, time) for node in self.nodes])

    def step(self, step: int, orders: Orders) -> Traffic:
        model, grid = self.model, self.model.grid
        self._truth = self._truth or self._own_truth(step)
        self.frame = next(self._truth)
        time, traffic = (step + 0.5) * model.step_seconds, Traffic()
        for node in self.nodes:
            for index, place in enumerate(node.act(step, orders.targets.get(node.name))):
                x, y = map(float, grid.coordinates(*place))
                site = grid.site_at(x, y)
                if site != OUTSIDE and np.isfinite(self.frame[site]):
                    value = float(self.frame[site] + self._noise_std * node.rng.standard_normal())
                    label = f"{step}.{index}"
                    if not orders.excuse(node, x, y, self.settings.obey_wanted):
                        traffic.readings.append(Reading(node.name, time, x, y, value, None, label))
        return traffic

    def _own_truth(self, first_step: int) -> Truth:
        model, rng = self.model, np.random.default_rng([self.settings.seed, 0])
        if self.settings.truth == "plume":
            std = float(np.sqrt(model.prior_variance().mean()))
            return plume(model.grid, float(model.mean.mean()), std, rng)
        return drawn_from(model, rng, first_step)
