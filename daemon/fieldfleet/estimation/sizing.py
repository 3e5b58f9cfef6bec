"""Which belief suits a grid and a fleet, and the memory that it needs, before any is allocated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from fieldfleet.errors import InputError
from fieldfleet.estimation import lowrank, tiled
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.making import make_belief
from fieldfleet.estimation.tiling import Tiling
from fieldfleet.model.field import FieldModel
from fieldfleet.section import Section

DENSE_SITES = 5000  # a step of the dense belief takes about half a second here
_MANY_READINGS = 300
_DENSE_TILES_BYTES = 1_000_000_000
# The estimate, its prediction, one being built, and two kept for late readings.
_BELIEFS = 5
_BYTES_A_SITE = 500  # maps, indices and the drift's matrix
# Budgets for the still layers. So many patterns about double the cost of a step.
_PATTERNS, _FEWEST_PATTERNS, _STATION_PATTERNS = 1200, 256, 3000
_TILED_COVER = 3  # times over, about
_LOW_RANK_VALUES, _STATION_VALUES = 100_000_000, 80_000_000  # patterns times sites


class BeliefSettings(Section):
    kind: Literal["auto", "dense", "low_rank", "tiled"] = "auto"
    readings_per_step: Annotated[int, Field(ge=1)] = 100
    rank: Annotated[int, Field(ge=8, le=8192)] | None = None
    tile: Annotated[int, Field(ge=4)] | None = None
    overlap: Annotated[int, Field(ge=1)] | None = None
    scheduler: str | None = None
    patterns: Annotated[int, Field(ge=16, le=20_000)] | None = None


def spell_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e3:.0f} kB"


@dataclass(frozen=True)
class Sizing:
    kind: str
    reason: str
    belief_bytes: int  # one belief
    working_bytes: int  # all that the daemon's own process needs
    rank: int | None = None
    tile: int = 0
    overlap: int = 0
    patterns: int = _PATTERNS  # the most that the still layers may have, in each tile if tiled

    @classmethod
    def of(cls, model: FieldModel, settings: BeliefSettings) -> "Sizing":
        kind, reason = _choose(model, settings)
        sizing = cls._of_moving_layers(model, settings, kind, reason)
        budget = settings.patterns or sizing.patterns
        if not model.still_layers:
            return replace(sizing, patterns=budget)
        sites = model.grid.sites * (_TILED_COVER if kind == "tiled" else 1)
        count = min(budget, _most_patterns(model))
        numbers = sites * count * (1 + _moving_layers(model)) + 2 * count**2
        size = 4 * (
            numbers + 2 * model.grid.sites * min(settings.readings_per_step, _MANY_READINGS)
        )
        return replace(
            sizing,
            belief_bytes=sizing.belief_bytes + size,
            working_bytes=sizing.working_bytes + _BELIEFS * size,
            patterns=budget,
        )

    @classmethod
    def _of_moving_layers(
        cls, model: FieldModel, settings: BeliefSettings, kind: str, reason: str
    ) -> "Sizing":
        sites, readings = model.grid.sites, settings.readings_per_step
        if model.tied_to_stations:
            budget = int(np.clip(_STATION_VALUES // sites, _FEWEST_PATTERNS, _STATION_PATTERNS))
            return cls(kind, reason, 0, _BYTES_A_SITE * sites, patterns=budget)
        state = sites * _moving_layers(model)
        if kind == "dense":
            return cls(kind, reason, 8 * state**2, (_BELIEFS + 2) * 8 * state**2)
        if kind == "low_rank":
            # Smaller grids can afford to forget less.
            rank = settings.rank or max(
                int(np.clip(256 * (1e6 / sites) ** 0.3, 256, 768)),
                2 * min(readings, _MANY_READINGS),
            )
            size = 4 * state * (rank + min(readings, rank))
            working = _BELIEFS * size + _BYTES_A_SITE * sites
            budget = int(np.clip(_LOW_RANK_VALUES // sites, _FEWEST_PATTERNS, 2 * rank))
            return cls(kind, reason, size, working, rank, patterns=budget)
        return _tiled(model, settings, reason)

    def require(self, model: FieldModel, available: int) -> None:
        if self.working_bytes > available:
            grid = model.grid
            raise InputError(
                f"the grid has {grid.rows:,} × {grid.cols:,} pixels, {grid.sites:,} of them in the "
                f"area, and needs {spell_bytes(self.working_bytes)} of memory for the {self.kind} "
                f"belief ({self.reason}); this machine has {spell_bytes(available)}. "
                "Choose a larger area.pixel or a smaller area"
            )

    def prior(
        self, model: FieldModel, step: int, start: Callable[[Tiling, int], tiled.Host] | None = None
    ) -> Belief:
        """`start` puts the tiles somewhere other than in this process."""
        if self.kind == "tiled" and not model.tied_to_stations:
            tiling = Tiling(model, self.tile, self.overlap, self.rank, self.patterns)
            return tiled.TiledBelief.prior(tiling, step, start or tiled.LocalHost.prior)
        return make_belief(model, step, self.rank, self.patterns)


def _moving_layers(model: FieldModel) -> int:
    moving = model.moving_part()
    return 0 if moving is None else 1 + len(moving.layers)


def _most_patterns(model: FieldModel) -> int:
    sites = model.grid.sites
    return sum(layer.parts * (1 if layer.uniform else sites) for layer in model.still_layers)


def _choose(model: FieldModel, settings: BeliefSettings) -> tuple[str, str]:
    moving = model.moving_part()
    if moving is None:
        return "stations", "the model is tied to fixed stations, which is exact on any grid"
    # Only a layered belief has room for a stationary part beside a low-rank one.
    obstacles = {
        "dense": None,
        "low_rank": lowrank.unsuited(moving if model.still_layers else model),
        "tiled": tiled.unsuited(model),
    }
    asked = "tiled" if settings.scheduler and settings.kind == "auto" else settings.kind
    if settings.scheduler and asked != "tiled":
        raise InputError('scheduler needs kind = "tiled"')
    if asked != "auto":
        if obstacles[asked]:
            raise InputError(
                f'this model cannot use the {asked} belief: {obstacles[asked]}; use "dense"'
            )
        return asked, "the config asks for it"
    if model.grid.sites * _moving_layers(model) <= DENSE_SITES:
        return "dense", f"it is exact, and quick up to {DENSE_SITES:,} pixels"
    if obstacles["tiled"]:
        return "dense", f"no other can hold this model: {obstacles['tiled']}"
    if obstacles["low_rank"]:
        return (
            "tiled",
            f"the grid is too large for dense, and low-rank is ruled out: {obstacles['low_rank']}",
        )
    if settings.readings_per_step > _MANY_READINGS:
        return (
            "tiled",
            f"the grid is too large for dense, with over {_MANY_READINGS} readings a step",
        )
    return (
        "low_rank",
        f"the grid is too large for dense, with at most {_MANY_READINGS} readings a step",
    )


def _tiled(model: FieldModel, settings: BeliefSettings, reason: str) -> Sizing:
    grid, pixel = model.grid, min(model.grid.spacing)
    # A reading matters as far as the range, or until a few nearer readings screen it.
    reach = min(2 * model.range / pixel, 2.5 * math.sqrt(grid.sites / settings.readings_per_step))
    can_cut = lowrank.unsuited(model) is None
    overlap = settings.overlap or int(
        np.clip(reach + model.speed * model.step_seconds / pixel, 4, 32 if can_cut else 8)
    )
    core = settings.tile or (max(3 * overlap, 24) if can_cut else 2 * overlap)
    each = math.prod(min(core + 2 * overlap, length) for length in grid.shape)
    count = (
        math.prod(max(round(length / core), 1) for length in grid.shape) * grid.sites / grid.size
    )
    budget = min(_PATTERNS, each // 2, _LOW_RANK_VALUES // (_TILED_COVER * grid.sites))
    each *= _moving_layers(model)
    size, rank = 8 * each**2 * count, None
    if can_cut and (settings.rank or size > _DENSE_TILES_BYTES or each > DENSE_SITES):
        readings = settings.readings_per_step * each / grid.sites
        rank = settings.rank or int(np.clip(2.5 * readings, 256, 768))
        size = 4 * each * (rank + min(readings, rank)) * count
    own = _BYTES_A_SITE * grid.sites + size * (2 if settings.scheduler else _BELIEFS)
    return Sizing(
        "tiled", reason, int(size) + 1, int(own), rank, core, overlap, max(budget, _FEWEST_PATTERNS)
    )
