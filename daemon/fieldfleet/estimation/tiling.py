"""A grid cut into overlapping tiles, and a group of those tiles' beliefs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple, Self

import numpy as np

from fieldfleet.arrays import Floats, Ints, sum_by
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.layered import LayeredBelief
from fieldfleet.estimation.making import WholeBelief, make_belief
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid

TileBelief = WholeBelief


class Tile(NamedTuple):
    grid: Grid
    sites: Ints  # in the whole grid, rising
    weights: Floats  # its share of each in the blended map


class Patch(NamedTuple):
    """What a tile sends back."""

    variance: Floats
    moving: Floats | None = None  # changes to the mean
    fresh: Floats | None = None
    still: Floats | None = None  # the whole mean of its still layers, and not a change


def _spans(length: int, core: int, overlap: int) -> list[tuple[int, Floats]]:
    """Along one axis, each tile's start and weights. Neighbours fade into each other."""
    edges = np.linspace(0, length, max(round(length / core), 1) + 1).round().astype(int)
    spans = []
    for low, high in pairwise(edges):
        middles = np.arange(max(low - overlap, 0), min(high + overlap, length)) + 0.5
        inside = np.minimum(
            middles - low if low else np.inf, high - middles if high < length else np.inf
        )
        spans.append(
            (int(middles[0]), np.clip(0.5 + inside / overlap, 0, 1) * np.ones(len(middles)))
        )
    return spans


@dataclass(frozen=True, eq=False)
class Tiling:
    model: FieldModel
    core: int  # pixels along a tile's side, without its overlap
    overlap: int
    rank: int | None  # of low-rank tiles; None makes them dense
    patterns: int = 1000  # of each tile's still layers

    @cached_property
    def tiles(self) -> list[Tile]:
        grid, tiles = self.model.grid, []
        for (top, down), (left, across) in product(
            *(_spans(n, self.core, self.overlap) for n in grid.shape)
        ):
            sites = grid.site_at_index(
                top + np.arange(len(down))[:, None], left + np.arange(len(across))
            )
            weights, inside = np.outer(down, across), sites != OUTSIDE
            if weights[inside].any():
                own = Grid(
                    grid.west + left * grid.dx,
                    grid.north - top * grid.dy,
                    grid.dx,
                    grid.dy,
                    *sites.shape,
                )
                tiles.append(
                    Tile(
                        replace(own, projection=grid.projection).masked(inside),
                        sites[inside],
                        weights[inside],
                    )
                )
        every_site = np.concatenate([tile.sites for tile in tiles])
        total = sum_by(every_site, np.concatenate([tile.weights for tile in tiles]))
        return [tile._replace(weights=tile.weights / total[tile.sites]) for tile in tiles]

    def model_of(self, tile: Tile) -> FieldModel:
        """About a mean of zero: a tile keeps the covariance, and works on innovations."""
        return self.model.about_zero().on_part(tile.grid, tile.sites)


def _patch(belief: TileBelief) -> Patch:
    """Of a belief about zero, whose mean is thus that of its still layers."""
    return Patch(
        belief.variance(), still=belief.mean() if isinstance(belief, LayeredBelief) else None
    )


@dataclass(frozen=True, eq=False)
class TileGroup:
    """The tiles that one process holds. Each method gives the next group, and its answer."""

    beliefs: dict[int, TileBelief]

    @classmethod
    def prior(cls, tiling: Tiling, indices: list[int], step: int) -> Self:
        model, beliefs, alike = tiling.model, {}, dict[object, TileBelief]()
        same_everywhere = (
            isinstance(model.dynamics, Drift)
            and model.dynamics.uniform
            and not model.grid.projection.on_earth
            and not model.layers
            and isinstance(model.prior, KernelCovariance)
            and isinstance(model.stationary, KernelCovariance | None)
        )
        for index in indices:
            tile = tiling.tiles[index]
            # Tiles of one shape share their prior and Q, which are as large as a belief.
            key = tile.grid.shape if same_everywhere and tile.grid.mask is None else index
            if key not in alike:
                own = tiling.model_of(tile)
                alike[key] = make_belief(own, step, tiling.rank, tiling.patterns)
            beliefs[index] = alike[key]
        return cls(beliefs)

    def predict(self, steps: int, wind: Wind | None) -> tuple[Self, dict[int, Patch]]:
        beliefs = {index: each.predict(steps, wind) for index, each in self.beliefs.items()}
        return type(self)(beliefs), {index: _patch(each) for index, each in beliefs.items()}

    def describe(self) -> tuple[Self, dict[int, Patch]]:
        """For a start that knows places. It hands over the moving mean, as an update does."""
        beliefs = {index: each.about_zero() for index, each in self.beliefs.items()}
        patches = {
            i: _patch(beliefs[i])._replace(moving=each.moving) for i, each in self.beliefs.items()
        }
        return type(self)(beliefs), patches

    def update(self, innovations: Mapping[int, Observations]) -> tuple[Self, dict[int, Patch]]:
        beliefs, patches = dict(self.beliefs), {}
        for index, seen in innovations.items():
            updated = beliefs[index].update(seen)
            beliefs[index], fresh = updated.about_zero(), None
            if not isinstance(updated, LayeredBelief) and updated.model.stationary is not None:
                fresh = updated.fresh
            patches[index] = _patch(beliefs[index])._replace(moving=updated.moving, fresh=fresh)
        return type(self)(beliefs), patches

    def covariance(self, wanted: Mapping[int, tuple[Ints, Ints]]) -> tuple[None, dict[int, Floats]]:
        return None, {
            index: self.beliefs[index].covariance(*each) for index, each in wanted.items()
        }

    def save(self) -> tuple[None, dict[int, dict[str, Floats]]]:
        return None, {index: each.save() for index, each in self.beliefs.items()}

    def restore(
        self, step: int, saved: Mapping[int, Mapping[str, Floats]]
    ) -> tuple[Self, dict[int, Patch]]:
        return type(self)({i: each.restore(step, saved[i]) for i, each in self.beliefs.items()}), {}
