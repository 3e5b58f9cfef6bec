"""The error that a survey leaves in the map of the field's mean over the survey's time.

With Z the field's covariance, ρ(Δt) the share of it that lasts, W the importance and N the noise:

    error = ρ̿·tr(WZ) − tr((Z∘ρ + N)⁻¹ · (ZWZ)∘(ρ̄ρ̄ᵀ))

The last two matrices are taken at the readings. ρ̄ is ρ averaged over the survey's time, and ρ̿ is
averaged twice. All layers fade together, and wind counts as faster fading.
"""

from collections.abc import Sequence

import numpy as np

from fieldfleet.arrays import Floats, Ints, sum_by
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.planning.objective import inverse

_MOST_SITES = 2500  # a lattice stands for a larger grid
_MOST_READINGS = 360  # beyond which each stands for several
_MOMENTS = 200  # at which ρ is tabulated
_NOISE_FLOOR = 1e-6  # of the field's variance


def _lasting(model: FieldModel, seconds: Floats) -> Floats:
    parts = [
        (model.prior.diagonal().mean(), np.exp(-model.fading_rate * seconds / model.step_seconds))
    ]
    parts += [(layer.usual_variance.mean(), layer.kept_after(seconds)) for layer in model.layers]
    if model.stationary is not None:
        fresh = np.maximum(1 - seconds / model.step_seconds, 0)
        parts.append((model.stationary.diagonal().mean(), fresh))
    shares, kept = zip(*parts, strict=True)
    return np.asarray(np.average(kept, axis=0, weights=np.add(shares, 1e-300)))


class Yardstick:
    def __init__(
        self,
        belief: Belief,
        weights: Floats,
        speed: float,
        duration: float,
        vehicles: int,
        every: float,
    ) -> None:
        """`weights` (sites,) are what a unit of variance costs. `every` is metres a reading."""
        model, self._grid = belief.model, belief.model.grid
        self.sites, self._stands_for = self._grid.lattice(_MOST_SITES)
        self._weights = sum_by(self._stands_for, weights)
        self._covariance = covariance = belief.covariance(self.sites, self.sites)
        self._influence = (covariance * self._weights) @ covariance
        self._every = max(every, vehicles * speed * duration / _MOST_READINGS)
        noise = (model.noise_variance + model.local_variance) * every / self._every
        self._noise = max(noise, _NOISE_FLOOR * float(covariance.diagonal().mean()), 1e-200)
        # The n-th reading of every vehicle is taken at the same time.
        times = (np.arange(int(speed * duration / self._every) + 1) + 0.5) * self._every / speed
        moments = (np.arange(_MOMENTS) + 0.5) * duration / _MOMENTS

        def lasting(first: Floats, second: Floats) -> Floats:
            apart = np.abs(first[:, None] - second)
            return _lasting(model, apart.ravel()).reshape(apart.shape)

        self._between, self._with_mean = lasting(times, times), lasting(times, moments).mean(axis=1)
        self._of_mean = float(lasting(moments, moments).mean())
        self.unsurveyed = self._of_mean * float(covariance.diagonal() @ self._weights)

    def _readings(self, lines: Sequence[Floats]) -> tuple[Ints, Ints]:
        """The lattice's site and the turn of each reading that is in the area."""
        sites, turns = [], []
        for line in lines:
            legs = np.linalg.norm(np.diff(self._grid.points(*line.T), axis=0), axis=1)
            along = np.r_[0, legs.cumsum()]
            taken = np.arange(self._every / 2, along[-1], self._every)[: len(self._with_mean)]
            rows, cols = (np.rint(np.interp(taken, along, each)).astype(int) for each in line.T)
            site = self._grid.site_at_index(rows, cols)
            sites.append(self._stands_for[site[site != OUTSIDE]])
            turns.append(np.flatnonzero(site != OUTSIDE))
        return np.concatenate(sites), np.concatenate(turns)

    def _gain(self, sites: Ints, turns: Ints) -> Floats:
        among = self._covariance[sites][:, sites] * self._between[turns][:, turns]
        among[np.diag_indices(len(sites))] += self._noise
        return np.asarray(inverse(among) * np.outer(self._with_mean[turns], self._with_mean[turns]))

    def error(self, lines: Sequence[Floats]) -> float:
        """Summed over the area with the weights."""
        sites, turns = self._readings(lines)
        explained = float(np.vdot(self._gain(sites, turns), self._influence[np.ix_(sites, sites)]))
        return max(self.unsurveyed - explained, 1e-12 * self.unsurveyed)

    def variance(self, lines: Sequence[Floats]) -> Floats:
        """(sites,) that is left at each, without the weights."""
        sites, turns = self._readings(lines)
        rows = self._covariance[sites]
        explained = (self._gain(sites, turns) @ rows * rows).sum(axis=0)
        left = np.maximum(self._of_mean * self._covariance.diagonal() - explained, 0)
        return np.asarray(left[self._stands_for])

    def best_sites(self, usable: Ints, count: int) -> Ints:
        """Of these, one after another, the one at which a reading would remove most."""
        index = self._stands_for[usable]
        rows = self._covariance[index] * np.sqrt(self._weights)
        among, chosen = self._covariance[np.ix_(index, index)], list[int]()
        for _ in range(min(count, len(usable))):
            spread = among.diagonal() + self._noise
            worth = np.vecdot(rows, rows) / spread
            worth[chosen] = -1
            chosen.append(best := int(worth.argmax()))
            share = among[:, best] / spread[best]
            rows, among = rows - np.outer(share, rows[best]), among - np.outer(share, among[best])
        return usable[chosen]
