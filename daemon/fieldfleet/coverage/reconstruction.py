"""Least squares in a basis: a map that needs no covariance model."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats
from fieldfleet.coverage.bases import Basis
from fieldfleet.estimation.linalg import slices


class Conditioning(NamedTuple):
    weighted: float  # κ(B)
    plain: float  # κ(B₂)


def spacing_weights(basis: Basis, points: Floats) -> Floats:
    """Half the distance to the nearest other place (equation 10).

    Readings at one place share its weight; by the paper's rule they would all get none.
    """
    places, place, sharing = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    if len(places) < 2:
        return np.ones(len(points))
    real = places * basis.sides
    return np.asarray((KDTree(real).query(real, k=[2])[0][:, 0] / 2 / sharing)[place.ravel()])


def normal_matrix(basis: Basis, points: Floats, weights: Floats | None = None) -> Floats:
    normal = np.zeros((basis.size, basis.size))
    for part in slices(len(points), 20_000):
        values = basis.functions(points[part])
        normal += values.T @ (values if weights is None else values * weights[part, None])
    return normal


def condition_number(normal: Floats) -> float:
    values = np.linalg.eigvalsh(normal)
    return float(values[-1] / values[0]) if values[0] > 1e-15 * values[-1] else math.inf


def conditioning(basis: Basis, points: Floats) -> Conditioning:
    weights = (spacing_weights(basis, points), None)
    return Conditioning(*(condition_number(normal_matrix(basis, points, w)) for w in weights))


@dataclass(frozen=True, eq=False)
class Reconstruction:
    basis: Basis
    condition: float
    coefficients: Floats | None  # None if the readings cannot support a map
    problem: str | None = None

    def at(self, points: Floats) -> Floats:
        if self.coefficients is None:
            raise ValueError(self.problem)
        parts = slices(len(points), 20_000)
        return np.concatenate([self.basis.functions(points[p]) @ self.coefficients for p in parts])


def reconstruct(
    basis: Basis, points: Floats, values: Floats, weighted: bool, max_condition: float = math.inf
) -> Reconstruction:
    """Equation 5 if weighted, else equation 6."""
    if len(points) < basis.size:
        problem = f"{len(points)} places have readings, and {basis.name} needs {basis.size}"
        return Reconstruction(basis, math.inf, None, problem)
    root = np.sqrt(spacing_weights(basis, points)) if weighted else np.ones(len(points))
    design = basis.functions(points) * root[:, None]
    condition = condition_number(design.T @ design)
    if condition > max_condition or math.isinf(condition):
        problem = f"the readings are too unevenly spread: the condition number is {condition:.3g}"
        return Reconstruction(basis, condition, None, problem)
    return Reconstruction(basis, condition, np.linalg.lstsq(design, values * root)[0])
