import numpy as np
import pytest

from fieldfleet.planning.crowds import improve_crowd, is_a_crowd, thinned
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.swaps import grow

NOISE = 0.05


def scattered(size):
    points = np.random.default_rng(0).random((size, 2))
    return np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 0.3)


def error_of(covariance, chosen):
    among = covariance[np.ix_(chosen, chosen)] + NOISE * np.eye(len(chosen))
    return np.trace(covariance - covariance[:, chosen] @ np.linalg.solve(among, covariance[chosen]))


def test_thinning_takes_the_sensors_that_trying_each_would():
    covariance, kept = scattered(30), list(range(30))
    while True:
        fewer = min(
            ([k for k in kept if k != out] for out in kept), key=lambda c: error_of(covariance, c)
        )
        if error_of(covariance, fewer) > 6:
            break
        kept = fewer
    problem = Problem(Objective.of_matrix(covariance), np.full(30, NOISE), max_error=6)
    assert 5 < len(kept) < 25
    assert thinned(problem, np.arange(30)).tolist() == kept


def test_a_crowd_meets_its_threshold_and_quota_with_fewer_than_greedy_choice():
    covariance = scattered(300)
    limit, snapshot = 1.8 * error_of(covariance, np.arange(300)), (np.arange(300) < 60) * 1
    problem = Problem(
        Objective.of_matrix(covariance),
        np.full(300, NOISE),
        limit,
        snapshot=snapshot,
        per_snapshot=50,
    )
    plan = solve(problem)
    assert is_a_crowd(len(plan.chosen), Search())
    assert len(set(plan.chosen)) == len(plan.chosen) < len(grow(problem))
    assert plan.lower_bound <= error_of(covariance, plan.chosen) <= limit
    assert np.bincount(snapshot[plan.chosen]).min() >= 50


def test_moving_many_at_once_is_about_as_good_as_the_full_search():
    problem = Problem(Objective.of_matrix(scattered(200)), np.full(80, NOISE))
    together = problem.error(improve_crowd(problem, grow(problem), Search()))
    assert together < problem.error(grow(problem))
    assert together == pytest.approx(solve(problem).error, rel=0.01)
