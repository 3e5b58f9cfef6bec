"""Simple placements, to show what the clever ones are worth."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.planning.problem import Problem, Search
from fieldfleet.planning.rounding import enough, in_order


def at_random(problem: Problem, search: Search) -> Ints:
    order = search.rng.permutation(problem.objective.size)
    return enough(problem, lambda count: in_order(problem, order, count))


def highest_variance(problem: Problem, search: Search) -> Ints:
    order = np.argsort(-problem.objective.terms[0].among.diagonal(), kind="stable")
    return enough(problem, lambda count: in_order(problem, order, count))


def on_lattice(problem: Problem, search: Search) -> Ints:
    points = problem.points
    if points is None:
        raise InputError("the lattice planner needs positions; give a config with an area")

    def pattern(count: int) -> Ints:
        first = lattice(points, count)
        rest = np.setdiff1d(np.arange(len(points)), first)
        return in_order(problem, np.concatenate([first, rest]), count)

    return enough(problem, pattern)


def lattice(points: Floats, count: int) -> Ints:
    """Of (n, 2) points, those nearest the middles of `count` near-square parts of equal size."""
    if count == 0:
        return np.zeros(0, np.int64)
    width, height = np.ptp(points, axis=0) + 1e-9
    bands = int(np.clip(round(np.sqrt(count * height / width)), 1, count))
    in_band = np.diff(np.linspace(0, count, bands + 1).round().astype(int))
    by_height = points[np.argsort(points[:, 1], kind="stable")]
    middles = [
        part.mean(axis=0)
        for band, parts in zip(
            np.split(by_height, np.cumsum(in_band)[:-1] * len(points) // count),
            in_band,
            strict=True,
        )
        for part in np.array_split(band[np.argsort(band[:, 0], kind="stable")], parts)
    ]
    return np.asarray(linear_sum_assignment(cdist(middles, points, "sqeuclidean"))[1])
