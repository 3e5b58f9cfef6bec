"""A belief made of overlapping tiles, for thousands of readings a step or several machines.

The mean is one vector over the whole grid and drifts as one, so the field crosses tile edges
intact. Each tile is an ordinary belief that keeps its own covariance. It is sent the innovations of
the readings on it, and answers with its correction to the mean and its variances. Those are
blended across the overlaps. Layers that are still cross no edge, so each tile keeps their mean too.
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
from fieldfleet.model.covariance import KernelCovariance, kernel_of
from fieldfleet.model.dynamics import Wind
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
    parts = [model.prior, model.stationary, *(layer.covariance for layer in model.layers)]
    plain = model.rests_at_prior and all(each is None or kernel_of(each) for each in parts)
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
    drifts: tuple[SparseDrift, ...]  # of each moving layer
    host: Host
    step: int
    moving: Floats  # those layers end to end
    fresh: Floats
    variances: dict[int, Floats]  # by tile
    still: dict[int, Floats]  # by tile, the mean of the still layers if there are any

    @classmethod
    def prior(
        cls, tiling: Tiling, step: int, start: Callable[[Tiling, int], Host] = LocalHost.prior
    ) -> Self:
        model, sites = tiling.model, tiling.model.grid.sites
        drifts = tuple(
            SparseDrift(
                model,
                layer.drift,
                layer.covariance.kernel if isinstance(layer.covariance, KernelCovariance) else None,
                np.float64,
                layer.covariance,
            )
            for layer in (model.main_layer, *(each for each in model.layers if each.moves))
        )
        variance, moving = model.prior_variance(), np.zeros(len(drifts) * sites)
        variances = {index: variance[tile.sites] for index, tile in enumerate(tiling.tiles)}
        belief = cls(
            tiling, start, drifts, start(tiling, step), step, moving, np.zeros(sites), variances, {}
        )
        if not model.still_layers:
            return belief
        return belief._patched(*belief.host.call("describe"))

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
        moving = np.zeros_like(self._by_layer(self.moving))
        left = np.exp(-steps * self.model.step_seconds / self.model.longest_memory)
        for index, (drift, mean) in enumerate(
            zip(self.drifts, self._by_layer(self.moving), strict=True)
        ):
            if left >= _FORGOTTEN and mean.any():
                moving[index] = drift.carry(mean, self.step, steps, None if index else wind)
        later = replace(
            self, step=self.step + steps, moving=moving.ravel(), fresh=np.zeros_like(self.fresh)
        )
        return later._patched(host, patches)

    def _by_layer(self, stacked: Floats) -> Floats:
        return stacked.reshape(len(self.drifts), -1)

    def update(self, observations: Observations) -> Self:
        sites, values, noise = observations
        surprise, innovations = values - self._shared_mean()[sites], {}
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
            if patch.moving is not None:
                self._by_layer(moving)[:, tile.sites] += tile.weights * self._by_layer(patch.moving)
            if patch.fresh is not None:
                fresh[tile.sites] += tile.weights * patch.fresh
        variances = self.variances | {index: patch.variance for index, patch in patches.items()}
        still = self.still | {
            i: patch.still for i, patch in patches.items() if patch.still is not None
        }
        return replace(
            self, host=host, moving=moving, fresh=fresh, variances=variances, still=still
        )

    def _shared_mean(self) -> Floats:
        """All that the tiles do not keep for themselves."""
        moving = self._by_layer(self.moving).sum(axis=0)
        return np.asarray(self.model.mean_at(self.step) + moving + self.fresh)

    def _blended(self, by_tile: Mapping[int, Floats]) -> Floats:
        blended = np.zeros(self.model.grid.sites)
        for index, values in sorted(by_tile.items()):
            tile = self.tiling.tiles[index]
            blended[tile.sites] += tile.weights * values
        return blended

    def mean(self) -> Floats:
        return self._shared_mean() + self.still_mean()

    def still_mean(self) -> Floats:
        return self._blended(self.still)

    def variance(self) -> Floats:
        return self._blended(self.variances)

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
        return saved | {f"still/{index}": each for index, each in self.still.items()}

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
            still={index: arrays[f"still/{index}"] for index in self.still},
        )
