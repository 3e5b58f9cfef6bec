"""Algorithm 1 of Roy, Simonetto and Leus (2016), as printed. Slow, and kept as the reference."""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.planning.disesp import EPSILON, finish
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.swaps import grow

# The paper's section 6.1, for L candidates: α = 0.1 / L, I = 300·L and tol = 1e-4.
_STEP = 0.1
_ITERATIONS = 300
_TOLERANCE = 1e-4


def saddle_point(
    objective: Objective, noise: float, max_error: float, cost: Floats, search: Search
) -> Floats:
    """Projected primal-dual steps (42, 43) on costᵀw + λ·(error(w) − γ), from w = 1 and λ = 0."""
    step, weights, dual = _STEP / objective.size, np.ones(objective.size), 0.0
    slack = max_error - objective.least_error(noise)
    if slack <= 0:
        return weights
    largest_dual = float(cost.sum()) / slack  # w = 1 is a Slater point
    for _ in range(_ITERATIONS * objective.size):
        error, slope = objective.relaxed(weights, noise)
        if abs(error - max_error) < _TOLERANCE or search.out_of_time():
            break
        weights = np.clip(weights - step * (cost - dual * slope), 0, 1)
        dual = min(max(dual + step * (error - max_error), 0), largest_dual)
    return weights


def algorithm_1(problem: Problem, search: Search) -> Ints:
    """It needs a threshold. For a number of sensors, that is the error of greedy choice."""
    budget = problem.max_error is None
    limit = problem.error(grow(problem)) if problem.max_error is None else problem.max_error
    cost: Floats = np.ones(problem.objective.size)
    for _ in range(search.reweightings + 1):
        weights = saddle_point(problem.objective, float(problem.noise.mean()), limit, cost, search)
        cost = 1 / (EPSILON + weights)
    return finish(problem, weights, search, problem.most if budget else None)
