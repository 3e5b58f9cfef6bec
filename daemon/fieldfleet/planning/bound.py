"""A floor under the error of every plan with a given number of sensors."""

import numpy as np

from fieldfleet.estimation.linalg import whitener
from fieldfleet.planning.objective import inverse
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.relaxation import Patience, minimise_error

# Iterations times candidates cubed, at an effort of one.
_RELAXATION_WORK = 2e8
_ROUNDING = 1e-12


def lower_bound(problem: Problem, count: int, search: Search) -> float:
    """The better of two proofs, each for the best sensor on hand. Zero if time has run out.

    1. k sensors remove at most the k largest eigenvalues of G against A + r. Tight at low noise.
    2. The relaxed error is convex, so its tangent plane bounds it. Tight at high noise.
    """
    objective = problem.objective
    if count == 0:
        return objective.total * (1 - _ROUNDING)
    if search.out_of_time():
        return 0.0
    noise, smallest, bound, even = float(problem.noise[0]), np.inf, objective.total, objective.total
    identity = np.eye(objective.size)
    for among, influence, _ in objective.terms:
        whiten = whitener(among + noise * identity)
        # In one call, as numpy holds the GIL over a result of under 500 numbers.
        values, gains = np.linalg.eigvalsh(np.stack([among, whiten @ influence @ whiten.T]))
        bound -= float(gains[-count:].sum())
        smallest = min(smallest, 0.999 * max(float(values[0]), 0))
        diluted = (noise + smallest) * objective.size / count
        even -= float(np.vdot(inverse(among + (diluted - smallest) * identity), influence))
    iterations = int(min(_RELAXATION_WORK / objective.size**3, 60) * search.effort)
    # The second proof cannot beat the relaxed error at even weights, and few steps fall well short.
    if iterations and even > bound * (1 + 0.1 / iterations) and not search.out_of_time():
        patience = Patience(iterations, 1e-3 / search.effort, search.out_of_time)
        tightened = objective.shifted(-smallest)
        relaxed = minimise_error(tightened, noise + smallest, (count, count), 0.0, patience)
        bound = max(bound, relaxed.bound)
    return max(bound - _ROUNDING * objective.total, 0.0)
