"""The relaxed optima against cvxpy's solutions of the SDPs as the papers print them."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.linalg import whole
from fieldfleet.estimation.paper_terms import describe_g, describe_snapshots
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.problem import Search
from fieldfleet.planning.relaxation import minimise_count, minimise_error
from fieldfleet.planning.saddle import saddle_point
from fieldfleet_sim.papers import load_scenario
from fieldfleet_sim.papers.placement import pose
from tests.support import model_of

N = 9
EVERY, ONES, EYE = np.arange(N), np.ones(N), np.eye(N)
POINTS = np.argwhere(np.ones((3, 3)))
SCALE = np.linspace(0.6, 1.5, N)
COVARIANCE = np.exp(-cdist(POINTS, POINTS) / 2) * SCALE * SCALE[:, None]
inv = np.linalg.inv


def minimum(cost, constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def sdp_2016(beta, noise, limit, cost, quota=0):
    """Equations 35 to 37."""
    regular = COVARIANCE + beta * EYE
    b = inv(regular) @ COVARIANCE
    w, v = cp.Variable(N), cp.Variable(N)
    information = inv(regular) + cp.diag(w) / (noise - beta)
    blocks = [
        cp.bmat([[v[j] * np.eye(1), b[None, :, j]], [b[:, j, None], information]]) for j in EVERY
    ]
    constraints = [w >= 0, w <= 1, cp.sum(v) <= limit - np.trace(COVARIANCE - COVARIANCE @ b)]
    constraints += [cp.sum(w[start : start + 3]) >= quota for start in (0, 3, 6)]
    return minimum(cost @ w, constraints + [block >> 0 for block in blocks])


@pytest.mark.parametrize(
    ("beta", "cost", "quota"),
    [(0, ONES, 0), (0.1, ONES, 0), (0.1, SCALE[::-1] ** 3, 0), (0, ONES, 1)],
)
def test_fewest_sensors_matches_the_2016_sdp(beta, cost, quota):
    objective = Objective.of_matrix(COVARIANCE).shifted(beta)
    groups = (EVERY // 3, quota) if quota else None
    ours = minimise_count(objective, 0.5 - beta, 4.0, cost, quota=groups)
    assert ours.value == pytest.approx(sdp_2016(beta, 0.5, 4.0, cost, quota), rel=1e-4)
    assert ours.bound <= ours.value * (1 + 1e-9)


def test_algorithm_1_approaches_the_same_optimum():
    weights = saddle_point(Objective.of_matrix(COVARIANCE), 0.5, 4.0, ONES, Search())
    assert weights.sum() == pytest.approx(sdp_2016(0, 0.5, 4.0, ONES), rel=0.02)


@pytest.mark.parametrize("theta", [100, 3000], ids=["well conditioned", "singular"])
@pytest.mark.parametrize(
    ("price", "count"), [(0 * ONES, (4, 4)), (0.2 * SCALE, (1, 8)), (3 * SCALE, (5, 7))]
)
@pytest.mark.parametrize("moving", [True, False], ids=["kkf", "stationary"])
def test_penalised_error_matches_the_2018_sdp(theta, price, count, moving):
    stationary = {"std": 0.7, "range": theta, "kernel": "squared_exponential"}
    belief = DenseBelief.prior(model_of(3, std=float(moving), range=150, stationary=stationary))
    noise, alpha, fresh = 0.3, 0.1, whole(belief.model.stationary)
    f = inv(fresh + alpha * EYE)
    w, (v, a, b) = cp.Variable(N), (cp.Variable((N, N), symmetric=True) for _ in range(3))
    information = f + cp.diag(w) / (noise - alpha)
    cost = cp.trace(b) + np.trace(fresh - fresh @ f @ fresh) + price @ w
    constraints = [w >= 0, w <= 1, cp.sum(w) >= count[0], cp.sum(w) <= count[1]]
    constraints.append(cp.bmat([[b, fresh @ f], [f @ fresh, information]]) >> 0)
    if moving:
        cost += cp.trace(v)
        constraints.append(cp.bmat([[inv(belief.moving_covariance) + f - a, EYE], [EYE, v]]) >> 0)
        constraints.append(cp.bmat([[a, f], [f, information]]) >> 0)
    objective = Objective(describe_g(belief, EVERY, ONES, Observations.none())).shifted(alpha)
    ours = minimise_error(objective, noise - alpha, count, price)
    assert ours.value == pytest.approx(minimum(cost, constraints), rel=1e-4)


def first_problem(name, label):
    scenario = load_scenario(name)
    case = dict(scenario.cases())[label]
    config = scenario.config(case)
    return pose(DenseBelief.prior(config.build_model()).predict(), config.planning, case)


def test_the_first_2018_scenario_has_the_optimum_that_sdp_solvers_find():
    objective = first_problem("roy2018-4.2", "as published").objective.shifted(1e-4)
    assert minimise_error(objective, 9e-4, (15, 15)).value == pytest.approx(0.038543, rel=1e-4)


def test_the_stationary_2016_scenario_has_its_known_threshold():
    problem = first_problem("roy2016-6.1", "range 5, memory 2")
    assert problem.max_error == pytest.approx(121.81, abs=0.005)


def test_snapshots_of_a_still_field_have_the_separable_covariance():
    belief = DenseBelief.prior(model_of(3, std=1, range=500, memory=2))
    lags = np.exp(-np.abs(np.subtract.outer(range(3), range(3))) / 2)
    expected = np.kron(lags, np.exp(-cdist(POINTS, POINTS) / 5))
    assert describe_snapshots(belief, EVERY, ONES, 3).among == pytest.approx(expected)


def test_snapshots_of_a_moving_field_follow_the_state_equation():
    field = {
        "memory": None,
        "propagator": {"nu": 0.4, "dilation": 1e4, "translation": [[50, 50], [0, -90]]},
        "process_noise": {"std": 1, "kernel": "white"},
    }
    belief = DenseBelief.prior(model_of(3, **field)).predict()
    h1, h2 = (belief.transitions.into(step, None).operator.left(EYE) for step in (1, 2))
    from_causes = np.block([[EYE, 0 * EYE, 0 * EYE], [h1, EYE, 0 * EYE], [h2 @ h1, h2, EYE]])
    causes = np.eye(3 * N)
    causes[:N, :N] = belief.moving_covariance
    expected = from_causes @ causes @ from_causes.T
    assert describe_snapshots(belief, EVERY, ONES, 3).among == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [np.int64, np.float32])
def test_the_error_is_worked_out_in_double_precision_whatever_the_matrix_holds(dtype):
    objective = Objective.of_matrix(np.array([[2, 1], [1, 2]], dtype))
    assert objective.error([0], 1e-3) == pytest.approx(4 - 5 / 2.001, abs=1e-12)
