"""A belief that keeps only what was learned: P = Γ − LLᵀ, for a prior Γ that the drift preserves.

Predicting is L ← HL, and an update adds a column a reading. Cutting L back to its strongest
directions forgets some of what was learned, so it overstates the variance and never understates it.
The mean is never cut. L is held in single precision, which halves the time and the memory.

With several layers, the mean and L hold them end to end (see `Carrier`), and are cut as one.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.border import SMOOTHEST_SCREENING, smoothness
from fieldfleet.estimation.linalg import slices, whitener
from fieldfleet.estimation.lowrank_prior import LowRankPrior
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift, Wind
from fieldfleet.model.field import FieldModel

# No reading is trusted beyond this share of the prior variance. Single precision leaves errors
# near 1e-6 of it, and the sparse border rather more.
NOISE_FLOOR = 1e-4
_VARIANCE_FLOOR = NOISE_FLOOR / 10
_QUIETEST_SITE = 1e-8  # share of the largest variance; keeps a site with none from dividing by zero
_NEGLIGIBLE = 1e-12  # products of smaller numbers become denormal, which is slow
_CHUNK_VALUES = 4_000_000  # of L at a time, so that no second L is needed as scratch


def unsuited(model: FieldModel) -> str | None:
    """Why this belief cannot hold the model's main layer and its moving ones, if it cannot."""
    if not (model.rests_at_prior and isinstance(model.dynamics, Drift)):
        return "it needs the default dynamics"
    if model.stationary is not None:
        return "it has no room for a stationary component"
    layers = [(model.prior, model.dynamics)]
    layers += [(layer.covariance, layer.drift) for layer in model.layers if layer.moves]
    for covariance, drift in layers:
        if obstacle := _unsuited_layer(covariance, drift):
            return obstacle
    return None


def _unsuited_layer(covariance: Covariance, drift: Drift) -> str | None:
    if not isinstance(covariance, KernelCovariance):
        return "it moves only a plain kernel covariance in full detail" if drift.moves else None
    if smoothness(covariance.kernel) > SMOOTHEST_SCREENING:
        return "its border is unstable under so smooth a kernel"
    return None if drift.uniform else "it needs the same wind and diffusion everywhere"


def _squares(columns: Floats) -> Floats:
    """The diagonal of columns·columnsᵀ."""
    return np.asarray(np.einsum("ij,ij->i", columns, columns))


def _unexplained(prior: Floats, learned: Iterable[Floats]) -> Floats:
    left = prior.copy()
    for part in learned:
        left -= _squares(part)
    return np.asarray(np.maximum(left, _VARIANCE_FLOOR * prior))


def _excess(gain: Floats, unknown: Floats) -> tuple[Ints, Floats]:
    """The rows that explain more than is unknown, and (rows, 1) factors that bring them back."""
    explained = _squares(gain)
    rows = np.flatnonzero(explained > unknown)
    return rows, np.sqrt(unknown[rows] / explained[rows])[:, None]


