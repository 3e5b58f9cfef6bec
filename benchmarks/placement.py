"""The default planner against Algorithm 1, exhaustive search and PySensors."""

from functools import partial
from itertools import combinations

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.peers import pysensors_choices, snapshots_with
from benchmarks.table import Row, timed
from fieldfleet import place
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import Problem, Search
from fieldfleet_sim.papers import load_scenario
from fieldfleet_sim.papers.placement import rounds

PUBLISHED_BEST = [33, 19, 14, 9, 8, 9, 6]


def changing_wind(closed_loop=False):
    """The seven problems of the 2016 paper's section 6.2.2.

    Each follows from the plans before it. So that all solvers face the same problems, those plans
    are the paper's own method's; in a closed loop they are the default planner's.
    """
    scenario = load_scenario("roy2016-6.2.2")
    case = dict(scenario.cases())["changing wind"]
    case |= {"planning": {"zeta": 1.3}} if closed_loop else {}
    return [each.problem for each in rounds(scenario, case)]


def small_problem(seed):
    """The problem, and its optimum by trying every choice."""
    rng = np.random.default_rng(seed)
    points, sensors = rng.random((16, 2)), int(rng.integers(2, 6))
    distance, scale = cdist(points, points) / rng.uniform(0.1, 1.5), rng.uniform(0.5, 2, 16)
    root = rng.standard_normal((16, int(rng.integers(3, 17))))
    shape = [np.exp(-distance), np.exp(-(distance**2)), root @ root.T / 8][seed % 3]
    covariance, noise = shape * scale * scale[:, None], 10 ** rng.uniform(-3, 0.5)
    every = np.array(list(combinations(range(16), sensors)))
    rows = covariance[every]
    among = np.take_along_axis(rows, every[:, None], axis=2) + noise * np.eye(sensors)
    optimum = np.trace(covariance) - (rows * np.linalg.solve(among, rows)).sum(axis=(1, 2)).max()
    return Problem(Objective.of_matrix(covariance), np.full(sensors, noise)), optimum


def against_pysensors(length, power, sensors, noise):
    """The default's error over that of PySensors' best method and rank, on a 10 × 10 grid."""
    points = np.argwhere(np.ones((10, 10)))
    covariance = np.exp(-((cdist(points, points) / length) ** power))
    problem = Problem(Objective.of_matrix(covariance), np.full(sensors, noise))
    ranks = sorted({2, sensors // 2, sensors, sensors + 2, 2 * sensors, min(3 * sensors, 99), 99})
    theirs = pysensors_choices(snapshots_with(covariance), sensors, noise**0.5, ranks)
    best = min(problem.error(np.array(each.get_selected_sensors())) for _, each in theirs)
    return place(covariance, noise, sensors=sensors).error / best


def few_enough(plans):
    pairs = zip(plans, PUBLISHED_BEST, strict=True)
    return all(plan.met and len(plan.chosen) <= most for plan, most in pairs)


def _tally(plans):
    counts = [len(plan.chosen) for plan in plans]
    return f"{counts} sensors; threshold met in {sum(plan.met for plan in plans)} of 7"


def run():
    problems = changing_wind()
    fast, plans = timed(lambda: [solve(each) for each in problems])
    yield Row("2016 §6.2.2: the default", _tally(plans), f"≤ {PUBLISHED_BEST}", few_enough(plans))
    plans = [solve(each) for each in changing_wind(closed_loop=True)]
    yield Row("The same, following its own plans", _tally(plans), "the same", few_enough(plans))
    as_printed = partial(Search, rounding="threshold", polish=False)
    slow, plans = timed(lambda: [solve(each, "saddle_point", as_printed()) for each in problems])
    yield Row("Algorithm 1 as printed", _tally(plans))
    yield Row(
        "Default, with its bound, against Algorithm 1",
        f"{fast / 7:.3f} s against {slow / 7:.1f} s a step: {slow / fast:.0f}×",
        "≥ 100×",
        slow / fast >= 100,
    )
    small = [(solve(problem), optimum) for problem, optimum in map(small_problem, range(200))]
    excess = np.array([plan.error / optimum - 1 for plan, optimum in small])
    above = sum(plan.lower_bound > optimum for plan, optimum in small)
    yield Row(
        "200 small problems against exhaustive search",
        f"optimal in {(excess < 1e-9).sum()}, worst {excess.max():.2%} above; "
        f"bound too high in {above}",
        "≥ 180, ≤ 1%, 0",
        (excess < 1e-9).sum() >= 180 and excess.max() <= 0.01 and not above,
    )
    ratios = [
        against_pysensors(length, power, sensors, noise)
        for length, power in [(2, 1), (5, 1), (3, 2)]
        for sensors in (5, 15, 30)
        for noise in (0.01, 1)
    ]
    yield Row(
        "Error over PySensors' (QR or TPGR, best rank), 18 problems",
        f"{min(ratios):.3f} to {max(ratios):.3f}",
        "≤ 1",
        max(ratios) <= 1 + 1e-9,
    )
