"""One placement of sensors, on a config's field or on a bare covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.placement import Placer, search_for, with_threshold
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import ONE_OFF_EFFORT, Problem, Search
from fieldfleet.planning.settings import PlanningSettings
from fieldfleet.service.config import Config
from fieldfleet.wire.encode import places

_ONE_OFF = {"effort": ONE_OFF_EFFORT, "shortlist": 2500}


def for_one_placement(settings: PlanningSettings) -> PlanningSettings:
    """It may search for longer than a step of the loop, unless the settings say otherwise."""
    unset = {key: each for key, each in _ONE_OFF.items() if key not in settings.model_fields_set}
    return settings.model_copy(update=unset)


@dataclass(frozen=True, eq=False)
class Siting:
    problem: Problem
    pixels: Ints  # of the candidates in each snapshot
    planner: str
    search: Search
    grid: Grid | None = None
    shortlisted: bool = False

    @classmethod
    def of_matrix(
        cls, matrix: Floats, settings: PlanningSettings, sensors: int | None, noise_variance: float
    ) -> Self:
        """With no number of `sensors`, every row may get one."""
        rows = np.arange(len(matrix))
        noise = np.full(len(rows) if sensors is None else min(sensors, len(rows)), noise_variance)
        # With no area, a lattice takes the rows as a square grid if they make one, else as a line.
        side = math.isqrt(len(rows))
        points = np.column_stack(np.divmod(rows, side if side**2 == len(rows) else 1))
        problem = Problem(Objective.of_matrix(matrix), noise, points=points.astype(float))
        problem = with_threshold(problem, settings, noise_variance)
        _require_room(problem, sensors)
        return cls(problem, rows, settings.planner, search_for(settings, 0))

    @classmethod
    def of_field(
        cls,
        config: Config,
        settings: PlanningSettings,
        sensors: int | None,
        noise_variance: float | None = None,
        snapshots: int = 1,
        per_snapshot: int = 0,
    ) -> Self:
        """For the steps after the last that the config's model knows of."""
        model, search = config.build_model(), search_for(settings, 0)
        if model.provisional:
            raise InputError(f"{config.path}: has no [field], so there is no covariance; add one")
        engine = config.build_engine(model, model.last_known_step + 1)
        terrain = engine.dispatcher.terrain
        placer = Placer(engine.tracker.next().belief, terrain, settings, search)
        sites = placer.candidates(sensors or 0)
        room = len(sites) * snapshots
        count = room if sensors is None else min(sensors, room)
        if count < per_snapshot * snapshots:
            raise InputError(f"{count} sensors cannot put {per_snapshot} in every snapshot")
        noise = np.full(count, model.noise_variance if noise_variance is None else noise_variance)
        problem = placer.problem(sites, noise, snapshots, per_snapshot)
        _require_room(problem, sensors)
        pixels, shortlisted = model.grid.pixel_of_site[sites], len(sites) < terrain.allowed.sum()
        return cls(problem, pixels, settings.planner, search, model.grid, bool(shortlisted))

    def solved(self, progress: Callable[[str], object] = str) -> dict[str, Any]:
        plan = solve(self.problem, self.planner, replace(self.search, progress=progress))
        snapshot, index = np.divmod(plan.chosen, len(self.pixels))
        order = np.lexsort((self.pixels[index], snapshot))
        chosen = self.pixels[index][order]
        result: dict[str, Any] = {
            "sensors": len(chosen),
            "pixels": chosen.tolist(),
            "mse": plan.error,
            "lower_bound": plan.lower_bound,
            "shortlist": self.shortlisted,
            "planner": self.planner,
        }
        if self.problem.max_error is not None:
            result |= {"max_mse": self.problem.max_error, "met": plan.met}
        if self.problem.objective.size > len(self.pixels):
            result["snapshots"] = snapshot[order].tolist()
            count = self.problem.objective.size // len(self.pixels)
            result["by_snapshot"] = np.bincount(snapshot, minlength=count).tolist()
        if self.grid is not None:
            result["places"] = places(self.grid, *self.grid.centres(chosen))
        return result


def _require_room(problem: Problem, sensors: int | None) -> None:
    if sensors is not None and sensors > problem.objective.size and problem.max_error is None:
        raise InputError(f"--sensors {sensors} is more than the {problem.objective.size} pixels")
