"""From a belief to the sites worth reading."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.estimation.candidates import Candidates, describe
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.estimation.paper_terms import describe_g, describe_snapshots
from fieldfleet.model.grid import least_in_each
from fieldfleet.planning.bound import lower_bound
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import Plan, Problem, Search, never
from fieldfleet.planning.settings import PlanningSettings
from fieldfleet.planning.terrain import Terrain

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
        settings.price,
        should_stop,
    )


def with_threshold(problem: Problem, settings: PlanningSettings, noise: float) -> Problem:
    """γ as given, or ζ times the error with a sensor at every candidate."""
    limit = settings.max_mse
    if settings.zeta is not None:
        objective = problem.objective
        limit = settings.zeta * objective.least_error(max(noise, objective.noise_floor))
    return replace(problem, max_error=limit, min_sensors=settings.min_sensors)


def shortlist(belief: Belief, terrain: Terrain, count: int, rng: np.random.Generator) -> Ints:
    """One allowed site from each of `count` blocks: where doubt costs most, give or take."""
    allowed = np.flatnonzero(terrain.allowed)
    cost = (belief.variance() * (terrain.importance + 1e-3 * terrain.importance.max()))[allowed]
    blocks = belief.model.grid.blocks(count, allowed)
    return allowed[least_in_each(blocks, -cost * rng.uniform(0.8, 1, len(allowed)))]


@dataclass(frozen=True, eq=False)
class Placer:
    """Poses the question for the step that `belief` predicts, with `expected` readings counted."""

    belief: Belief
    terrain: Terrain
    settings: PlanningSettings
    search: Search
    expected: Observations = field(default_factory=Observations.none)
    certifies: bool = True

    def counting(self, sites: Ints, noise: Floats) -> "Placer":
        """With more readings to expect, of just the values that are predicted."""
        if not len(sites):
            return self
        sites, noise = np.r_[self.expected.sites, sites], np.r_[self.expected.variances, noise]
        return replace(self, expected=Observations.merged(sites, self.belief.mean()[sites], noise))

    def within(self, allowed: Bools) -> "Placer":
        if (allowed == self.terrain.allowed).all():
            return self
        return replace(self, terrain=replace(self.terrain, allowed=allowed))

    @cached_property
    def informed(self) -> Belief:
        """Used for planning and then dropped, so a reading that never comes lowers no variance."""
        return self.belief.update(self.expected)

    def candidates(self, sensors: int) -> Ints:
        count = max(self.settings.shortlist, _CANDIDATES_PER_SENSOR * sensors)
        if self.settings.planner == "lattice":
            return self.belief.model.grid.lattice(count, np.flatnonzero(self.terrain.allowed))[0]
        return shortlist(self.informed, self.terrain, count, self.search.rng)

    def problem(self, sites: Ints, noise: Floats, snapshots: int = 1, quota: int = 0) -> Problem:
        model, importance = self.belief.model, self.terrain.importance
        if snapshots > 1:
            terms: tuple[Candidates, ...] = (
                describe_snapshots(self.informed, sites, importance, snapshots),
            )
        elif self.settings.objective == "g":
            terms = describe_g(self.informed, sites, importance, self.expected)
        else:
            terms = (describe(self.informed, sites, importance),)
        row, col = (np.tile(index[sites], snapshots) for index in model.grid.site_rows_cols)
        problem = Problem(
            Objective(terms),
            noise,
            snapshot=np.repeat(np.arange(snapshots), len(sites)),
            per_snapshot=quota,
            points=np.column_stack([col, row]) * model.grid.spacing,
        )
        return with_threshold(problem, self.settings, min(noise, default=model.noise_variance))

    def place(self, noise: Floats) -> tuple[Ints, Certificate]:
        """Sites for sensors with these noise variances, the best sensor's first."""
        sites = self.candidates(len(noise))
        problem = self.problem(sites, noise)
        plan = solve(problem, self.settings.planner, self.search, self.certifies)
        return sites[plan.chosen], self._certificate(problem, plan)

    def certify(self, chosen: Ints, noise: Floats, spare: bool) -> tuple[Bools, Certificate]:
        """For readings that were chosen in another way. Also says which of them are needed.

        With `spare`, the least useful are left out for as long as the threshold still holds.
        """
        sites = np.union1d(self.candidates(len(noise)), chosen)
        problem, kept = self.problem(sites, noise), np.ones(len(chosen), bool)
        index, noise = (
            np.searchsorted(sites, chosen),
            np.maximum(noise, problem.objective.noise_floor),
        )

        def error_without(left_out: int | None = None) -> float:
            used = kept & (np.arange(len(kept)) != left_out)
            return problem.objective.error(index[used], noise[used])

        with single_thread():
            if spare and problem.max_error is not None:
                for reading in sorted(range(len(kept)), key=error_without):
                    if kept.sum() > problem.min_sensors and problem.meets(error_without(reading)):
                        kept[reading] = False
            error = error_without()
            bound = lower_bound(problem, int(kept.sum()), self.search)
        if len(set(index[kept])) < kept.sum():
            bound = min(bound, error)  # it covers only plans with one robot a pixel
        plan = Plan(chosen[kept], error, bound, problem.meets(error), self.search.cut_short)
        return kept, self._certificate(problem, plan)

    def _certificate(self, problem: Problem, plan: Plan) -> Certificate:
        return Certificate(
            sensors=len(plan.chosen),
            predicted_mse=plan.error,
            lower_bound=plan.lower_bound,
            shortlist=problem.objective.size < int(self.terrain.allowed.sum()),
            max_mse=problem.max_error,
            met=plan.met,
            cut_short=plan.cut_short,
        )
