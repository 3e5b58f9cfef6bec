import cvxpy as cp
import numpy as np
import pytest
from pykrige import OrdinaryKriging

from benchmarks.coverage import sparse_excess
from fieldfleet.planning.sparse_kriging import KrigingProblem, l1_admm, l1_qp, sparse_choice
from fieldfleet_sim.papers import load_scenario
from fieldfleet_sim.papers.sampling import kriging_problem

CASES = dict(load_scenario("liu2014-4").cases())


def test_ordinary_kriging_matches_pykrige():
    problem, places = kriging_problem(CASES["three points"], 0)
    values, awake = np.random.default_rng(0).normal(size=33), np.arange(0, 33, 3)
    theirs = OrdinaryKriging(*places[awake].T, values[awake], "exponential", [1, 30, 0])
    mean, variance = theirs.execute("points", *np.array(CASES["three points"]["points"], float).T)
    assert values[awake] @ problem.weights(awake) == pytest.approx(np.array(mean))
    assert problem.variances(awake) == pytest.approx(np.array(variance))


def test_kitanidis_example():
    places = np.array([(9.7, 47.6), (43.8, 24.6), (18.8, 67.9)])
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    covariance = 10 - np.where(distance > 0, 0.1 + 0.006 * distance, 0)
    problem, both = (
        KrigingProblem(covariance[:2, :2], covariance[:2, 2:], np.array([10.0])),
        np.arange(2),
    )
    assert [1.22, 2.822] @ problem.weights(both) == pytest.approx(1.6364, abs=1e-3)
    assert problem.variances(both) == pytest.approx(0.4201, abs=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_admm_and_the_qp_agree_with_cvxpy(case):
    problem, _ = kriging_problem(CASES[case], 1)
    penalty = np.random.default_rng(0).uniform(0.001, 0.03, 33)
    w, root = cp.Variable(problem.reach.shape), np.linalg.cholesky(problem.among).T
    cost = cp.sum_squares(root @ w) / 2 - cp.sum(cp.multiply(problem.reach, w))
    cost += penalty @ cp.max(cp.abs(w), axis=1)
    cp.Problem(cp.Minimize(cost), [cp.sum(w, axis=0) == 1]).solve(cp.CLARABEL)
    start = np.full(problem.reach.shape, 1 / 33)
    assert l1_admm(problem, penalty, start, 1e-8) == pytest.approx(w.value, abs=2e-4)
    assert l1_qp(problem, penalty, start) == pytest.approx(w.value, abs=2e-4)


@pytest.mark.parametrize("gamma", [1e-3, 1e-2])
def test_reweighting_chooses_the_same_sensors_by_admm_and_by_qp(gamma):
    problem, _ = kriging_problem(CASES["one point"], 0)
    assert sparse_choice(problem, gamma).tolist() == sparse_choice(problem, gamma, "qp").tolist()


@pytest.mark.parametrize("method", ["cardinality", "reweighted"])
def test_a_higher_price_keeps_fewer_awake(method):
    problem, _ = kriging_problem(CASES["three points"], 0)
    assert len(sparse_choice(problem, 0.1, method)) < len(sparse_choice(problem, 1e-4, method))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_curve_is_within_two_percent_of_the_exhaustive_best(seed):
    assert sparse_excess(seed, polish=True) <= 0.02
