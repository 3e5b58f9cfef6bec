"""Orthonormal bases in which a field is reconstructed, and the δ* that each needs.

Points are in the unit cube. `sides` are the cube's real lengths, so δ* comes out in their units.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.estimation.linalg import slices

MAX_FUNCTIONS = 400
_PROBES_PER_SIDE = {1: 4001, 2: 101, 3: 21}  # corners included: gradients peak there


@dataclass(frozen=True, eq=False)
class Basis:
    name: str
    functions: Callable[[Floats], Floats]  # (n, dims) points to (n, size) values
    sides: tuple[float, ...]
    probes: Floats  # (m, dims) points that stand for the domain

    @cached_property
    def size(self) -> int:
        return int(self.functions(self.probes[:1]).shape[1])

    def on(self, probes: Floats) -> "Basis":
        """Made orthonormal again over part of the cube, such as a lake."""
        values = self.functions(probes)
        if np.linalg.matrix_rank(values) < self.size:
            raise InputError(f"the area has too few pixels for {self.name}; use a lower degree")
        mixing = np.linalg.inv(np.linalg.qr(values / math.sqrt(len(probes)), mode="r"))
        return replace(self, functions=lambda at: self.functions(at) @ mixing, probes=probes)

    def _squared_gradients(self, points: Floats) -> Floats:
        total = np.zeros((len(points), self.size))
        for nudge, side in zip(1e-6 * np.eye(len(self.sides)), self.sides, strict=True):
            total += ((self.functions(points + nudge) - self.functions(points - nudge)) / side) ** 2
        return total / 2e-6**2

    @cached_property
    def delta_star(self) -> float:
        """Every δ-dense arrangement with a smaller δ is stable. Sufficient, and far too strict.

        Theorem 1: 1 / √(D·Σ max|∇φ|²). Theorem 2, in one dimension: π / (2·√(Σ ∫φ'²)).
        """
        if len(self.sides) == 1:
            total = 4 / math.pi**2 * self._squared_gradients(self.probes).mean(axis=0).sum()
        else:
            parts = (self.probes[part] for part in slices(len(self.probes), 4096))
            peaks = np.max([self._squared_gradients(part).max(axis=0) for part in parts], axis=0)
            total = len(self.sides) * peaks.sum()
        return 1 / math.sqrt(total) if total > 0 else math.inf

    def condition_bound(self, delta: float) -> float:
        """Equation 31; infinite from δ* up, where it promises nothing."""
        ratio = delta / self.delta_star
        return (1 + ratio) / (1 - ratio) if ratio < 1 else math.inf


def cube_lattice(axes: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _orthonormal_family(
    variable: Callable[[Floats], Floats], degree: int
) -> Callable[[Floats], Floats]:
    """Gram-Schmidt on [0, 1] of the powers of `variable`, by a stable three-term recurrence."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * degree + 20)
    at, weights = variable((nodes + 1) / 2), weights / 2
    centres, norms, before, now = [], [0.0], np.zeros(len(at)), np.ones(len(at))
    for _ in range(degree):
        centres.append(weights @ (at * now**2))
        following = (at - centres[-1]) * now - norms[-1] * before
        norms.append(math.sqrt(weights @ following**2))
        before, now = now, following / norms[-1]

    def family(x: Floats) -> Floats:
        at, columns = variable(x), [np.zeros(len(x)), np.ones(len(x))]
        for k, centre in enumerate(centres):
            columns.append(((at - centre) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
        return np.column_stack(columns[1:])

    return family


def parse_basis(text: str) -> tuple[str, int]:
    parts = re.fullmatch(r"(polynomial|cosine|pod):(\d{1,3})", text.strip().lower())
    if not parts or parts[0] == "pod:0":
        raise InputError(f"cannot read the basis '{text}'; write polynomial:3, cosine:3 or pod:10")
    return parts[1], int(parts[2])


def tensor_basis(family: str, degree: int, sides: Sequence[float]) -> Basis:
    """Products of xᵖ, or of cos(px) with no π as in the paper, for p from 0 to `degree`."""
    if (degree + 1) ** len(sides) > MAX_FUNCTIONS:
        raise InputError(f"{family}:{degree} has over {MAX_FUNCTIONS} functions; lower the degree")
    # cos(px) is a polynomial of degree p in cos(x).
    along = _orthonormal_family(np.cos if family == "cosine" else np.asarray, degree)

    def outer(left: Floats, right: Floats) -> Floats:
        return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * (degree + 1))

    def functions(points: Floats) -> Floats:
        return reduce(outer, map(along, points.T))

    axis = np.linspace(0, 1, _PROBES_PER_SIDE[len(sides)])
    return Basis(f"{family}:{degree}", functions, tuple(sides), cube_lattice([axis] * len(sides)))


def pod_basis(snapshots: Floats, modes: int, sides: Sequence[float]) -> Basis:
    """The leading modes of (count, *pixels) snapshots, interpolated linearly. NaN is outside."""
    from scipy.ndimage import distance_transform_edt

    inside = np.isfinite(snapshots).any(axis=0)
    known = snapshots[:, inside]
    known = np.where(np.isnan(known), np.nanmean(known, axis=0), known)
    _, strengths, vectors = np.linalg.svd(known, full_matrices=False)
    rank = int((strengths > 1e-10 * strengths[0]).sum())
    if modes > min(rank, MAX_FUNCTIONS):
        raise InputError(f"the snapshots hold only {rank} independent modes; ask for fewer")
    images = np.zeros((*inside.shape, modes))
    images[inside] = vectors[:modes].T * math.sqrt(inside.sum())
    nearest = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    axes = [(np.arange(length) + 0.5) / length for length in inside.shape]
    functions = RegularGridInterpolator(axes, images[tuple(nearest)], "linear", False, None)
    return Basis(f"pod:{modes}", functions, tuple(sides), cube_lattice(axes)[inside.ravel()])
