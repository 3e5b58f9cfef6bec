"""What a record has taught of particular places. It is kept by coordinates, to suit any grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import Covariance, kernel_of
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer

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
    """How stations with long records really vary together: in the named layers, their values are
    `mixing` times what the kernels alone would give them."""

    places: Floats  # (n, 2) x and y
    mixing: Floats  # (n, n)
    layers: tuple[str, ...]

    def applied_to(self, layers: Sequence[Layer], grid: Grid) -> list[Layer]:
        chosen = [layer for layer in layers if layer.name in self.layers]
        plain = tuple(layer.covariance for layer in chosen if layer.covariate is None)
        stations = Stations(self, grid, plain)
        return [
            replace(layer, covariance=LinkedCovariance(layer.covariance, stations))
            if layer in chosen
            else layer
            for layer in layers
        ]


@dataclass(frozen=True, eq=False)
class Stations:
    """Links on a grid. All the layers share one set of weights, so that their sum is kriged from
    the stations as it would be without the links."""

    links: Links
    grid: Grid
    covariances: tuple[Covariance, ...]

    @cached_property
    def sites(self) -> Ints:
        points = self.grid.projection.points(*self.links.places.T)
        return np.asarray(KDTree(self.grid.site_points).query(points)[1])

    @cached_property
    def weights(self) -> Floats:
        """(sites, stations)"""
        everywhere, sites = np.arange(self.grid.sites), self.sites
        reach = np.zeros((len(everywhere), len(sites)))
        for covariance in self.covariances:
            reach += covariance.block(everywhere, sites)
        nugget = _LINK_NUGGET * reach[sites].diagonal().mean() + 1e-100
        weights = reach @ np.linalg.inv(reach[sites] + nugget * np.eye(len(sites)))
        together = sites[:, None] == sites
        weights[sites] = together / together.sum(axis=1, keepdims=True)
        return weights


@dataclass(frozen=True, eq=False)
class LinkedCovariance:
    """Of u(x) + a(x)ᵀ·(mixing − I)·u(stations), where u has the base covariance.

    The kriging weights a spread each station's change to the sites round it, and fade with
    distance, so that far from every station the base holds.
    """

    base: Covariance
    stations: Stations

    @property
    def kernel(self) -> Kernel | None:
        return kernel_of(self.base)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """(sites, stations) each: the covariance is the base's plus abᵀ + baᵀ."""
        sites, weights = self.stations.sites, self.stations.weights
        reach = self.base.block(np.arange(len(weights)), sites)
        change = self.stations.links.mixing - np.eye(len(sites))
        return weights, reach @ change.T + weights @ (change @ reach[sites] @ change.T / 2)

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
