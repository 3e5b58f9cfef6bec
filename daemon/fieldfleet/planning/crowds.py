"""Placing hundreds of sensors, where each trial of the other searches would take too long.

A trial costs the cube of their number. So moves are made many at a time, and sensors are taken away
by corrections of rank one.
"""

import numpy as np
from scipy.linalg import blas

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.candidates import Candidates
from fieldfleet.planning.objective import inverse
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.swaps import profits_of_moves

_FEWEST = 150  # sensors that make a crowd, at an effort of one
_ROUND_WORK = 5e8  # rounds times sensors squared times candidates, likewise
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 30


def is_a_crowd(sensors: int, search: Search) -> bool:
    return sensors**3 > _FEWEST**3 * search.effort


def improve_crowd(problem: Problem, start: Ints, search: Search) -> Ints:
    """Of a valid choice."""
    best = thinned(problem, start)
    work = max(len(best), 1) ** 2 * problem.objective.size
    for _ in range(int(np.clip(_ROUND_WORK * search.effort / work, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        search.progress(f"moving {len(best)} sensors")
        if search.out_of_time() or (moved := _moved_together(problem, best)) is None:
            break
        best = thinned(problem, moved)
    return best


def _moved_together(problem: Problem, chosen: Ints) -> Ints | None:
    """Every move that helps by itself or, if they get in each other's way, the best of them."""
    profits = profits_of_moves(problem, chosen)
    if problem.snapshot is not None and problem.per_snapshot:
        # Several sensors might each count on being the one that their snapshot can spare.
        profits[problem.snapshot[chosen][:, None] != problem.snapshot] = -np.inf
    goal, profit = profits.argmax(axis=1), profits.max(axis=1)
    movers = np.argsort(-profit, kind="stable")[: (profit > 0).sum()]
    first_to_goal = np.unique(goal[movers], return_index=True)[1]
    movers, error = movers[np.sort(first_to_goal)], problem.error(chosen)
    while len(movers):
        trial = chosen.copy()
        trial[movers] = goal[movers]
        if problem.error(trial) < error:
            return trial
        movers = movers[: len(movers) // 2]
    return None


class _Losses:
    """With P = (A + r)⁻¹ among the sensors, losing one adds (PGP)ᵢᵢ / Pᵢᵢ to the error."""

    def __init__(self, term: Candidates, chosen: Ints, noise: Floats) -> None:
        pick = np.ix_(chosen, chosen)
        self._precision = np.asfortranarray(inverse(term.among[pick] + np.diag(noise)))
        self._felt = np.asfortranarray(self._precision @ term.influence[pick] @ self._precision)

    def of(self, sensors: Ints) -> Floats:
        return np.asarray(self._felt.diagonal()[sensors] / self._precision.diagonal()[sensors])

    def remove(self, sensor: int) -> None:
        own = self._precision[:, sensor].copy()
        share = own / own[sensor]
        felt = self._felt[:, sensor] - share * self._felt[sensor, sensor] / 2
        for matrix, left, right in (
            (self._precision, share, own),
            (self._felt, share, felt),
            (self._felt, felt, share),
        ):
            blas.dger(-1.0, left, right, a=matrix, overwrite_a=True)


def thinned(problem: Problem, chosen: Ints) -> Ints:
    """Without the least useful sensors, for as long as the threshold holds."""
    if problem.max_error is None or not problem.meets(error := problem.error(chosen)):
        return chosen
    terms = [_Losses(t, chosen, problem.noise[: len(chosen)]) for t in problem.objective.terms]
    kept = np.arange(len(chosen))
    while len(kept) > problem.fewest:
        losses = np.sum([term.of(kept) for term in terms], axis=0)
        losses[~problem.spare(chosen[kept])] = np.inf
        least = int(losses.argmin())
        if not problem.meets(error := error + losses[least]):
            break
        for term in terms:
            term.remove(int(kept[least]))
        kept = np.delete(kept, least)
    # The corrections lose digits where sensors stand close together.
    return min(chosen[kept], chosen, key=problem.rank)
