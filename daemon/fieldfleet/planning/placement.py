"""From a belief to the sites worth reading."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.candidates import describe
from fieldfleet.model.grid import least_in_each
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import Problem, Search, never
from fieldfleet.planning.settings import PlanningSettings

_CANDIDATES_PER_SENSOR = 4


@dataclass(frozen=True)
class Certificate:
    """What a plan promises. Errors are traces of Σt, weighted by importance."""

    sensors: int
    predicted_mse: float
    lower_bound: float
    shortlist: bool  # the bound holds among the candidates only
    max_mse: float | None
    met: bool
    cut_short: bool


def search_for(
    settings: PlanningSettings, step: int, should_stop: Callable[[], bool] = never
) -> Search:
    return Search(
        np.random.default_rng([settings.seed, abs(step)]),
        settings.effort,
        settings.rounding,
        settings.polish,
        settings.reweightings,
        should_stop=should_stop,
    )


def with_threshold(problem: Problem, settings: PlanningSettings, noise: float) -> Problem:
    """γ as given, or ζ times the error with a sensor at every candidate."""
    limit = settings.max_mse
    if settings.zeta is not None:
        objective = problem.objective
        limit = settings.zeta * objective.least_error(max(noise, objective.noise_floor))
    return replace(problem, max_error=limit, min_sensors=settings.min_sensors)


def shortlist(belief: Belief, count: int, rng: np.random.Generator) -> Ints:
    """One site from each of `count` blocks; the most uncertain, give or take a little chance."""
    grid = belief.model.grid
    score = -belief.variance() * rng.uniform(0.8, 1, grid.sites)
    return least_in_each(grid.blocks(count), score)


def place(
    belief: Belief, noise_variances: Floats, settings: PlanningSettings, search: Search
) -> tuple[Ints, Certificate]:
    """Sites for the sensors, the best sensor's first."""
    grid = belief.model.grid
    count = max(settings.shortlist, _CANDIDATES_PER_SENSOR * len(noise_variances))
    sites = shortlist(belief, count, search.rng)
    if settings.planner == "lattice":
        sites = grid.lattice(count)[0]
    objective = Objective((describe(belief, sites, np.ones(grid.sites)),))
    row, col = (index[sites] for index in grid.site_rows_cols)
    points = np.column_stack([col, row]) * grid.spacing
    best_noise = min(noise_variances, default=belief.model.noise_variance)
    problem = with_threshold(
        Problem(objective, noise_variances, points=points), settings, best_noise
    )
    plan = solve(problem, settings.planner, search)
    return sites[plan.chosen], Certificate(
        sensors=len(plan.chosen),
        predicted_mse=plan.error,
        lower_bound=plan.lower_bound,
        shortlist=len(sites) < grid.sites,
        max_mse=problem.max_error,
        met=plan.met,
        cut_short=plan.cut_short,
    )
