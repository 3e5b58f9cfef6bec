"""A simulated robot: it follows waypoints at its speed, runs down its battery, and can break."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import Kind, Target
from fieldfleet.planning.roads import Roads
from fieldfleet_sim.nodes import Node
from fieldfleet_sim.settings import SimSettings


@dataclass(eq=False)
class Robot(Node):
    kind: ClassVar[Kind] = "robot"
    settings: SimSettings
    roads: Roads
    breaks_at: float = np.inf  # the step

    def __post_init__(self) -> None:
        self.battery = None if self.settings.range is None else 1.0
        self.home, self.travelled = self.place, 0.0

    def rest(self, seconds: float) -> None:
        at_home = self.roads.length(self.place, self.home) <= self.roads.pixel_length
        if self.battery is not None and at_home:
            self.battery = min(self.battery + seconds / self.settings.charge_time, 1.0)

    def drain(self, length: float) -> None:
        self.travelled += length
        if self.battery is not None and self.settings.range:
            self.battery = max(self.battery - length / self.settings.range, 0.0)

    def act(self, step: int, target: Target | None) -> list[Floats]:
        roads, settings, seconds = self.roads, self.settings, self.model.step_seconds
        if step >= self.breaks_at:
            self.mute = settings.breakdown == "silent"
            return [] if self.mute else [self.place]
        if target is None or target.hold or target.step < step:
            self.rest(seconds)
            return []
        if not target.waypoints:
            return [self.place]
        reach = (settings.speed or np.inf) * seconds
        if self.battery is not None and settings.range:
            reach = min(reach, self.battery * settings.range)
        wanted = np.column_stack(self.model.grid.row_col(*np.transpose(target.waypoints)))
        start, way = self.place, roads.cut(self.place, wanted, reach)
        length = float(roads.legs(start, way).sum())
        self.place = way[-1]
        self.drain(length)
        every = settings.sample_every or length + 1
        stops = np.arange(every, length - every / 2, every)
        return [*(roads.cut(start, way, stop)[-1] for stop in stops), self.place]