@dataclass(frozen=True, eq=False)
class LowRankBelief:
    shared: LowRankPrior
    step: int
    moving: Floats  # (state,) mean of v
    # L over the root of the prior's `unit`, in (state, k) parts, so that an update copies none.
    learned: tuple[Floats, ...] = ()

    @classmethod
    def prior(cls, model: FieldModel, step: int, rank: int) -> Self:
        shared = LowRankPrior(model, rank)
        return cls(shared, step, np.zeros_like(shared.state_variance))

    @property
    def model(self) -> FieldModel:
        return self.shared.model

    @property
    def fresh(self) -> Floats:
        return np.zeros(self.model.grid.sites)

    def reset(self, model: FieldModel | None = None) -> Self:
        if model is None:
            return replace(self.about_zero(), learned=())
        return self.prior(model, self.step, self.shared.rank)

    def with_moving(self, moving: Floats) -> Self:
        return replace(self, moving=moving)

    def about_zero(self) -> Self:
        return self.with_moving(np.zeros_like(self.moving))

    def carry(self, columns: Floats, steps: int, wind: Wind | None) -> Floats:
        return self.shared.carry_columns(columns, self.step, steps, wind)

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        if steps == 0:
            return self
        moving = self.shared.carry_mean(self.moving, self.step, steps, wind)
        if not self.learned or all(layer.forgets(steps) for layer in self.shared.layers):
            return type(self)(self.shared, self.step + steps, moving)
        learned = self.carry(self._cut(), steps, wind)
        return type(self)(self.shared, self.step + steps, moving, (learned,))

    @property
    def _width(self) -> int:
        return sum(part.shape[1] for part in self.learned)

    def _row_chunks(self) -> Iterator[tuple[slice, Floats]]:
        for rows in slices(len(self.moving), max(_CHUNK_VALUES // self._width, 1)):
            yield rows, np.hstack([part[rows] for part in self.learned])

    def _cut(self) -> Floats:
        """L as one array of at most `rank` columns."""
        if self._width <= self.shared.rank:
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
        unit = self.shared.unit
        strengths, directions = np.linalg.eigh(self.covariance(sites, sites) / unit)
        among = directions * np.maximum(strengths, 0) @ directions.T
        floor = NOISE_FLOOR * np.maximum(self.shared.site_variance[sites], _QUIETEST_SITE)
        whiten = whitener(among + np.diag(np.maximum(variances / unit, floor)))
        gain = np.empty((len(self.moving), len(sites)), np.float32)
        whiten32 = whiten.astype(np.float32)
        for chunk, rows in self._with_state_chunks(sites):
            np.matmul(rows.T, whiten32.T, out=gain[chunk])
        return self._with_gain(gain, whiten @ (values - self.mean()[sites]))

    def _with_state_chunks(self, sites: Ints) -> Iterator[tuple[slice, Floats]]:
        """`with_state` in multiples of the prior's `unit`, a part of the state at a time."""
        prior = self.shared.with_state(sites)
        own = [self.shared.summed(part, sites) for part in self.learned]
        for chunk in slices(len(self.moving), max(_CHUNK_VALUES // max(len(sites), 1), 1)):
            left = prior[:, chunk]
            for mine, part in zip(own, self.learned, strict=True):
                left -= mine @ part[chunk].T
            left[np.abs(left) < _NEGLIGIBLE] = 0
            yield chunk, left

    def with_state(self, sites: Ints) -> Floats:
        covariance = np.empty((len(sites), len(self.moving)))
        for chunk, rows in self._with_state_chunks(sites):
            covariance[:, chunk] = rows
        covariance *= self.shared.unit
        return covariance

    def informed(self, gain: Floats, surprise: Floats) -> Self:
        if not gain.shape[1]:
            return self
        belief, std = self, np.sqrt(self.shared.unit)
        # As in `update`, L may reach twice the rank before the next prediction cuts it.
        if self.learned and self._width + gain.shape[1] > 2 * self.shared.rank:
            belief = replace(self, learned=(self._cut(),))
        scaled = np.empty(gain.shape, np.float32)
        np.divide(gain, std, out=scaled, casting="same_kind")
        scaled[np.abs(scaled) < _NEGLIGIBLE] = 0
        return belief._with_gain(scaled, surprise * std)

    def _with_gain(self, gain: Floats, surprise: Floats) -> Self:
        """`gain` is scaled as L is, and becomes a part of it."""
        # No reading explains more of a layer, or of their sum, than was unknown. Rounding and the
        # sparse border are not exact, and without this limit their errors could feed on themselves.
        shared = self.shared
        if len(shared.layers) > 1:
            rows, factors = _excess(gain, _unexplained(shared.state_variance, self.learned))
            gain[rows] *= factors
        sites, factors = _excess(shared.summed(gain), self._variance / shared.unit)
        shared.by_layer(gain)[:, sites] *= factors
        moving = self.moving + gain @ surprise.astype(np.float32)
        return replace(self, moving=moving, learned=(*self.learned, gain))

    def mean(self) -> Floats:
        return self.model.mean_at(self.step) + self.shared.summed(self.moving)

    @cached_property
    def _variance(self) -> Floats:
        shared = self.shared
        return shared.unit * _unexplained(shared.site_variance, map(shared.summed, self.learned))

    def variance(self) -> Floats:
        return self._variance

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        shared = self.shared
        block = shared.block(rows, cols)
        for part in self.learned:
            at_rows, at_cols = shared.summed(part, rows), shared.summed(part, cols)
            block -= shared.unit * (at_rows.astype(float) @ at_cols.T)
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
