"""What HTTP may see of the running daemon. Each attribute is replaced whole, never changed."""

from collections.abc import Callable

from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimator import Estimator
from fieldfleet.service.config import Config
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.encode import Document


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

    def show(self, estimator: Estimator, outcome: Outcome, summary: Document) -> None:
        self.estimator, self.estimate = estimator, outcome.estimate
        self.outcome, self.summary = outcome, summary
