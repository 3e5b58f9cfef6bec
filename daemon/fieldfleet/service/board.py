"""What HTTP may see of the running daemon. Each attribute is replaced whole, never changed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.model.field import FieldModel
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.service.config import Config
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.encode import Document
from fieldfleet.wire.scene import scene_document

_HISTORY_BYTES = 256_000_000


class Moment(NamedTuple):
    """A step as it was published. A reading that came later is not in it."""

    estimate: Estimate
    summary: Document
    scene: Document
    truth: Floats | None
    real_rmse: float | None


class ColourScale(NamedTuple):
    """Set from the model and only ever widened, so that a colour keeps its meaning."""

    low: float
    high: float
    std: float

    @classmethod
    def of(cls, model: FieldModel) -> "ColourScale":
        std: Floats = np.sqrt(model.prior_variance()) * model.calibration
        ends: Floats = np.array([(model.mean - 2.2 * std).mean(), (model.mean + 2.2 * std).mean()])
        if model.transform is not None:
            ends, std = model.transform.back(ends), model.transform.moments(model.mean, std)[1]
        low = max(ends[0], 0) if model.non_negative else ends[0]
        return cls(float(low), float(ends[1]), float(std.max()))

    def holding(self, estimate: Estimate) -> "ColourScale":
        if estimate.is_blank:
            return ColourScale(0.0, 1.0, 1.0)
        low, high = np.quantile(estimate.mean, [0.05, 0.95]).tolist()
        std, room = float(np.quantile(estimate.std, 0.9)), (self.high - self.low) / 4
        return ColourScale(
            self.low if low >= self.low else max(low - room, estimate.floor),
            min(self.high if high <= self.high else high + room, estimate.ceiling),
            self.std if std <= 1.01 * self.std else 1.25 * std,
        )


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
        self.scale = ColourScale.of(estimator.model)
        self.truth: tuple[int, Floats] | None = None  # a step and its field, if a simulator says
        self.on_step: Callable[[], object] = lambda: None
        step_bytes = 32 * self.estimate.grid.sites * len(config.quantities)
        self._kept = max(2, min(config.http.history, _HISTORY_BYTES // step_bytes))
        self._furthest = estimator, estimator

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
        moment = Moment(
            estimate, summary, scene_document(outcome, self.config.clock.step), truth, real
        )
        earlier = [each for each in self.history if each.estimate.step < outcome.step]
        # Until a model has been learned there is nothing to hold the scale to.
        scale = ColourScale.of(estimator.model) if self.estimator.model.provisional else self.scale
        self.scale, self.history = scale.holding(estimate), (*earlier[1 - self._kept :], moment)
        self.estimator, self.estimate, self.outcome = estimator, estimate, outcome
        self._furthest = estimator, estimator
        self.on_step()

    def forecast(self, ahead: int) -> Estimate:
        """Goes on from the last forecast if it can, as a slider asks for one step after another."""
        now, reached = self._furthest
        start = reached if reached.step <= now.step + ahead else now
        reached = start.predict(now.step + ahead - start.step)
        if now is self.estimator:
            self._furthest = now, reached
        return reached.published()
