"""Turns a plan into one target for each robot."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.engine.events import Target
from fieldfleet.engine.roster import Node
from fieldfleet.estimation.belief import Belief
from fieldfleet.planning.assignment import assign
from fieldfleet.planning.placement import Certificate, place, search_for
from fieldfleet.planning.settings import PlanningSettings


def dispatch(
    belief: Belief, robots: list[Node], settings: PlanningSettings, should_stop: Callable[[], bool]
) -> tuple[list[Target], Certificate | None]:
    """`belief` is the prediction for the step in which the robots will measure."""
    if not robots:
        return [], None
    model, grid, step = belief.model, belief.model.grid, belief.step
    noise = np.array([robot.noise_variance for robot in robots], float)
    noise[np.isnan(noise)] = model.noise_variance
    sites, certificate = place(belief, noise, settings, search_for(settings, step, should_stop))
    x, y = np.array([(robot.x, robot.y) for robot in robots], float).T
    taken = assign(cdist(grid.site_points[sites], grid.projection.points(x, y)), noise)
    pixels = grid.pixel_at(x, y)
    pixels[taken] = grid.pixel_of_site[sites]
    x[taken], y[taken] = grid.centres(pixels[taken])
    expires = (step + 1) * model.step_seconds
    return [
        Target(robot.name, step, int(pixels[i]), float(x[i]), float(y[i]), expires, i not in taken)
        for i, robot in enumerate(robots)
    ], certificate
