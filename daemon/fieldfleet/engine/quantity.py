"""One quantity's part of the engine: its map, alarm, coverage and wishes for the fleet."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.monitor import CoverageMonitor
from fieldfleet.engine.duty import DutyRota, watch_sites
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Change, Instruction, ModelChange, Ruling
from fieldfleet.engine.settings import EngineSettings, WatchPoint
from fieldfleet.engine.threshold import Exceedance, ThresholdWatch
from fieldfleet.engine.tracker import Tracker
from fieldfleet.estimation.sizing import Sizing
from fieldfleet.estimation.tiled import Host
from fieldfleet.estimation.tiling import Tiling
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings, step_of

_REVISIONS_PAY_FROM = 1000  # sites

Saved = tuple[int, Mapping[str, Floats]]  # a step, and an estimator's arrays
Hosting = Callable[[Tiling, int], Host]


class Watched(NamedTuple):
    point: WatchPoint
    site: int


class Quantity:
    def __init__(
        self,
        name: str,
        model: FieldModel,
        settings: EngineSettings,
        first_step: int,
        snapshots: Floats | None,
        host: Hosting | None,
        anchor_bytes: int,
    ) -> None:
        """`settings` are this quantity's own."""
        self.name, self.model, self.settings = name, model, settings
        late = settings.clock.late_steps
        # A model that rests at its prior has no start, so even the first readings may be late.
        start = first_step - 1 - (late if model.rests_at_prior else 0)
        sizing = Sizing.of(model, settings.belief)
        prior = partial(sizing.prior, start=host)
        estimator = Estimator(
            prior(model, start),
            settings.sensors,
            start=prior,
            bounds=settings.bounds,
            for_an_alarm=settings.threshold is not None,
        )
        trace_bytes = anchor_bytes // 2 if model.grid.sites >= _REVISIONS_PAY_FROM else 0
        self.tracker = Tracker(estimator, late, anchor_bytes // sizing.belief_bytes, trace_bytes)
        self.coverage = CoverageMonitor(model, settings.coverage, snapshots)
        self.rota = DutyRota(model.grid, settings)
        sites = watch_sites(settings.watch, model.grid).tolist()
        self.watched = list(map(Watched, settings.watch, sites))
        named = {point.name: site for point, site in self.watched}
        self.threshold = ThresholdWatch(settings.threshold, named) if settings.threshold else None

    def changes_in(self, events: Sequence[object], is_first: bool) -> list[Change]:
        """A ruling that names no quantity is on every probe; such a model is the first one's."""

        def applies(change: Change) -> bool:
            if isinstance(change, Ruling):
                return change.quantity in (None, self.name)
            if isinstance(change, ModelChange):
                return change.quantity == self.name or (is_first and not change.quantity)
            return True

        return [each for each in events if isinstance(each, Change) and applies(each)]

    def resume(self, history: Sequence[Instruction], saved: Saved | None, is_first: bool) -> None:
        state, seconds = self.tracker.current, self.model.step_seconds
        start = state.step if saved is None else saved[0]
        changes = self.changes_in(history, is_first)
        for change in changes:
            if step_of(change.time, seconds) <= start:
                state = state.changed(change)
        self.tracker.restart(state if saved is None else state.restore(*saved))
        later = [each for each in changes if step_of(each.time, seconds) > start]
        self.tracker.advance(start, Readings.of([]), later)

    def remembered(self) -> dict[str, Any]:
        return {
            "alarms": self.threshold and self.threshold.remembered(),
            "coverage": self.coverage.remembered(),
            "duties": self.rota.remembered(),
        }

    def recall(self, remembered: Mapping[str, Any]) -> None:
        if self.threshold and remembered["alarms"]:
            self.threshold.recall(remembered["alarms"])
        self.coverage.recall(remembered["coverage"])
        self.rota.recall(remembered["duties"])

    def adopt(self, other: "Quantity", coverage: bool) -> None:
        """Its settings, once it has recalled what this one remembers."""
        if other.coverage.layout == self.coverage.layout:
            other.coverage.take_up(self.coverage.sightings())
        self.settings = other.settings
        self.tracker.republish(other.settings.bounds, other.settings.threshold is not None)
        self.rota, self.watched, self.threshold = other.rota, other.watched, other.threshold
        self.coverage = other.coverage if coverage else self.coverage

    def exceedance(self, state: Estimator, ahead: Estimator) -> Exceedance | None:
        if self.threshold is None:
            return None
        if state.informed:
            return self.threshold.check(state, ahead)
        self.threshold.wait()
        return None


def usual_variance(model: FieldModel) -> float:
    """Of the field before any reading, in the user's units."""
    std: Floats = np.sqrt(model.prior_variance()) * model.calibration
    if model.transform is not None:
        std = model.transform.moments(model.mean, std)[1]
    return max(float(np.mean(std**2)), 1e-300)
