"""Choosing δ. Both searches try the δ that cut the area's longer side into whole cells."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.bases import Basis
from fieldfleet.coverage.domain import Domain
from fieldfleet.coverage.partition import Partition
from fieldfleet.coverage.reconstruction import condition_number, normal_matrix
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid

_ARRANGEMENTS = 40
_QUANTILE = 0.95
_MOST_CELLS = 40_000
_MOST_TRIES = 64


def _cut(area: Grid, parts: int) -> Partition:
    scale = area.projection.layout_scale(*area.centre)
    longer = max(area.cols * area.dx * scale[0], area.rows * area.dy * scale[1])
    return Partition(area, longer / parts)


def smallest_delta(area: Grid, x: Floats, y: Floats) -> float | None:
    """The smallest δ for which the positions are δ-dense; None if none is in the area."""

    def dense(parts: int) -> bool:
        partition = _cut(area, parts)
        return partition.wanted.sum() <= len(x) and not len(partition.empty(x, y))

    failed = 1
    while dense(failed):
        failed *= 2
    # Being dense is not monotonic, but an empty cell holds an empty cell of half its side.
    tries = np.unique(np.linspace(max(failed // 2, 1), 2 * failed, _MOST_TRIES).astype(int))
    best = next((parts for parts in tries[::-1].tolist() if dense(parts)), None)
    return None if best is None else _cut(area, best).delta


def random_arrangement(partition: Partition, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """One position in each cell, anywhere in it."""
    west, south, east, north = partition.boxes(np.flatnonzero(partition.wanted)).T
    return rng.uniform(west, east), rng.uniform(south, north)


def auto_delta(domain: Domain, basis: Basis, max_condition: float) -> float:
    """The largest δ at which 95% of random δ-dense arrangements keep κ(B₂) under the limit."""
    rng, parts = np.random.default_rng(0), 1
    while (partition := _cut(domain.area, parts)).wanted.sum() <= _MOST_CELLS:
        conditions = []
        for _ in range(_ARRANGEMENTS):
            x, y = random_arrangement(partition, rng)
            conditions.append(condition_number(normal_matrix(basis, domain.points(x, y))))
            if np.greater(conditions, max_condition).sum() > round((1 - _QUANTILE) * _ARRANGEMENTS):
                break
        else:
            return partition.delta
        parts += 1 + parts // 30
    raise InputError(
        f"no δ keeps the condition number of {basis.name} under {max_condition:g}; "
        "raise max_condition or lower the degree"
    )
