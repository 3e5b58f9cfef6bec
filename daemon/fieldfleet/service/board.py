"""What HTTP may see of the running daemon. Each attribute is replaced whole, never changed."""

from collections.abc import Callable

from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.service.config import Config
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.encode import Document

_HISTORY_BYTES = 256_000_000


class Board:
    def __init__(
        self,
        config: Config,
        metrics: Metrics,
        estimator: Estimator,
        unready: Callable[[], list[str]],
        unhealthy: Callable[[], list[str]],
    ) -> None:
        self.config, self.metrics = config, metrics
        self.estimator, self.estimate = estimator, estimator.estimate()
        self.unready, self.unhealthy = unready, unhealthy
        self.outcome: Outcome | None = None
        self.summary: Document | None = None
        self.history: tuple[Estimate, ...] = ()
        self._kept = max(
            2, min(config.http.history, _HISTORY_BYTES // (32 * self.estimate.grid.sites))
        )
        self._furthest = estimator, estimator

    def show(self, estimator: Estimator, outcome: Outcome, summary: Document) -> None:
        earlier = [each for each in self.history if each.step < outcome.step]
        self.history = (*earlier[1 - self._kept :], outcome.estimate)
        self.estimator, self.estimate = estimator, outcome.estimate
        self.outcome, self.summary, self._furthest = outcome, summary, (estimator, estimator)

    def forecast(self, ahead: int) -> Estimate:
        """Goes on from the last forecast if it can, as a slider asks for one step after another."""
        now, reached = self._furthest
        start = reached if reached.step <= now.step + ahead else now
        reached = start.predict(now.step + ahead - start.step)
        if now is self.estimator:
            self._furthest = now, reached
        return reached.estimate()
