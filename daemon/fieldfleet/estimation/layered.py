"""A belief about a field of several layers.

The layers that move are held by a dense or low-rank *carrier*, with state v. The still ones are
patterns Φ with coefficients z (see patterns.py), which only fade: z ← ρz + noise. With Γ the still
layers' prior, W = I − cov(z) what has been learned of z, and C = cov(v, z),

    cov(u) = cov(v) + Γ − ΦWΦᵀ + CΦᵀ + ΦCᵀ          W ← ρWρ          C ← HCρ

A step's readings are kept beside its prediction, and folded into v and z only on moving on. So the
step's own map is exact even where the patterns are too few, and an update that a planner tries and
drops is cheap.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.carrier import Carrier
from fieldfleet.estimation.linalg import whitener
from fieldfleet.estimation.prediction import Layering, Prediction, Rows
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel


class Innovations(NamedTuple):
    rows: Rows
    whiten: Floats  # L⁻¹, for the innovations' covariance LLᵀ
    surprise: Floats  # the whitened innovations
    gain: Floats  # (readings, sites) their covariance with the field


@dataclass(frozen=True, eq=False)
class LayeredBelief:
    before: Prediction
    seen: Observations  # this step's, less what `before` expected of them

    @classmethod
    def prior(
        cls,
        model: FieldModel,
        step: int,
        carrier: Callable[[FieldModel, int], Carrier],
        budget: int,
        dtype: type = np.float64,
        dense: bool = True,
    ) -> Self:
        """`carrier` makes the prior of the moving layers; `budget` is the most coefficients."""
        return cls(Layering(model, carrier, budget, dtype, dense).start(step), Observations.none())

    @property
    def model(self) -> FieldModel:
        return self.before.layering.model

    @property
    def step(self) -> int:
        return self.before.step

    def reset(self, model: FieldModel | None = None) -> Self:
        layering = self.before.layering
        if model is not None:
            layering = replace(layering, model=model)
        return type(self)(layering.start(self.step), Observations.none())

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        if steps == 0:
            return self
        return type(self)(self.settled().later(steps, wind), Observations.none())

    def settled(self) -> Prediction:
        """With this step's readings folded into v and z."""
        if not len(self.seen.sites):
            return self.before
        rows, whiten, surprise, _ = self.innovations
        return self.before.informed(self.seen.sites, rows, whiten, surprise)

    def update(self, observations: Observations) -> Self:
        sites, values, variances = observations
        if not len(sites):
            return self
        new = Observations(sites, values - self.before.mean[sites], variances)
        both = (np.r_[earlier, later] for earlier, later in zip(self.seen, new, strict=True))
        return type(self)(self.before, Observations.merged(*both))

    @cached_property
    def innovations(self) -> Innovations:
        sites, values, variances = self.seen
        rows = self.before.rows(sites)
        among = rows.field[:, sites].astype(float)
        floor = self.before.layering.noise_floor[sites]
        whiten = whitener((among + among.T) / 2 + np.diag(np.maximum(variances, floor)))
        gain = whiten.astype(rows.field.dtype) @ rows.field
        # The gain says all that the rows of the field did, and they are as large.
        return Innovations(rows._replace(field=gain[:0]), whiten, whiten @ values, gain)

    @cached_property
    def _mean(self) -> Floats:
        if not len(self.seen.sites):
            return self.before.mean
        gain = self.innovations.gain
        return np.asarray(self.before.mean + self.innovations.surprise.astype(gain.dtype) @ gain)

    def mean(self) -> Floats:
        return self._mean

    @cached_property
    def _variance(self) -> Floats:
        variance = self.before.variance
        if len(self.seen.sites):
            variance = variance - np.einsum(
                "ij,ij->j", self.innovations.gain, self.innovations.gain
            )
        return np.maximum(variance, self.before.layering.noise_floor / 10)

    def variance(self) -> Floats:
        return self._variance

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        block = self.before.covariance(rows, cols)
        if len(self.seen.sites):
            gain = self.innovations.gain
            block -= gain[:, rows].T.astype(float) @ gain[:, cols]
        return block

    def across_steps(self, steps: int) -> Floats:
        """(sites, sites) covariance of the field now with the field that many steps later."""
        return self.settled().across_steps(steps)

    @property
    def moving(self) -> Floats:
        """The mean of v."""
        carrier = self.before.carrier
        if not len(self.seen.sites):
            return carrier.moving
        rows, whiten, surprise, _ = self.innovations
        return np.asarray(carrier.moving + surprise @ whiten @ rows.moving)

    def about_zero(self) -> Self:
        """With the mean of v at zero, for a tile, whose moving mean is kept elsewhere."""
        carrier = self.before.carrier
        shifted = carrier.with_moving(carrier.moving - self.moving)
        belief = type(self)(replace(self.before, carrier=shifted), self.seen)
        if len(self.seen.sites):
            vars(belief)["innovations"] = self.innovations
        return belief

    def save(self) -> dict[str, Floats]:
        seen = {f"seen_{name}": column for name, column in self.seen._asdict().items()}
        return {**self.before.save(), **seen}

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        seen = Observations._make(arrays[f"seen_{name}"] for name in Observations._fields)
        return type(self)(self.before.restore(step, arrays), seen)
