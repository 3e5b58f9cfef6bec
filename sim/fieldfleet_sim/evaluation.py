"""The closed loop on a recorded field."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fieldfleet.learning.history import History
from fieldfleet.model.field import FieldModel
from fieldfleet.planning.placement import Placer, search_for
from fieldfleet.service.config import Config
from fieldfleet_sim.fast import Turn, turns
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World


@dataclass(frozen=True, eq=False)
class Trial:
    """Robots start at the best fixed sites, whichever planner then moves them."""

    test: History
    model: FieldModel
    config: Config
    robots: int
    noise_std: float
    speed_pixels: float | None = None

    def turns(self, planner: str, seed: int) -> Iterator[Turn]:
        """One for each frame of the test."""
        model, grid = self.model, self.model.grid
        planning = self.config.planning.model_copy(update={"planner": planner, "seed": seed})
        config = self.config.model_copy(update={"planning": planning})
        terrain = replace(config.build_terrain(grid), in_pixels=True)
        engine = config.build_engine(model, self.test.first_step - 1, terrain)
        speed = None if self.speed_pixels is None else self.speed_pixels / model.step_seconds
        fleet = SimSettings(
            robots=self.robots,
            buses=0,
            buoys=0,
            fixed=0,
            speed=speed,
            noise_std=self.noise_std,
            seed=seed,
        )
        world = World(model, fleet, iter(self.test.frames), terrain)
        best = planning.without_threshold().model_copy(update={"planner": "default"})
        placer = Placer(
            engine.tracker.current.belief, terrain, best, search_for(best, 0), certifies=False
        )
        placer = placer.within(
            terrain.allowed & engine.dispatcher.roads.passable[grid.pixel_of_site]
        )
        sites, _ = placer.place(np.full(self.robots, model.noise_variance))
        for robot, site in zip(world.robots, sites, strict=False):
            robot.place = robot.roads.places(grid.pixel_of_site[site])
        return turns(
            world, engine, len(self.test.frames), config.build_ground(grid, model.step_seconds)
        )
