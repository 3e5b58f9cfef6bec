"""From fractional weights to a choice of sensors, in the papers' two ways."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.planning.problem import Problem, Search

_DRAWS = 16
_ZERO = 1e-4  # the solvers approach zero and do not reach it


def round_weights(problem: Problem, weights: Floats, search: Search, count: int | None) -> Ints:
    """`count` candidates or, with None, as many as the threshold needs."""
    search.relaxed = weights
    if search.rounding == "threshold" and count is None:
        count = int(np.clip((weights > _ZERO).sum(), problem.fewest, problem.most))

    def strongest(score: Floats) -> Ints:
        first = partial(in_order, problem, np.argsort(-score, kind="stable"))
        return enough(problem, first) if count is None else first(count)

    trials = [strongest(weights)]
    for _ in range(round(_DRAWS * min(search.effort, 10)) * (search.rounding == "randomised")):
        if search.out_of_time():
            break
        # The scores above one are a draw with the weights as probabilities. Going on down the
        # order mends a draw that misses the threshold, which the papers would throw away.
        trials.append(strongest(weights / (1 - search.rng.random(len(weights)))))
    return min(trials, key=problem.rank)


def enough(problem: Problem, pattern: Callable[[int], Ints]) -> Ints:
    """The pattern with all the sensors, or with the fewest that bisection finds sufficient."""
    low, high = problem.most if problem.max_error is None else problem.fewest, problem.most
    while low < high:
        middle = (low + high) // 2
        if problem.meets(problem.error(pattern(middle))):
            high = middle
        else:
            low = middle + 1
    return pattern(high)


def in_order(problem: Problem, order: Ints, count: int) -> Ints:
    """The first `count` of `order`, once each snapshot has its quota."""
    if problem.snapshot is not None and problem.per_snapshot:
        owed = np.zeros(len(order), bool)
        for snapshot in np.unique(problem.snapshot):
            owed[np.flatnonzero(problem.snapshot[order] == snapshot)[: problem.per_snapshot]] = True
        order = np.concatenate([order[owed], order[~owed]])
    return order[:count]
