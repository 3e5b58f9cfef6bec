"""A belief that keeps only what was learned: P = Γ − LLᵀ, for a stationary prior Γ.

Predicting is L ← HL, and an update adds a column a reading. Cutting L back to its strongest
directions forgets some of what was learned, so it overstates the variance and never understates it.
The mean is never cut. L is held in single precision, which halves the time and the memory.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.inflow import SparseDrift
from fieldfleet.estimation.linalg import slices, whitener
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

# Single precision leaves errors near 1e-6 of the prior variance, and the sparse border rather more.
_NOISE_FLOOR = 1e-4
_FORGOTTEN = 1e-7
_SMOOTHEST = 2.5
_CHUNK_VALUES = 4_000_000  # of L at a time, so that no second L is needed as scratch


def unsuited(model: FieldModel) -> str | None:
    """Why this belief cannot hold the model, if it cannot."""
    if not (model.rests_at_prior and isinstance(model.prior, KernelCovariance)):
        return "it needs a kernel covariance and the default dynamics"
    kernel = model.prior.kernel
    if kernel.family == "squared_exponential" or kernel.smoothness > _SMOOTHEST:
        return "its border is unstable under so smooth a kernel"
    if model.stationary is not None:
        return "it has no room for a stationary component"
    uniform = isinstance(model.dynamics, Drift) and model.dynamics.uniform
    return None if uniform else "it needs the same wind and diffusion everywhere"


class Stationary:
    """What all low-rank beliefs of one model share."""

    def __init__(self, model: FieldModel, rank: int) -> None:
        assert isinstance(model.prior, KernelCovariance)
        assert isinstance(model.dynamics, Drift)
        self.model, self.rank, self.kernel = model, rank, model.prior.kernel
        self.drift = SparseDrift(model, model.dynamics, self.kernel, np.float32)

    @cached_property
    def _by_offset(self) -> Floats:
        grid = self.model.grid
        down, across = np.arange(1 - grid.rows, grid.rows), np.arange(1 - grid.cols, grid.cols)
        distance = grid.offset_distances(down, across)
        return self.kernel.correlation(distance).astype(np.float32)

    def correlations(self, sites: Ints) -> Floats:
        """(len(sites), all sites)"""
        grid = self.model.grid
        rows = np.empty((len(sites), grid.sites), np.float32)
        for row, site in zip(rows, sites, strict=True):
            if grid.projection.on_earth:
                row[:] = self.kernel.correlation(
                    cdist(grid.site_points[[site]], grid.site_points)[0]
                )
            else:
                down, across = (
                    length - 1 - index[site]
                    for length, index in zip(grid.shape, grid.site_rows_cols, strict=True)
                )
                window = self._by_offset[down : down + grid.rows, across : across + grid.cols]
                row[:] = window.ravel() if grid.mask is None else window[grid.mask]
        return rows


@dataclass(frozen=True, eq=False)
class LowRankBelief:
    shared: Stationary
    step: int
    moving: Floats  # mean of v
    # L over the prior's standard deviation, in (sites, k) parts, so that an update copies none.
    learned: tuple[Floats, ...] = ()

    @classmethod
    def prior(cls, model: FieldModel, step: int, rank: int) -> Self:
        return cls(Stationary(model, rank), step, np.zeros(model.grid.sites))

    @property
    def model(self) -> FieldModel:
        return self.shared.model

    @property
    def fresh(self) -> Floats:
        return np.zeros_like(self.moving)

    def reset(self, model: FieldModel | None = None) -> Self:
        shared = self.shared if model is None else Stationary(model, self.shared.rank)
        return type(self)(shared, self.step, np.zeros_like(self.moving))

    def about_zero(self) -> Self:
        return replace(self, moving=np.zeros_like(self.moving))

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        if steps == 0:
            return self
        if (
            not self.learned
            or np.exp(-steps * self.model.step_seconds / self.model.memory) < _FORGOTTEN
        ):
            return replace(self.reset(), step=self.step + steps)
        moving, learned = (
            self.shared.drift.carry(each, self.step, steps, wind)
            for each in (self.moving, self._cut())
        )
        return type(self)(self.shared, self.step + steps, moving, (learned,))

    def _row_chunks(self) -> Iterator[tuple[slice, Floats]]:
        width = sum(part.shape[1] for part in self.learned)
        for rows in slices(len(self.moving), max(_CHUNK_VALUES // width, 1)):
            yield rows, np.hstack([part[rows] for part in self.learned])

    def _cut(self) -> Floats:
        """L as one array of at most `rank` columns."""
        if sum(part.shape[1] for part in self.learned) <= self.shared.rank:
            return self.learned[0] if len(self.learned) == 1 else np.hstack(self.learned)
        gram = np.sum([chunk.T @ chunk for _, chunk in self._row_chunks()], axis=0, dtype=float)
        strengths, directions = np.linalg.eigh(gram)
        # Directions that hold next to nothing would only fill L with denormal numbers.
        kept = np.flatnonzero(strengths > 1e-9 * strengths[-1])[-self.shared.rank :]
        strongest, cut = (
            directions[:, kept].astype(np.float32),
            np.empty((len(self.moving), len(kept)), np.float32),
        )
        for rows, chunk in self._row_chunks():
            np.matmul(chunk, strongest, out=cut[rows])
        return cut

    def update(self, observations: Observations) -> Self:
        belief, rank = self, self.shared.rank
        for part in slices(len(observations.sites), rank):
            if part.start:
                belief = replace(belief, learned=(belief._cut(),))
            belief = belief._updated(Observations._make(each[part] for each in observations))
        return belief

    def _updated(self, observations: Observations) -> Self:
        sites, values, variances = observations
        variance = self.shared.kernel.variance or 1e-300
        strengths, directions = np.linalg.eigh(self.covariance(sites, sites) / variance)
        among = directions * np.maximum(strengths, 0) @ directions.T
        whiten = whitener(among + np.diag(np.maximum(variances / variance, _NOISE_FLOOR)))
        rows = self.shared.correlations(sites)
        own = [part[sites] for part in self.learned]
        gain, whiten32 = (
            np.empty((len(self.moving), len(sites)), np.float32),
            whiten.astype(np.float32),
        )
        for chunk in slices(len(self.moving), max(_CHUNK_VALUES // len(sites), 1)):
            left = rows[:, chunk]
            for mine, part in zip(own, self.learned, strict=True):
                left -= mine @ part[chunk].T
            left[np.abs(left) < 1e-12] = 0
            np.matmul(left.T, whiten32.T, out=gain[chunk])
        # No reading explains more of a site than was unknown. The sparse border is not exact, and
        # without this limit its errors could feed on themselves.
        explained = np.einsum("ij,ij->i", gain, gain)
        unknown = self.variance() / variance
        excess = np.flatnonzero(explained > unknown)
        gain[excess] *= np.sqrt(unknown[excess] / explained[excess])[:, None]
        surprise = (whiten @ (values - self.mean()[sites])).astype(np.float32)
        return replace(self, moving=self.moving + gain @ surprise, learned=(*self.learned, gain))

    def mean(self) -> Floats:
        return self.model.mean_at(self.step) + self.moving

    @cached_property
    def _variance(self) -> Floats:
        left = np.ones(len(self.moving))
        for part in self.learned:
            left -= np.einsum("ij,ij->i", part, part)
        return np.asarray(self.shared.kernel.variance * np.maximum(left, _NOISE_FLOOR / 10))

    def variance(self) -> Floats:
        return self._variance

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        block = self.model.prior.block(rows, cols)
        for part in self.learned:
            block -= self.shared.kernel.variance * (part[rows].astype(float) @ part[cols].T)
        return block

    def save(self) -> dict[str, Floats]:
        return {
            "moving": self.moving,
            **{f"learned_{i}": part for i, part in enumerate(self.learned)},
        }

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        parts = tuple(
            arrays[f"learned_{i}"]
            for i in range(sum(name.startswith("learned_") for name in arrays))
        )
        return type(self)(self.shared, step, arrays["moving"], parts)
