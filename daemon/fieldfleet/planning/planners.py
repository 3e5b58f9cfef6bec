"""Every placement method by name, behind one call."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fieldfleet.arrays import Ints
from fieldfleet.errors import InputError
from fieldfleet.estimation.cores import meanwhile
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.planning.baselines import at_random, highest_variance, on_lattice
from fieldfleet.planning.bound import lower_bound
from fieldfleet.planning.crowds import improve_crowd, is_a_crowd
from fieldfleet.planning.disesp import disesp
from fieldfleet.planning.penalised import penalised
from fieldfleet.planning.problem import Plan, Problem, Search
from fieldfleet.planning.rounding import in_order
from fieldfleet.planning.saddle import algorithm_1
from fieldfleet.planning.swaps import NOBODY, grow, polish, refine, swap, wander
from fieldfleet.section import suggest

# Restarts times candidates, at an effort of one. Small problems are the ones with deep traps.
_RESTART_WORK = 400
_MOST_RESTARTS = 48
_WANDER_WORK = 6e5  # moves times candidates squared


def greedy(problem: Problem, search: Search) -> Ints:
    return polish(problem, NOBODY, search)


def best_of_both(problem: Problem, search: Search) -> Ints:
    """Greedy with swaps gives a plan at once; DISESP, restarts and tabu search try to beat it."""
    search.progress("choosing greedily")
    start = grow(problem)
    if is_a_crowd(len(start), search):
        return improve_crowd(problem, start, search)
    best = refine(problem, start, search)
    if not len(best) or search.out_of_time():
        return best
    search.progress(f"trying to beat {len(best)} sensors")
    best = min(best, polish(problem, disesp(problem, search), search), key=problem.rank)
    size = problem.objective.size
    for _ in range(min(int(_RESTART_WORK * search.effort / size), _MOST_RESTARTS)):
        if search.out_of_time():
            break
        start = in_order(problem, search.rng.permutation(size), len(best))
        best = min(best, polish(problem, swap(problem, start, search), search), key=problem.rank)
    moves = int(min(_WANDER_WORK / size**2, 4 * len(best)) * search.effort)
    return polish(problem, wander(problem, best, moves, search), search) if len(best) else best


PLANNERS: dict[str, Callable[[Problem, Search], Ints]] = {
    "default": best_of_both,
    "disesp": disesp,
    "saddle_point": algorithm_1,
    "penalised": penalised,
    "greedy": greedy,
    "random": at_random,
    "lattice": on_lattice,
    # A single placement is already fixed; in the loop, the dispatcher keeps to the first one.
    "parked": best_of_both,
    "variance": highest_variance,
}


_ALIASES = {"roy2016": "disesp", "roy2018": "penalised", "highest_variance": "variance"}


def planner_name(given: str, known: list[str] | None = None) -> str:
    name, known = given.strip().lower().replace("-", "_"), known or list(PLANNERS)
    name = _ALIASES.get(name, name)
    if name not in known:
        raise InputError(f"unknown planner '{given}'; {suggest(name, known)}")
    return name


def solve(
    problem: Problem, planner: str = "default", search: Search | None = None, certify: bool = True
) -> Plan:
    search, method = search or Search(), PLANNERS[planner_name(planner)]
    with single_thread():
        # With no threshold all the sensors are used, so the bound need not wait for the plan.
        is_known = certify and problem.max_error is None
        for_all = (
            meanwhile(partial(lower_bound, problem, problem.most, search)) if is_known else None
        )
        chosen = method(problem, search) if problem.most else NOBODY
        error = problem.error(chosen)
        search.progress("proving a bound")
        if for_all is not None and len(chosen) == problem.most:
            bound = for_all()
        else:
            bound = lower_bound(problem, len(chosen), search) if certify else 0.0
    chosen = np.asarray(chosen, np.int64)
    return Plan(chosen, error, bound, problem.meets(error), search.cut_short, search.relaxed)
