"""The closed loop on a recorded field."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fieldfleet.engine.estimate import Estimate
from fieldfleet.files.atomic import output
from fieldfleet.files.netcdf_in import GridFile
from fieldfleet.learning.fitting import fit_history
from fieldfleet.learning.history import History
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Reading
from fieldfleet.planning.placement import Placer, search_for
from fieldfleet.service.config import Config
from fieldfleet_sim.fast import Turn, turns
from fieldfleet_sim.scoring import Score
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World


def model_for_trial(
    config: Config,
    past: History,
    robots: int,
    noise_std: float,
    progress: Callable[[str], object] = str,
) -> FieldModel:
    """The config's if it has one, or else fitted to the past. With neither, the loop learns it."""
    model = config.build_model(past.grid, past.step_seconds)
    if not model.provisional:
        return model.with_noise(noise_std)
    if not len(past.frames):
        return model
    ground = config.build_ground(past.grid, past.step_seconds)
    return fit_history(past, noise_std, robots, progress, ground).model


@dataclass
class Comparison:
    scores: dict[str, list[Score]] = field(default_factory=dict)  # of each planner's runs
    estimates: list[Estimate] = field(default_factory=list)  # of the first run
    readings: dict[int, Sequence[Reading]] = field(default_factory=dict)  # likewise, by step


def write_tracks(path: Path, source: GridFile, readings: Mapping[int, Sequence[Reading]]) -> None:
    """As CSV, in the frames, rows and columns of the source."""
    grid, lines = source.history.grid, ["step,node,row,col\n"]
    for step, taken in readings.items():
        for each in taken:
            row, col = source.file_row_col(int(grid.pixel_at(each.x, each.y)))
            lines.append(f"{step - source.history.first_step},{each.node},{row},{col}\n")
    with output(path) as scratch:
        scratch.write_text("".join(lines))


@dataclass(frozen=True, eq=False)
class Trial:
    """Robots start at the best fixed sites, whichever planner then moves them."""

    test: History
    model: FieldModel
    config: Config
    robots: int
    noise_std: float
    speed_pixels: float | None = None

    def compare(
        self,
        planners: Sequence[str],
        seeds: Sequence[int],
        keeps_maps: bool = False,
        progress: Callable[[str], object] = str,
    ) -> Comparison:
        """Runs each planner with each seed. `progress` is called for every step."""
        found = Comparison()
        for planner in planners:
            for seed in seeds:
                is_first = not found.scores
                for turn in self.turns(planner, seed):
                    progress(f"{planner}: error {turn.score.rmse:.3g}")
                    if is_first:
                        found.readings[turn.outcome.step] = turn.traffic.readings
                    if is_first and keeps_maps:
                        found.estimates.append(turn.outcome.estimate)
                found.scores.setdefault(planner, []).append(turn.score)
        return found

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
