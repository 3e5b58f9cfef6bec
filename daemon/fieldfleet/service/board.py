"""What HTTP may see of the running daemon. Each attribute is replaced whole, never changed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.analysis import Coverage
from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.estimation.lasting import lasting_pattern
from fieldfleet.model.field import FieldModel
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.service.config import Config
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.colours import rounded_out, span_of
from fieldfleet.wire.encode import Document
from fieldfleet.wire.scene import scene_document

_HISTORY_BYTES = 256_000_000
_WIDEST = 2.0  # times the span of the latest map
_SCALED_STEPS = 40  # the latest, whose maps the colours must suit


class ColourScale(NamedTuple):
    """It spans the maps of recent steps, in round numbers, so that a colour keeps its meaning."""

    low: float
    high: float
    std: float

    @classmethod
    def of(cls, model: FieldModel) -> "ColourScale":
        """Before any reading."""
        std: Floats = np.sqrt(model.prior_variance()) * model.calibration
        ends: Floats = np.array([(model.mean - 2.2 * std).mean(), (model.mean + 2.2 * std).mean()])
        if model.transform is not None:
            ends, std = model.transform.back(ends), model.transform.moments(model.mean, std)[1]
        low = max(ends[0], 0) if model.non_negative else ends[0]
        return cls.spanning([cls(float(low), float(ends[1]), float(std.max()))])

    @classmethod
    def spanning(cls, scales: Sequence["ColourScale"]) -> "ColourScale":
        lows, highs, stds = zip(*scales, strict=True)
        return cls(*rounded_out(min(lows), max(highs)), rounded_out(0, max(stds))[1])

    def holding(self, estimate: Estimate) -> "ColourScale":
        own = _scale_of(estimate)
        return self if own is None else self.spanning([self, own])


def _scale_of(estimate: Estimate) -> ColourScale | None:
    """None for a map that has no pattern yet."""
    if estimate.is_blank or not np.ptp(estimate.mean):
        return None
    return ColourScale(*span_of(estimate.mean), span_of(estimate.std)[1])


def _suiting(scales: list[ColourScale]) -> ColourScale:
    """The latest, and as many before it as leave it a fair share of the colours."""
    latest = widest = ColourScale.spanning(scales[-1:])
    for earlier in reversed(scales):
        wider = ColourScale.spanning([widest, earlier])
        if wider.high - wider.low > _WIDEST * (latest.high - latest.low):
            break
        widest = wider
    return widest


class Moment(NamedTuple):
    """A step as it was published. A reading that came later is not in it."""

    estimate: Estimate
    summary: Document
    scene: Document
    truth: Floats | None
    real_rmse: float | None
    coverage: Coverage | None = None
    scale: ColourScale | None = None


class Board:
    def __init__(
        self,
        config: Config,
        metrics: Metrics,
        estimator: Estimator,
        unready: Callable[[], list[str]],
        unhealthy: Callable[[], list[str]],
        quantity: str = UNNAMED,
    ) -> None:
        self.config, self.metrics, self.quantity = config, metrics, quantity
        self.boards = {quantity: self}  # of every quantity, on the first one's
        self.estimator, self.estimate = estimator, estimator.published()
        self.unready, self.unhealthy = unready, unhealthy
        self.outcome: Outcome | None = None
        self.history: tuple[Moment, ...] = ()
        own = _scale_of(self.estimate)
        self.scale = ColourScale.spanning([own]) if own else ColourScale.of(estimator.model)
        self.truth: tuple[int, Floats] | None = None  # a step and its field, if a simulator says
        self.on_step: Callable[[], object] = lambda: None
        step_bytes = 40 * self.estimate.grid.sites * len(config.quantities)
        self._kept = max(2, min(config.http.history, _HISTORY_BYTES // step_bytes))
        self._furthest = estimator, estimator
        self._lasting: tuple[Estimator, Floats] | None = None

    @property
    def own(self) -> Config:
        """The config as its quantity sees it."""
        return self.config.of(self.quantity)

    def show(self, estimator: Estimator, outcome: Outcome, summary: Document) -> None:
        estimate, told = outcome.published, self.truth
        truth = told[1] if told and told[0] == outcome.step else None
        real = None
        if truth is not None and outcome.informed:
            real = float(np.sqrt(np.nanmean((truth - estimate.mean) ** 2)))
        scene, coverage = scene_document(outcome, self.config.clock.step), outcome.coverage.coverage
        moment = Moment(estimate, summary, scene, truth, real, coverage, _scale_of(estimate))
        earlier = [each for each in self.history if each.estimate.step < outcome.step]
        self.history = (*earlier[1 - self._kept :], moment)
        seen = [each.scale for each in self.history[-_SCALED_STEPS:] if each.scale is not None]
        self.scale = _suiting(seen) if seen else ColourScale.of(estimator.model)
        self.estimator, self.estimate, self.outcome = estimator, estimate, outcome
        self._furthest = estimator, estimator
        self.on_step()

    def moment_of(self, estimate: Estimate) -> Moment | None:
        return next((each for each in self.history if each.estimate is estimate), None)

    def lasting(self) -> Floats:
        """The latest step's lasting pattern."""
        known, estimator = self._lasting, self.estimator
        if known is None or known[0] is not estimator:
            known = self._lasting = estimator, lasting_pattern(estimator.belief)
        return known[1]

    def forecast(self, ahead: int) -> Estimate:
        """Goes on from the last forecast if it can, as a slider asks for one step after another."""
        now, reached = self._furthest
        start = reached if reached.step <= now.step + ahead else now
        reached = start.predict(now.step + ahead - start.step)
        if now is self.estimator:
            self._furthest = now, reached
        return reached.published()
