"""The placement of Roy, Simonetto and Leus (2018): min g(w) + λᵀw with Kmin ≤ Σw ≤ Kmax."""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.planning.disesp import finish, patience_for, working_set
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.relaxation import minimise_error
from fieldfleet.planning.swaps import grow

_EPSILON = 1e-6  # the paper's, in λ = 1 / (ε + w)


def penalised(problem: Problem, search: Search) -> Ints:
    """Kmax is the sensors on hand. Kmin is `min_sensors`, or all of them if that is not set.

    The paper has no threshold; given one, Kmin is the number that greedy choice needs to reach it.
    """
    fewest = problem.fewest if problem.min_sensors else problem.most
    if problem.max_error is not None:
        fewest = len(grow(problem))
    kept = working_set(problem, search, problem.most)
    objective, noise = problem.objective.among(kept), float(problem.noise.mean())
    weights = np.zeros(problem.objective.size)
    price: Floats = np.full(len(kept), search.price)
    for _ in range(search.reweightings + 1 if fewest else 0):
        count = fewest, problem.most
        weights[kept] = minimise_error(objective, noise, count, price, patience_for(search)).weights
        price = search.price / (_EPSILON + weights[kept])
    return finish(
        problem, weights, search, int(np.clip(round(weights.sum()), fewest, problem.most))
    )
