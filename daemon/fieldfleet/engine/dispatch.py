"""Turns a plan into one target for each robot."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.events import Target
from fieldfleet.engine.roster import Node
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.planning.assignment import assign
from fieldfleet.planning.placement import Certificate, Placer, search_for
from fieldfleet.planning.settings import PlanningSettings
from fieldfleet.planning.swaps import NOBODY
from fieldfleet.planning.terrain import Terrain


def noise_of(nodes: list[Node], model: FieldModel) -> Floats:
    noise = np.array([node.noise_variance for node in nodes], float)
    return np.where(np.isnan(noise), model.noise_variance, noise)


def expected_from(fixed: list[Node], belief: Belief) -> Observations:
    """One reading from each, of just the value that is predicted."""
    sites = belief.model.grid.site_at(
        [node.x or 0 for node in fixed], [node.y or 0 for node in fixed]
    )
    inside = sites != OUTSIDE
    noise = noise_of(fixed, belief.model)[inside]
    return Observations.merged(sites[inside], belief.mean()[sites[inside]], noise)


class Dispatcher:
    def __init__(self, settings: PlanningSettings, terrain: Terrain) -> None:
        self.settings, self.terrain = settings, terrain
        self._parked: tuple[list[str], Ints] = [], NOBODY

    def dispatch(
        self, belief: Belief, robots: list[Node], fixed: list[Node], should_stop: Callable[[], bool]
    ) -> tuple[list[Target], Certificate | None]:
        """`belief` is the prediction for the step in which the robots will measure."""
        if not robots:
            return [], None
        search = search_for(self.settings, belief.step, should_stop)
        placer = Placer(belief, self.terrain, self.settings, search, expected_from(fixed, belief))
        noise, names = noise_of(robots, belief.model), [robot.name for robot in robots]
        if self.settings.planner == "parked" and self._parked[0] == names:
            sites = self._parked[1]
            certificate = placer.certify(sites, np.sort(noise)[: len(sites)])
        else:
            sites, certificate = placer.place(noise)
            self._parked = names, sites
        return _targets(belief, robots, sites, noise), certificate


def _targets(belief: Belief, robots: list[Node], sites: Ints, noise: Floats) -> list[Target]:
    model, grid, step = belief.model, belief.model.grid, belief.step
    x, y = np.array([(robot.x, robot.y) for robot in robots], float).T
    taken = assign(cdist(grid.site_points[sites], grid.projection.points(x, y)), noise)
    pixels = grid.pixel_at(x, y)
    pixels[taken] = grid.pixel_of_site[sites]
    x[taken], y[taken] = grid.centres(pixels[taken])
    expires = (step + 1) * model.step_seconds
    return [
        Target(robot.name, step, int(pixels[i]), float(x[i]), float(y[i]), expires, i not in taken)
        for i, robot in enumerate(robots)
    ]
