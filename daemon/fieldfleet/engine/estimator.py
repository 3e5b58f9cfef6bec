"""Everything that the readings so far determine, as one value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.engine import outliers
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.events import Change, WindChange
from fieldfleet.engine.health import Health
from fieldfleet.engine.recent import Recent
from fieldfleet.engine.settings import SensorSettings
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.learning.guess import guessed_model, level_and_spread
from fieldfleet.learning.surprises import surprises
from fieldfleet.learning.validation import Z90
from fieldfleet.model.distance import distance_of
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.readings import Readings

TRUSTING = SensorSettings(outliers=False, faults=False, calibrate=False)

_RUNAWAY = 1e60
_SCORES_KEPT, _SCORES_NEEDED = 400, 40
# A node that has just read its own pixel tests the noise, and says nothing of the map's error bars.
_INFORMATIVE = 0.2  # of the map's mean variance
_MOST_COMPARED = 600  # readings of one step
_CARRIED_OVER = 500  # readings, into a new model


@dataclass(frozen=True, eq=False)
class Estimator:
    belief: Belief
    settings: SensorSettings = TRUSTING
    wind: Wind | None = None  # in place of the model's
    recent: Recent = field(default_factory=Recent.none)
    health: Health = field(default_factory=Health.blank)
    scores: Floats = field(default_factory=lambda: np.zeros(0))  # innovations over their std
    doubted: int = 0  # wild readings in this step
    # The prior of a new model at a step. Without it, the belief stays of the same class.
    start: Callable[[FieldModel, int], Belief] | None = None

    @property
    def step(self) -> int:
        return self.belief.step

    @property
    def model(self) -> FieldModel:
        return self.belief.model

    @property
    def consistency(self) -> float:
        """Recent innovations over their claimed size: one if the model's error bars are true."""
        if len(self.scores) < _SCORES_NEEDED:
            return np.nan
        usual = self.model.usual_surprise or self.model.calibration
        return float(np.quantile(np.abs(self.scores), 0.9) / Z90 / usual)

    @cached_property
    def widening(self) -> float:
        """The factor on every standard deviation. Chance alone does not move it."""
        if not self.settings.calibrate or np.isnan(self.consistency):
            return self.model.calibration
        error, chance = np.log(np.clip(self.consistency, 0.25, 10)), 0.9 / np.sqrt(len(self.scores))
        return float(
            self.model.calibration * np.exp(error * np.clip(abs(error) / chance - 2.5, 0, 1))
        )

    @property
    def reading_variance(self) -> float:
        """What one more reading would scatter about the map's pixel, on the filter's scale."""
        return self.widening**2 * (self.model.noise_variance + self.model.local_variance)

    def predict(self, steps: int = 1) -> Self:
        with np.errstate(over="ignore", invalid="ignore"):
            belief = self.belief.predict(steps, self.wind)
            # The papers' propagator can be unstable. Left unobserved, it starts again.
            if not belief.model.rests_at_prior and not belief.variance().max() < _RUNAWAY:
                belief = belief.reset()
        return replace(self, belief=belief, doubted=0)

    def changed(self, change: Change) -> Self:
        return (
            replace(self, wind=change.wind)
            if isinstance(change, WindChange)
            else self._under(change.model)
        )

    def _under(self, model: FieldModel) -> Self:
        """Starts a new model from the latest readings, each trusted less the older it is."""
        records = self.health.of(self.recent.node)
        kept = self.recent.where((records["fault"] == 0) & ~self.recent.wild).where(
            np.s_[-_CARRIED_OVER:]
        )
        if model.knows_main_layer:
            kept = kept.where(kept.step > model.last_known_step)
        age = self.step - kept.step
        aged = (
            np.expm1(np.minimum(2 * model.fading_rate * age, 30))
            * model.prior.diagonal()[kept.site]
        )
        for layer in model.layers:
            still_true = np.abs(layer.kept_after(age * model.step_seconds))
            aged += 2 * (1 - still_true) * layer.usual_variance[kept.site]
        shift = model.mean_at(self.step)[kept.site] - model.mean_of(kept.step, kept.site)
        noise = model.noise_variance + model.local_variance + aged
        seen = Observations.merged(kept.site, model.latent(kept.value) + shift, noise)
        prior = self.belief.reset(model) if self.start is None else self.start(model, self.step)
        # Offsets and scores are on the old model's scale.
        health = self.health if model.transform == self.model.transform else Health.blank()
        return replace(self, belief=prior.update(seen), health=health, scores=np.zeros(0))

    def _guessed(self) -> Self:
        model, (level, spread) = self.model, level_and_spread(self.recent.value)
        guess = guessed_model(
            model.grid, model.step_seconds, level, spread, distance_of(model.prior)
        )
        return self._under(replace(guess, provisional=True))

    def absorb(self, readings: Readings) -> Self:
        """After readings that were all taken in this step."""
        model, settings = self.model, self.settings
        sites, nodes = model.grid.site_at(readings.x, readings.y), readings.node.astype(str)
        order = np.lexsort((readings.variance, readings.value, sites, nodes))
        order = order[sites[order] != OUTSIDE]
        if not len(order):
            return self
        values, stated = settings.scaled(readings).where(order)[-2:]
        new = Recent(
            nodes[order],
            np.full(len(order), self.step),
            sites[order],
            values,
            np.zeros(len(order), bool),
        )
        if model.provisional:
            return replace(self, recent=self.recent.joined(new.merged()))._guessed()
        health = self.health
        if settings.faults:
            health = health.after(new.merged(), self.recent, model, self.widening**2)
        records = health.of(new.node)
        if model.transform is not None:
            stated = stated * model.transform.squared_slope(values)
        noise = np.where(np.isnan(stated), model.noise_variance, stated)
        return replace(self, health=health)._fold(
            new, model.latent(values) - records["offset"], noise, records["fault"] == 0
        )

    def _fold(self, new: Recent, values: Floats, noise: Floats, sound: Bools) -> Self:
        model, mean, variance = self.model, self.belief.mean(), self.belief.variance()
        expected = variance[new.site] + noise + model.local_variance
        inflation = max(self.widening, 1) ** 2
        excess = outliers.excess(
            values - mean[new.site],
            inflation * expected,
            inflation * model.prior_variance()[new.site],
        )
        new = new._replace(wild=(excess > 1) & sound & self.settings.outliers)
        doubted = new.wild.copy()
        if doubted.any():
            doubted[doubted] = ~outliers.confirmed(new.where(new.wild), self.recent, model)
        # The further out a doubted reading is, the less it moves the map.
        noise = noise + expected * (np.minimum(excess, 1e30) ** 2 - 1) * doubted
        seen = Observations.merged(new.site[sound], values[sound], noise[sound])
        seen = seen._replace(variances=seen.variances + model.local_variance)
        scores = self._scores(seen, ~np.isin(seen.sites, new.site[doubted]))
        return replace(
            self,
            belief=self.belief.update(seen),
            recent=self.recent.joined(new.merged()),
            scores=np.r_[self.scores, scores[:: 1 + 4 * len(scores) // _SCORES_KEPT]][
                -_SCORES_KEPT:
            ],
            doubted=int(doubted.sum()),
        )

    def _scores(self, seen: Observations, trusted: Bools) -> Floats:
        belief = self.belief
        innovations, variance = seen.values - belief.mean()[seen.sites], belief.variance()
        if not self.model.layers:
            telling = trusted & (variance[seen.sites] >= _INFORMATIVE * variance.mean())
            scores: Floats = innovations / np.sqrt(variance[seen.sites] + seen.variances)
            return np.asarray(scores[telling])
        some = np.flatnonzero(trusted)[:: 1 + len(trusted) // _MOST_COMPARED]
        sites, noise = seen.sites[some], seen.variances[some]
        among = belief.covariance(sites, sites) + np.diag(noise)
        return surprises(self.model, sites, innovations[some], among, noise)

    def estimate(self) -> Estimate:
        model = self.model
        variance, factor = self.belief.variance(), self.widening**2
        # A calmer field than was thought does not make the sensors any better.
        variance = factor * variance + max(1 - factor, 0) * np.minimum(
            variance, model.noise_variance
        )
        latent: tuple[Floats, Floats] = self.belief.mean(), np.sqrt(variance)
        mean, std = latent
        if model.transform is not None:
            mean, std = model.transform.moments(*latent)
        floor = 0.0 if model.non_negative else -np.inf
        differs = model.non_negative or model.transform is not None
        return Estimate(
            model.grid,
            self.step,
            np.maximum(mean, floor),
            std,
            model.transform,
            latent if differs else None,
            floor,
        )

    def error_weights(self) -> Floats:
        """(sites,) what a unit of the belief's variance comes to in the published one."""
        if self.model.transform is None and self.widening >= 1:
            return np.full(self.model.grid.sites, self.widening**2)
        return np.asarray(self.estimate().std ** 2 / np.maximum(self.belief.variance(), 1e-300))

    def save(self) -> dict[str, Any]:
        recent = {f"recent_{name}": column for name, column in self.recent._asdict().items()}
        sensors = {"health_nodes": self.health.nodes, "health_records": self.health.records}
        return {**self.belief.save(), **recent, **sensors, "scores": self.scores}

    def restore(self, step: int, arrays: Mapping[str, Any]) -> Self:
        """This estimator must have the model and wind that the saved one had."""
        recent = Recent._make(arrays[f"recent_{name}"] for name in Recent._fields)
        state = replace(self, recent=recent)
        belief = (state._guessed() if self.model.provisional else state).belief.restore(
            step, arrays
        )
        health = Health(arrays["health_nodes"], arrays["health_records"])
        return replace(state, belief=belief, health=health, scores=arrays["scores"])
