"""What HTTP may see of the running daemon. Each attribute is replaced whole, never changed."""

from collections.abc import Callable
from dataclasses import dataclass

from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.estimator import Estimate, Estimator
from fieldfleet.service.config import Config
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.encode import Document


@dataclass(eq=False)
class Board:
    config: Config
    metrics: Metrics
    estimator: Estimator
    estimate: Estimate
    unready: Callable[[], list[str]]
    unhealthy: Callable[[], list[str]]
    outcome: Outcome | None = None
    summary: Document | None = None
