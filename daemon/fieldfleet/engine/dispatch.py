"""Turns a plan into one target for each robot."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.events import Target
from fieldfleet.engine.roster import Node, noise_of, positions_of, sites_of
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.planning.assignment import assign
from fieldfleet.planning.placement import Certificate, Placer, search_for
from fieldfleet.planning.settings import PlanningSettings
from fieldfleet.planning.swaps import NOBODY
from fieldfleet.planning.terrain import Terrain


def expected_at(belief: Belief, sites: Ints, noise: Floats) -> Observations:
    """Readings of just the values that are predicted."""
    return Observations.merged(sites, belief.mean()[sites], noise)


class Dispatcher:
    def __init__(self, settings: PlanningSettings, terrain: Terrain) -> None:
        self.settings, self.terrain = settings, terrain
        self._parked: tuple[list[str], Ints] = [], NOBODY

    def dispatch(
        self,
        belief: Belief,
        robots: list[Node],
        fixed: list[Node],
        errands: Ints,
        should_stop: Callable[[], bool],
    ) -> tuple[list[Target], Certificate | None]:
        """`belief` predicts the step in which the robots will measure. `errands` come first."""
        if not robots:
            return [], None
        model, grid, errands = belief.model, belief.model.grid, errands[: len(robots)]
        x, y = positions_of(robots)
        places, noise = grid.projection.points(x, y), noise_of(robots, model)
        runners = linear_sum_assignment(cdist(grid.site_points[errands], places))[1]
        free = np.setdiff1d(np.arange(len(robots)), runners)
        expected = expected_at(
            belief,
            np.r_[sites_of(fixed, grid), errands],
            np.r_[noise_of(fixed, model), noise[runners]],
        )
        search = search_for(self.settings, belief.step, should_stop)
        placer = Placer(belief, self.terrain, self.settings, search, expected)
        names = [robots[index].name for index in free]
        if self.settings.planner == "parked" and self._parked[0] == names:
            sites = self._parked[1]
            certificate = placer.certify(sites, np.sort(noise[free])[: len(sites)])
        else:
            sites, certificate = placer.place(noise[free])
            self._parked = names, sites
        taken = np.r_[
            runners, free[assign(cdist(grid.site_points[sites], places[free]), noise[free])]
        ]
        pixels = grid.pixel_at(x, y)
        pixels[taken] = grid.pixel_of_site[np.r_[errands, sites]]
        x[taken], y[taken] = grid.centres(pixels[taken])
        step, expires = belief.step, (belief.step + 1) * model.step_seconds
        return [
            Target(
                robot.name, step, int(pixels[i]), float(x[i]), float(y[i]), expires, i not in taken
            )
            for i, robot in enumerate(robots)
        ], certificate
