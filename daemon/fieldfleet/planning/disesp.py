"""DISESP (Roy, Simonetto and Leus, 2016): reweighted ℓ1, by multiplicative steps."""

from dataclasses import replace

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.relaxation import Patience, minimise_count, minimise_error
from fieldfleet.planning.rounding import round_weights
from fieldfleet.planning.swaps import grow, polish, swap

EPSILON = 1e-8  # the paper's ε in z = 1 / (ε + w)

# An iteration costs the cube of the candidates, so larger problems are relaxed on a working set.
_WORKING_SET = 128


def patience_for(search: Search) -> Patience:
    return Patience(round(30 * search.effort) + 1, 1e-3 / search.effort, search.out_of_time)


def working_set(problem: Problem, search: Search, sensors: int) -> Ints:
    """The candidates that greedy choice would take first: useful, and spread out."""
    size = max(round(_WORKING_SET * search.effort ** (1 / 3)), 2 * sensors)
    if size >= problem.objective.size:
        return np.arange(problem.objective.size)
    many = replace(problem, noise_variances=np.full(size, problem.noise.mean()))
    return grow(many, count=size)


def finish(problem: Problem, weights: Floats, search: Search, count: int | None) -> Ints:
    chosen = round_weights(problem, weights, search, count)
    if not search.polish:
        return chosen
    if problem.max_error is None:
        return swap(problem, chosen, search)
    return polish(problem, chosen, search)


def disesp(problem: Problem, search: Search) -> Ints:
    needed = problem.most if problem.max_error is None else len(grow(problem))
    kept = working_set(problem, search, needed)
    objective, noise = problem.objective.among(kept), float(problem.noise.mean())
    patience, weights = patience_for(search), np.zeros(problem.objective.size)
    if problem.max_error is None or objective.least_error(noise) >= problem.max_error:
        count = min(problem.most, len(kept))
        weights[kept] = minimise_error(objective, noise, (count, count), 0.0, patience).weights
        return finish(problem, weights, search, problem.most)
    quota = None
    if problem.snapshot is not None and problem.per_snapshot:
        quota = problem.snapshot[kept], problem.per_snapshot
    # Exactly equal costs on a symmetric field leave the reweighting balanced on a saddle.
    cost, relaxed = search.rng.uniform(0.999, 1.001, len(kept)), None
    for _ in range(search.reweightings + 1 if problem.max_error < objective.total else 0):
        relaxed = minimise_count(
            objective, noise, problem.max_error, cost, relaxed, quota, patience
        ).weights
        weights[kept], cost = relaxed, 1 / (EPSILON + relaxed)
    return finish(problem, weights, search, None)
