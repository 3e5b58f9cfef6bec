"""From a belief to the sites worth reading."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.estimation.candidates import describe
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
_LEAST_NOISE = 1e-30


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


def on_one_scale(noise: Floats) -> tuple[Floats, Floats, bool]:
    """Of (sensors, quantities), where the sensors have the same probes: one noise for each sensor.

    Also the factor on each quantity's variances that makes that its noise, or zero if there is no
    probe for it; and whether that is exact, as it is if their noises are in proportion.
    """
    carried = np.asarray(np.isfinite(noise).all(axis=0))
    own = np.maximum(noise[:, carried], _LEAST_NOISE)
    best, factors = own.min(axis=0, initial=np.inf), np.zeros(len(carried))
    factors[carried] = best[0] / best if len(own) else 1.0
    scaled = own * factors[carried]
    return scaled[:, 0], factors, bool(np.allclose(scaled, scaled[:, :1], 1e-9, 0))


def _by_quantity(noise: Floats) -> Floats:
    return noise[:, None] if noise.ndim == 1 else noise


def _doubt(belief: Belief, terrain: Terrain) -> Floats:
    return np.asarray(belief.variance() * (terrain.importance + 1e-3 * terrain.importance.max()))


def shortlist(
    belief: Belief, terrain: Terrain, count: int, rng: np.random.Generator, more: Floats | float = 0
) -> Ints:
    """One allowed site from each of `count` blocks: where doubt costs most, give or take."""
    allowed = np.flatnonzero(terrain.allowed)
    cost = (_doubt(belief, terrain) + more)[allowed]
    blocks = belief.model.grid.blocks(count, allowed)
    return allowed[least_in_each(blocks, -cost * rng.uniform(0.8, 1, len(allowed)))]


@dataclass(frozen=True, eq=False)
class Placer:
    """Poses the question for the step that `belief` predicts, with `expected` readings counted.

    With several quantities, `further` are the others' placers, and the error is the sum of all. A
    noise then has a column for each, which is infinite where a sensor has no such probe.
    """

    belief: Belief
    terrain: Terrain
    settings: PlanningSettings
    search: Search
    expected: Observations = field(default_factory=Observations.none)
    certifies: bool = True
    further: tuple["Placer", ...] = ()

    @property
    def parts(self) -> tuple["Placer", ...]:
        return self, *self.further

    def for_every_sensor(self) -> "Placer":
        """With no threshold, and no bound."""
        return replace(self, settings=self.settings.without_threshold(), certifies=False)

    def counting(self, sites: Ints, noise: Floats) -> "Placer":
        """With more readings to expect, of just the values that are predicted."""
        if not len(sites):
            return self
        own, *others = _by_quantity(noise).T
        further = tuple(
            each.counting(sites, n) for each, n in zip(self.further, others, strict=True)
        )
        read = np.isfinite(own)
        sites = np.r_[self.expected.sites, sites[read]]
        noise = np.r_[self.expected.variances, own[read]]
        expected = Observations.merged(sites, self.belief.mean()[sites], noise)
        return replace(self, expected=expected, further=further)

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
        more = sum(_doubt(each.informed, each.terrain) for each in self.further)
        return shortlist(self.informed, self.terrain, count, self.search.rng, more)

    def _objective(self, sites: Ints, snapshots: int = 1) -> Objective:
        """Of this quantity alone."""
        importance = self.terrain.importance
        if snapshots > 1:
            return Objective((describe_snapshots(self.informed, sites, importance, snapshots),))
        if self.settings.objective == "g":
            return Objective(describe_g(self.informed, sites, importance, self.expected))
        return Objective((describe(self.informed, sites, importance),))

    def problem(self, sites: Ints, noise: Floats, snapshots: int = 1, quota: int = 0) -> Problem:
        """For sensors that all have the same probes."""
        objectives = [each._objective(sites, snapshots) for each in self.parts]
        return self._joint(objectives, sites, noise, snapshots, quota)

    def _joint(
        self,
        objectives: list[Objective],
        sites: Ints,
        noise: Floats,
        snapshots: int = 1,
        quota: int = 0,
    ) -> Problem:
        model = self.belief.model
        noise, factors, _ = on_one_scale(_by_quantity(noise))
        row, col = (np.tile(index[sites], snapshots) for index in model.grid.site_rows_cols)
        problem = Problem(
            Objective.summed(objectives, factors),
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
        objectives = [each._objective(sites) for each in self.parts]
        noise = np.reshape(noise, (len(chosen), len(objectives)))
        # No fleet does better than one in which every sensor has the best probe of each kind.
        best = np.tile(noise.min(axis=0, initial=np.inf), (len(noise), 1))
        problem, kept = self._joint(objectives, sites, best), np.ones(len(chosen), bool)
        index, carried = np.searchsorted(sites, chosen), np.isfinite(noise)
        noise = np.maximum(noise, [each.noise_floor for each in objectives])

        def error_without(left_out: int | None = None) -> float:
            used = carried & (kept & (np.arange(len(kept)) != left_out))[:, None]
            columns = zip(objectives, used.T, noise.T, strict=True)
            return sum(each.error(index[rows], own[rows]) for each, rows, own in columns)

        with single_thread():
            if spare and problem.max_error is not None:
                for reading in sorted(range(len(kept)), key=error_without):
                    if kept.sum() > problem.min_sensors and problem.meets(error_without(reading)):
                        kept[reading] = False
            error = error_without()
            bound = lower_bound(problem, int(kept.sum()), self.search)
            if not carried.all():
                apart = (
                    lower_bound(Problem(each, own[rows]), int(rows.sum()), self.search)
                    for each, rows, own in zip(objectives, carried.T & kept, noise.T, strict=True)
                )
                bound = max(bound, sum(apart))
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
