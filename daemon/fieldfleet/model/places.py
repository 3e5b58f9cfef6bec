"""What a record has taught of particular places. It is kept by coordinates, to suit any grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import Covariance, kernel_of
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel

_LINK_NUGGET = 0.02  # of the variance; keeps a smooth kernel from overshooting between stations


class KnownLayer(NamedTuple):
    name: str
    parts: int
    places: Floats  # (n, 2) x and y


@dataclass(frozen=True, eq=False)
class Known:
    """The belief about the still layers at the end of a record.

    Its entries run over the layers, then over their parts, then over their places.
    """

    layers: tuple[KnownLayer, ...]
    mean: Floats
    learned: Floats  # (entries, r): the covariance is the prior's less learned·learnedᵀ
    times: Floats  # evenly spaced quantiles of when the record's readings were taken

    def entries(self) -> dict[str, Ints]:
        """(parts, places) positions in `mean`, by layer."""
        found: dict[str, Ints] = {}
        start = 0
        for layer in self.layers:
            count = layer.parts * len(layer.places)
            found[layer.name] = np.arange(start, start + count).reshape(layer.parts, -1)
            start += count
        return found


@dataclass(frozen=True, eq=False)
class Links:
    """How stations with long records really vary together: their values are `mixing` times what
    a kernel alone would give them."""

    places: Floats  # (n, 2) x and y
    mixing: Floats  # (n, n)


@dataclass(frozen=True, eq=False)
class LinkedCovariance:
    """Of u(x) + a(x)ᵀ·(mixing − I)·u(stations), where u has the base covariance.

    The kriging weights a spread each station's change to the sites round it, and fade with
    distance, so that far from every station the base holds.
    """

    base: Covariance
    links: Links
    grid: Grid

    @property
    def kernel(self) -> Kernel | None:
        return kernel_of(self.base)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """(sites, n) each: the covariance is the base's plus abᵀ + baᵀ."""
        grid, count = self.grid, len(self.links.places)
        stations = KDTree(grid.site_points).query(grid.projection.points(*self.links.places.T))[1]
        reach = self.base.block(np.arange(grid.sites), stations)
        among = reach[stations]
        nugget = _LINK_NUGGET * among.diagonal().mean() + 1e-300
        weights = reach @ np.linalg.inv(among + nugget * np.eye(count))
        together = stations[:, None] == stations
        weights[stations] = together / together.sum(axis=1, keepdims=True)
        change = self.links.mixing - np.eye(count)
        return weights, reach @ change.T + weights @ (change @ among @ change.T / 2)

    def block(self, rows: Ints, cols: Ints) -> Floats:
        first, second = self._factors
        block = self.base.block(rows, cols)
        block += first[rows] @ second[cols].T
        block += second[rows] @ first[cols].T
        return block

    def pairs(self, first: Ints, second: Ints) -> Floats:
        left, right = self._factors
        added = (left[first] * right[second] + right[first] * left[second]).sum(axis=1)
        return np.asarray(self.base.pairs(first, second) + added)

    @cached_property
    def _variance(self) -> Floats:
        return np.asarray(self.base.diagonal() + 2 * np.einsum("ij,ij->i", *self._factors))

    def diagonal(self) -> Floats:
        return self._variance
