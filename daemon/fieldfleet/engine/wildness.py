"""When a reading is wild, far from what other nodes foretell; and when unusual, for the field."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints, Records, sum_by
from fieldfleet.engine.comparison import WILD, Comparison, Evidence
from fieldfleet.engine.likeness import likeness_of
from fieldfleet.engine.precedent import Precedent
from fieldfleet.engine.recent import Recent
from fieldfleet.model.field import FieldModel

_STILL_WILD = 3.0  # standard deviations, for a node that was wild in its last step
_TREND_RATE = 0.2
_WILD_TREND, _LEAST_WILD_TREND = 4.2, 2.2  # of a trend's standard deviations, and of a reading's
_STILL_WILD_TREND = 0.7  # of that
_PART_OF_TREND = 1.0  # standard deviations
_UNUSUAL = 4.0  # standard deviations of the field
_IN_AN_EVENT = 3.0
_PEAK_OF_EVENT = 3.0  # times what the neighbours foretell
_MOST_WIDENING = 2.0  # beyond which an event has widened the error bars, and is still one


@dataclass(frozen=True, eq=False)
class Wildness:
    model: FieldModel
    widening: float

    def wild(
        self,
        new: Recent,
        seen: Comparison,
        precedent: Precedent,
        record: Records,
        before: Records,
        node: Ints,
    ) -> Bools:
        """Far out once, or somewhat out for long. It notes each node's trend."""
        surprise = seen.surprise / np.maximum(seen.unrest, precedent.patchiness)
        mean = sum_by(node, np.clip(surprise, -WILD, WILD)) / np.bincount(node)
        record["trend"] += _TREND_RATE * (mean - record["trend"])
        was_wild, trend = before["run"] > 0, record["trend"][node] * np.sign(surprise)
        far = seen.set_aside & (np.abs(surprise) > np.where(was_wild, _STILL_WILD, WILD))
        limit = self._trend_limit(new, before) * np.where(was_wild, _STILL_WILD_TREND, 1)
        lasting = (trend > limit) & (np.abs(surprise) > _PART_OF_TREND)
        dry, heaviest = precedent.showers
        shower = (new.value > dry) & (new.value <= heaviest)
        return np.asarray(((far & ~shower) | lasting) & ~self._part_of_an_event(new))

    def _trend_limit(self, new: Recent, before: Records) -> Floats:
        """Higher for a node that reads much the same part of the field in each step."""
        likeness = likeness_of(self.model)
        again = likeness.correlation(new.site, before["site"], new.step - before["step"])
        lasting = likeness.lasting_share[new.site] * (new.site == before["site"])
        carried = (1 - _TREND_RATE) * np.clip((again - lasting) / (1.001 - lasting), 0, 1)
        variance = _TREND_RATE / (2 - _TREND_RATE) * (1 + carried) / (1 - carried)
        return np.asarray(np.maximum(_WILD_TREND * np.sqrt(variance), _LEAST_WILD_TREND))

    def _part_of_an_event(self, new: Recent) -> Bools:
        """Where the neighbours show an event, its peak and places that it spares are natural."""
        level = self.model.mean_at(int(new.step[0]))[new.site]
        spread = self._event_widening * np.sqrt(self.model.prior_variance()[new.site])
        foretold = (new.expected - level) / spread
        read = np.sign(foretold) * (self.model.latent(new.value) - level) / spread
        return np.asarray(
            (np.abs(foretold) > _IN_AN_EVENT)
            & (read > -_IN_AN_EVENT)
            & (read < _PEAK_OF_EVENT * np.abs(foretold))
        )

    @property
    def _event_widening(self) -> float:
        return min(self.widening, _MOST_WIDENING)

    def unusual(self, evidence: Evidence, before: Records) -> Floats:
        """Beyond what the field ever does, or far from the rest of the fleet."""
        new, own = evidence.new, np.s_[-evidence.count :]
        anomaly, noise = evidence.anomaly[own], evidence.noise[own]
        way = np.zeros(evidence.count)
        for departure, variance in (
            (anomaly - np.median(evidence.anomaly), evidence.likeness.own_variance[new.site]),
            (anomaly, self.model.prior_variance()[new.site]),
        ):
            goes_on = before["unusual"] == np.sign(departure)
            limit = np.where(goes_on, _IN_AN_EVENT, _UNUSUAL * self._event_widening)
            far = np.abs(departure) > limit * np.sqrt(variance + noise)
            way = np.where(
                far & (np.sign(departure) * anomaly > np.abs(departure) / 2),
                np.sign(departure),
                way,
            )
        return way
