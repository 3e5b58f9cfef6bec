"""One contract for every planner, then what the default promises beyond it."""

from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.placement import against_pysensors, changing_wind, few_enough, small_problem
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.planners import PLANNERS, solve
from fieldfleet.planning.problem import Problem, Search

POINTS = np.argwhere(np.ones((3, 4))).astype(float)
ROUGH = np.exp(-cdist(POINTS, POINTS) / 2)
SINGULAR = np.exp(-((cdist(POINTS, POINTS) / 200) ** 2))

every_planner = pytest.mark.parametrize("planner", PLANNERS)


def problem_of(covariance=ROUGH, noise=(0.2,) * 4, **more):
    return Problem(Objective.of_matrix(covariance), np.array(noise), points=POINTS, **more)


def direct_error(covariance, chosen, noise):
    rows = covariance[chosen]
    return np.trace(covariance - rows.T @ np.linalg.solve(rows[:, chosen] + np.diag(noise), rows))


@every_planner
@pytest.mark.parametrize("covariance", [ROUGH, SINGULAR], ids=["rough", "singular"])
def test_a_budget_is_spent_and_the_error_is_the_true_one(planner, covariance):
    noise = [0.5, 0.01, 0.5, 0.1]
    plan = solve(problem_of(covariance, noise), planner, Search(reweightings=1))
    assert len(set(plan.chosen)) == 4
    assert plan.error == pytest.approx(direct_error(covariance, plan.chosen, sorted(noise)))
    assert 0 < plan.lower_bound <= plan.error
    again = solve(problem_of(covariance, noise), planner, Search(reweightings=1))
    assert (plan.chosen == again.chosen).all()


@every_planner
def test_a_threshold_is_met_without_using_every_sensor(planner):
    plan = solve(problem_of(noise=[0.2] * 12, max_error=4.0), planner, Search(reweightings=1))
    assert plan.met
    assert plan.error <= 4
    assert len(plan.chosen) < 10


@every_planner
def test_a_threshold_out_of_reach_gives_the_best_plan_and_says_so(planner):
    plan = solve(problem_of(max_error=0.01), planner)
    assert (plan.met, len(plan.chosen)) == (False, 4)


@every_planner
def test_a_threshold_that_is_met_already_needs_only_the_minimum(planner):
    for least in (0, 2):
        problem = problem_of(max_error=50.0, min_sensors=least)
        assert len(solve(problem, planner, Search(reweightings=0)).chosen) == least


@every_planner
def test_every_snapshot_gets_its_quota(planner):
    scale = np.repeat([3, 1, 0.1], 4)
    problem = problem_of(
        ROUGH * scale * scale[:, None], [0.2] * 7, snapshot=np.repeat([0, 1, 2], 4), per_snapshot=2
    )
    chosen = solve(problem, planner, Search(reweightings=0)).chosen
    assert np.bincount(chosen // 4, minlength=3).min() >= 2


@every_planner
@pytest.mark.parametrize(("covariance", "sensors"), [(ROUGH, 0), (ROUGH, 20), (0 * ROUGH, 3)])
def test_edge_cases_give_a_plan(planner, covariance, sensors):
    plan = solve(problem_of(covariance, [0.0] * sensors), planner, Search(reweightings=0))
    assert len(set(plan.chosen)) == min(sensors, 12)
    assert np.isfinite(plan.error)


@every_planner
def test_with_no_time_at_all_the_plan_is_still_valid(planner):
    plan = solve(problem_of(), planner, Search(should_stop=lambda: True))
    assert (len(set(plan.chosen)), plan.cut_short) == (4, True)
    assert plan.lower_bound <= plan.error


@pytest.mark.parametrize("seeds", [range(0, 30), range(30, 60)])
def test_the_default_is_near_the_exhaustive_optimum_and_the_bound_is_below_it(seeds):
    for problem, optimum in map(small_problem, seeds):
        plan = solve(problem)
        assert plan.lower_bound <= optimum
        assert plan.error == pytest.approx(optimum, rel=0.01)


def test_the_best_sensor_goes_where_it_does_most_good():
    scale, noise = np.linspace(0.5, 2, 12), [0.01, 1, 5]
    covariance = ROUGH * scale * scale[:, None]
    optimum = min(direct_error(covariance, list(p), noise) for p in permutations(range(12), 3))
    assert solve(problem_of(covariance, noise)).error == pytest.approx(optimum)


def test_the_default_needs_few_sensors_under_the_papers_changing_wind():
    assert few_enough([solve(problem) for problem in changing_wind()])


@pytest.mark.parametrize("case", [(5, 1, 15, 1), (3, 2, 10, 0.01)])
def test_the_default_is_no_worse_than_pysensors(case):
    assert against_pysensors(*case) <= 1
