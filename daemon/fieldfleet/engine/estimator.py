"""Everything that the readings so far determine, as one value."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine import admission, doubt
from fieldfleet.engine.admission import DECLARED, IMPOSSIBLE, SPIKE, SUSPECT
from fieldfleet.engine.bounds import UNBOUNDED, Bounds
from fieldfleet.engine.companions import Companions
from fieldfleet.engine.comparison import reread
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.events import Change, Ruling, WindChange
from fieldfleet.engine.field_events import FieldEvent, dated, events_in
from fieldfleet.engine.health import Health
from fieldfleet.engine.links import Hint, Link
from fieldfleet.engine.publishing import Caution, caution_of, estimate_of
from fieldfleet.engine.recent import Recent
from fieldfleet.engine.scrutiny import Scrutiny, Verdict
from fieldfleet.engine.settings import SensorSettings
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.learning.surprises import surprises
from fieldfleet.learning.validation import Z90
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings

TRUSTING = SensorSettings(outliers=False, faults=False, calibrate=False)

_RUNAWAY = 1e60
_SCORES_KEPT, _SCORES_NEEDED = 400, 40
# A node that has just read its own pixel tests the noise, and says nothing of the map's error bars.
_INFORMATIVE = 0.2  # of the map's mean variance
_MOST_COMPARED = 600  # readings of one step
_CARRIED_OVER = 500  # readings, into a new model
_CREDULOUS = "credulous_"  # before the names of its saved arrays
_MEDIAN_SCORE = 0.6745  # of a standard Gaussian's size
_ALIKE = 0.02  # standard deviations
_NOTHING = Observations.none()


class Guide(NamedTuple):
    """Another quantity at the same step, which sharpens what is published of this one."""

    link: Link
    state: "Estimator"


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
    bounds: Bounds = UNBOUNDED
    for_an_alarm: bool = False
    # For the alarm: the belief that took doubted readings at face value, while that differs.
    credulous: Belief | None = None
    rulings: Mapping[str, bool] = field(default_factory=dict)  # true if declared good
    left_out: Mapping[tuple[str, str], int] = field(default_factory=dict)  # by node and reason
    companions: Companions = field(default_factory=Companions.none)
    guide: Guide | None = None
    folded: Observations = _NOTHING  # into the belief, in this step

    @property
    def step(self) -> int:
        return self.belief.step

    @property
    def model(self) -> FieldModel:
        return self.belief.model

    @property
    def informed(self) -> bool:
        """False until the first reading, if no model was given."""
        return not self.model.provisional or bool((~self.recent.held).any())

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
    def _yardstick(self) -> float:
        """The widening that the checks go by. A few bad nodes cannot move a median."""
        if len(self.scores) < _SCORES_NEEDED:
            return max(self.model.calibration, 1.0)
        return max(float(np.median(np.abs(self.scores))) / _MEDIAN_SCORE, 1.0)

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
            credulous = self.credulous and self.credulous.predict(steps, self.wind)
        guide = self.guide and Guide(self.guide.link, self.guide.state.predict(steps))
        return replace(
            self,
            belief=belief,
            credulous=credulous,
            doubted=0,
            left_out={},
            guide=guide,
            folded=_NOTHING,
        )

    def changed(self, change: Change) -> Self:
        if isinstance(change, WindChange):
            return replace(self, wind=change.wind)
        if isinstance(change, Ruling):
            return self._ruled(change)
        return self._reread_by(change.model)._under(change.model)

    def _ruled(self, ruling: Ruling) -> Self:
        rulings = {node: good for node, good in self.rulings.items() if node != ruling.node}
        if ruling.good is not None:
            rulings[ruling.node] = ruling.good
        own = self.recent.node == ruling.node
        recent = self.recent.where(~own) if ruling.good is False else self.recent
        state = replace(
            self, rulings=rulings, recent=recent, health=self.health.without(ruling.node)
        )
        return state._newly_credulous() if ruling.good is False else state

    def _newly_credulous(self) -> Self:
        """From the held readings that remain, after others were convicted or the model changed."""
        held = doubt.unconfirmed(self.recent, self.step, self.model)
        if not (self.for_an_alarm and len(held.site)):
            return replace(self, credulous=None)
        return replace(self, credulous=self.belief.update(doubt.released(held, self.belief)))

    def _with_credulous(self, before: Self, plausible: Recent) -> Self:
        """After a step. `plausible` are its readings, with those in doubt."""
        if self.model.provisional or self.health.faulty() - before.health.faulty():
            return self._newly_credulous()
        if not (self.for_an_alarm and (self.doubted or before.credulous)):
            return self
        credulous = (before.credulous or before.belief).update(self._observed(plausible))
        apart = (credulous.mean() - self.belief.mean()) ** 2
        alike = not self.recent.held.any() and (apart <= _ALIKE**2 * self.belief.variance()).all()
        return replace(self, credulous=None if alike else credulous)

    def _observed(self, new: Recent) -> Observations:
        model = self.model
        values = model.latent(new.value) - self.health.of(new.node)["offset"]
        seen = Observations.merged(new.site, values, model.noise_of(new.value, new.variance))
        return seen._replace(variances=seen.variances + model.local_variance)

    def _reread_by(self, model: FieldModel) -> Self:
        """With the earlier comparisons on a new model's scale."""
        same_scale = model.transform == self.model.transform
        health = self.health if same_scale else self.health.on_another_scale()
        return replace(self, recent=reread(self.recent, self.model, model), health=health)

    def _under(self, model: FieldModel) -> Self:
        """Starts a new model from the latest readings."""
        recent, health = self.recent._replace(misfit=np.zeros(len(self.recent.site))), self.health
        sound = (health.of(recent.node)["fault"] == 0) & ~recent.held
        kept = recent.where(sound).where(np.s_[-_CARRIED_OVER:])
        if model.knows_main_layer:
            kept = kept.where(kept.step > model.last_known_step)
        prior = self.belief.reset(model) if self.start is None else self.start(model, self.step)
        belief = prior.update(kept.as_of(self.step, model))
        state = replace(self, belief=belief, recent=recent, scores=np.zeros(0))
        return state._newly_credulous()

    def _guessed(self) -> Self:
        return self._under(admission.guess_from(self.recent, self.model))

    def absorb(self, readings: Readings) -> Self:
        """After readings that were all taken in this step."""
        new, times = admission.as_rows(readings, self.belief, self.settings, self.health)
        if not len(new.site):
            return self
        model = self.model
        if model.provisional:
            model = admission.guess_to_check(new, self.recent, model)
        widening = self._yardstick if self.settings.outliers else None
        refused = admission.refusals(new, times, model, widening, self.rulings)
        taken, reasons = new.where(refused == ""), refused.astype(object)
        state = self
        if len(taken.site):
            verdict = self._scrutinised(taken.merged(), model)
            accepted = verdict.accepted[taken.groups()]
            state = self._fold(taken.where(accepted), verdict)
            reasons[np.flatnonzero(refused == "")[~accepted]] = [
                fault or SUSPECT for fault in verdict.health.faults_of(taken.node[~accepted])
            ]
        out = reasons != ""
        left_out = Counter(zip(new.node[out].tolist(), reasons[out].tolist(), strict=True))
        doubted = int(np.isin(reasons[out].astype(str), (SUSPECT, IMPOSSIBLE, SPIKE)).sum())
        plausible = new.where(np.isin(reasons.astype(str), ("", SUSPECT, SPIKE)))
        return replace(state, left_out=left_out, doubted=doubted)._with_credulous(self, plausible)

    def beside(self, others: Mapping[str, Readings]) -> Self:
        """After `absorb`: notes what other quantities read in this step, to learn links from."""
        recent, model = self.recent, self.model
        rows = recent.where((recent.step == self.step) & ~recent.held & (recent.censored == 0))
        compared = rows.surprise != 0
        foretold = model.plain(
            np.where(compared, rows.expected, model.mean_of(rows.step, rows.site))
        )
        companions = self.companions.with_step(rows, foretold, others, model.grid)
        return replace(self, companions=companions)

    def _scrutinised(self, new: Recent, model: FieldModel) -> Verdict:
        if not self.settings.compares:
            recent = self.recent.followed_by(new).trimmed()
            return Verdict(self.health, recent, np.ones(len(new.site), bool), Recent.none())
        belief = None if model.provisional else self.belief
        scrutiny = Scrutiny(
            model, belief, self.settings, self._yardstick, admission.declared(self.rulings, True)
        )
        verdict = scrutiny.of(new, self.recent, self.health)
        return verdict._replace(recent=dated(verdict.recent, self.recent, self.step, model))

    def _fold(self, new: Recent, verdict: Verdict) -> Self:
        model, state = self.model, replace(self, health=verdict.health, recent=verdict.recent)
        if model.provisional:
            return state._guessed()
        seen = state._observed(new)
        scores = self._scores(seen)
        scores = np.r_[self.scores, scores[:: 1 + 4 * len(scores) // _SCORES_KEPT]]
        both = zip(seen, doubt.released(verdict.released, self.belief), strict=True)
        folded = Observations.merged(*map(np.concatenate, both))
        belief = self.belief.update(folded)
        recent = doubt.with_misfits(verdict.recent, seen, belief)
        return replace(
            state, belief=belief, recent=recent, scores=scores[-_SCORES_KEPT:], folded=folded
        )

    def _scores(self, seen: Observations) -> Floats:
        belief = self.belief
        if not len(seen.sites):
            return np.zeros(0)
        innovations, variance = seen.values - belief.mean()[seen.sites], belief.variance()
        if not self.model.layers:
            telling = variance[seen.sites] >= _INFORMATIVE * variance.mean()
            scores: Floats = innovations / np.sqrt(variance[seen.sites] + seen.variances)
            return np.asarray(scores[telling])
        some = np.s_[:: 1 + len(seen.sites) // _MOST_COMPARED]
        sites, noise = seen.sites[some], seen.variances[some]
        among = belief.covariance(sites, sites) + np.diag(noise)
        return surprises(self.model, sites, innovations[some], among, noise)

    def estimate(self) -> Estimate:
        return self._estimate(with_held=True)

    def caution(self) -> Caution:
        locally = self.settings.calibrate
        return caution_of(self.belief, self.widening, self.recent, locally, self.bounds)

    def published(self) -> Estimate:
        return self.estimate() if self.informed else self.estimate().blank()

    def _estimate(self, with_held: bool) -> Estimate:
        recent = self.recent if with_held else self.recent.where(~self.recent.held)
        locally = self.settings.calibrate
        return estimate_of(self.belief, self.widening, recent, locally, self.bounds, self._hint())

    def _hint(self) -> Hint | None:
        if self.guide is None:
            return None
        link, guide = self.guide
        unread = link.unread(guide.belief, self.belief, self.widening)
        return link.hint(guide.estimate(), unread)

    def at_face_value(self) -> Estimate:
        """The map if every held reading is true, with no error bar wider than the model's own."""
        believed = self.recent.where(~self.recent.held)
        widening = min(self.widening, self.model.calibration)
        return estimate_of(self.credulous or self.belief, widening, believed, False, self.bounds)

    def events(self) -> list[FieldEvent]:
        return events_in(self.recent, self.step, self.model)

    def concerns(self) -> dict[str, tuple[str, float]]:
        """The fault and the offset, of the nodes that have either."""
        return self.health.concerns() | dict.fromkeys(
            admission.declared(self.rulings, False), (DECLARED, 0.0)
        )

    def error_weights(self) -> Floats:
        """(sites,) what a unit of the belief's variance comes to in the published one.

        Held readings are left aside, as robots are sent to those by name.
        """
        published, variance = self._estimate(with_held=False).std ** 2, self.belief.variance()
        return np.where(variance > 1e-300, published / np.maximum(variance, 1e-300), 1.0)

    def save(self) -> dict[str, Any]:
        sensors = {"health_nodes": self.health.nodes, "health_records": self.health.records}
        credulous = {} if self.credulous is None else self.credulous.save()
        credulous = {_CREDULOUS + name: array for name, array in credulous.items()}
        return {
            **self.belief.save(),
            **credulous,
            **self.recent.saved(),
            **self.companions.saved(),
            **sensors,
            "scores": self.scores,
        }

    def restore(self, step: int, arrays: Mapping[str, Any]) -> Self:
        """This estimator must have the model, wind and rulings that the saved one had."""
        state = replace(self, recent=Recent.restored(arrays, self.model.grid))
        belief = (state._guessed() if self.model.provisional else state).belief.restore(
            step, arrays
        )
        health = Health.restored(arrays["health_nodes"], arrays["health_records"])
        state = replace(state, belief=belief, health=health, scores=arrays["scores"])
        state = replace(state, companions=Companions.restored(arrays))
        own = {n.removeprefix(_CREDULOUS): a for n, a in arrays.items() if n.startswith(_CREDULOUS)}
        if own and self.for_an_alarm:
            return replace(state, credulous=belief.restore(step, own))
        return state._newly_credulous()
