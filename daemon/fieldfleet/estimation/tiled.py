"""A belief made of overlapping tiles, for thousands of readings a step or several machines.

The mean is one vector over the whole grid and drifts as one, so the field crosses tile edges
intact. Each tile is an ordinary belief that keeps its own covariance. It is sent the innovations of
the readings on it, and answers with its correction to the mean and its variances. Those are
blended across the overlaps.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.inflow import SparseDrift
from fieldfleet.estimation.tiling import Patch, Tile, TileGroup, Tiling
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

_FORGOTTEN = 1e-13


class StateLost(ConnectionError):
    """A process that held some tiles has gone. The journal can rebuild them."""


class Host(Protocol):
    """Holds all the tiles of one belief, here or elsewhere."""

    def call(
        self, method: str, *shared: Any, by_tile: Mapping[int, Any] | None = None
    ) -> tuple["Host", dict[int, Any]]:
        """A method of `TileGroup`. Each group gets `shared`, and its own part of `by_tile`."""


@dataclass(frozen=True, eq=False)
class LocalHost:
    group: TileGroup

    @classmethod
    def prior(cls, tiling: Tiling, step: int) -> Self:
        return cls(TileGroup.prior(tiling, list(range(len(tiling.tiles))), step))

    def call(
        self, method: str, *shared: Any, by_tile: Mapping[int, Any] | None = None
    ) -> tuple[Host, dict[int, Any]]:
        group, answers = getattr(self.group, method)(
            *shared, *([] if by_tile is None else [by_tile])
        )
        return self if group is None else LocalHost(group), answers


def unsuited(model: FieldModel) -> str | None:
    """Why this belief cannot hold the model, if it cannot."""
    parts = [each for each in (model.prior, model.stationary) if each is not None]
    plain = model.rests_at_prior and all(isinstance(each, KernelCovariance) for each in parts)
    return None if plain else "it needs kernel covariances and the default dynamics"


def _on_tile(tile: Tile, sites: Ints) -> tuple[Ints, Ints]:
    """Which of the sites the tile holds, and its own numbers for them."""
    place = np.minimum(np.searchsorted(tile.sites, sites), len(tile.sites) - 1)
    held = np.flatnonzero(tile.sites[place] == sites)
    return held, place[held]


@dataclass(frozen=True, eq=False)
class TiledBelief:
    tiling: Tiling
    start: Callable[[Tiling, int], Host]
    drift: SparseDrift
    host: Host
    step: int
    moving: Floats
    fresh: Floats
    variances: dict[int, Floats]  # by tile

    @classmethod
    def prior(
        cls, tiling: Tiling, step: int, start: Callable[[Tiling, int], Host] = LocalHost.prior
    ) -> Self:
        model, zeros = tiling.model, np.zeros(tiling.model.grid.sites)
        assert isinstance(model.dynamics, Drift)
        assert isinstance(model.prior, KernelCovariance)
        drift, variance = (
            SparseDrift(model, model.dynamics, model.prior.kernel, np.float64),
            model.prior_variance(),
        )
        variances = {index: variance[tile.sites] for index, tile in enumerate(tiling.tiles)}
        return cls(tiling, start, drift, start(tiling, step), step, zeros, zeros, variances)

    @property
    def model(self) -> FieldModel:
        return self.tiling.model

    def reset(self, model: FieldModel | None = None) -> Self:
        return self.prior(
            self.tiling if model is None else replace(self.tiling, model=model),
            self.step,
            self.start,
        )

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        if steps == 0:
            return self
        host, patches = self.host.call("predict", steps, wind)
        zeros = np.zeros_like(self.moving)
        forgotten = np.exp(-steps * self.model.step_seconds / self.model.memory) < _FORGOTTEN
        moving = (
            zeros
            if forgotten or not self.moving.any()
            else self.drift.carry(self.moving, self.step, steps, wind)
        )
        return replace(self, step=self.step + steps, moving=moving, fresh=zeros)._patched(
            host, patches
        )

    def update(self, observations: Observations) -> Self:
        sites, values, noise = observations
        surprise, innovations = values - self.mean()[sites], {}
        for index, tile in enumerate(self.tiling.tiles):
            held, own = _on_tile(tile, sites)
            if len(held):
                innovations[index] = Observations(own, surprise[held], noise[held])
        return (
            self._patched(*self.host.call("update", by_tile=innovations)) if innovations else self
        )

    def _patched(self, host: Host, patches: Mapping[int, Patch]) -> Self:
        moving, fresh = self.moving.copy(), self.fresh.copy()
        for index, patch in sorted(patches.items()):
            tile = self.tiling.tiles[index]
            for whole, change in ((moving, patch.moving), (fresh, patch.fresh)):
                if change is not None:
                    whole[tile.sites] += tile.weights * change
        variances = self.variances | {index: patch.variance for index, patch in patches.items()}
        return replace(self, host=host, moving=moving, fresh=fresh, variances=variances)

    def mean(self) -> Floats:
        return self.model.mean_at(self.step) + self.moving + self.fresh

    def variance(self) -> Floats:
        blended = np.zeros(len(self.moving))
        for index, tile in enumerate(self.tiling.tiles):
            blended[tile.sites] += tile.weights * self.variances[index]
        return blended

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        """Sites that share no tile count as unrelated."""
        found, tiles = {}, self.tiling.tiles
        for index, tile in enumerate(tiles):
            down, across = _on_tile(tile, rows), _on_tile(tile, cols)
            if tile.weights[down[1]].any() and tile.weights[across[1]].any():
                found[index] = down, across
        wanted = {index: (down[1], across[1]) for index, (down, across) in found.items()}
        block = np.zeros((len(rows), len(cols)))
        for index, own in sorted(self.host.call("covariance", by_tile=wanted)[1].items()):
            (at_rows, own_rows), (at_cols, own_cols) = found[index]
            share = np.sqrt(tiles[index].weights)
            block[np.ix_(at_rows, at_cols)] += share[own_rows, None] * own * share[own_cols]
        return block

    def save(self) -> dict[str, Floats]:
        saved = {"moving": self.moving, "fresh": self.fresh}
        for index, arrays in self.host.call("save")[1].items():
            saved |= {f"tile/{index}/{name}": each for name, each in arrays.items()}
            saved[f"variance/{index}"] = self.variances[index]
        return saved

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        by_tile: dict[int, dict[str, Floats]] = defaultdict(dict)
        for name, each in arrays.items():
            if name.startswith("tile/"):
                _, index, key = name.split("/")
                by_tile[int(index)][key] = each
        variances = {index: arrays[f"variance/{index}"] for index in self.variances}
        host = self.host.call("restore", step, by_tile=by_tile)[0]
        return replace(
            self,
            host=host,
            step=step,
            moving=arrays["moving"],
            fresh=arrays["fresh"],
            variances=variances,
        )
