"""From fractional weights to a choice of sensors, in the papers' two ways."""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.planning.problem import Problem, Search

_DRAWS = 32
_ZERO = 1e-4  # the solvers approach zero and do not reach it


def round_weights(problem: Problem, weights: Floats, search: Search, count: int | None) -> Ints:
    """`count` candidates or, with None, as many as the weights ask for."""
    search.relaxed = weights
    trials = [_strongest(problem, weights, count, int((weights > _ZERO).sum()))]
    if search.rounding == "randomised":
        for _ in range(round(_DRAWS * min(search.effort, 10))):
            if search.out_of_time():
                break
            # A score above one is a draw with the weight as its probability.
            score = weights / (1 - search.rng.random(len(weights)))
            trials.append(_strongest(problem, score, count, int((score >= 1).sum())))
    return min(trials, key=problem.rank)


def _strongest(problem: Problem, score: Floats, count: int | None, natural: int) -> Ints:
    size = int(np.clip(natural, problem.fewest, problem.most)) if count is None else count
    return in_order(problem, np.argsort(-score, kind="stable"), size)


def in_order(problem: Problem, order: Ints, count: int) -> Ints:
    """The first `count` of `order`, once each snapshot has its quota."""
    if problem.snapshot is not None and problem.per_snapshot:
        owed = np.zeros(len(order), bool)
        for snapshot in np.unique(problem.snapshot):
            owed[np.flatnonzero(problem.snapshot[order] == snapshot)[: problem.per_snapshot]] = True
        order = np.concatenate([order[owed], order[~owed]])
    return order[:count]
