"""Real error beside claimed error."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate

_KEPT_STEPS = 100_000  # `fieldfleet sim` may run for weeks


@dataclass
class Score:
    """Pooled over every pixel of every step at which the truth is known."""

    steps: int = 0
    readings: int = 0
    by_step: list[float] = field(default_factory=list)  # RMSE, of the latest steps
    _pixels: int = 0
    _squared: float = 0.0
    _claimed: float = 0.0
    _prior: float = 0.0
    _held: int = 0

    def add(
        self,
        truth: Floats,
        estimate: Estimate,
        prior_mean: Floats,
        readings: int,
        interval: Sequence[Floats] = (),
    ) -> None:
        """`interval` is the 90% one, where the estimate does not know its own."""
        known = np.isfinite(truth)
        low, high = interval or estimate.interval()
        self.steps += 1
        self.readings += readings
        self._pixels += int(known.sum())
        squared = float(((truth - estimate.mean)[known] ** 2).sum())
        self._squared += squared
        self.by_step.append(float(np.sqrt(squared / max(known.sum(), 1))))
        del self.by_step[:-_KEPT_STEPS]
        self._claimed += float((estimate.std[known] ** 2).sum())
        self._prior += float(((truth - prior_mean)[known] ** 2).sum())
        self._held += int(((low <= truth) & (truth <= high)).sum())

    def _root_mean(self, total: float) -> float:
        return float(np.sqrt(total / self._pixels)) if self._pixels else float("nan")

    @property
    def rmse(self) -> float:
        return self._root_mean(self._squared)

    @property
    def claimed_rmse(self) -> float:
        return self._root_mean(self._claimed)

    @property
    def prior_rmse(self) -> float:
        return self._root_mean(self._prior)

    @property
    def coverage90(self) -> float:
        return self._held / self._pixels if self._pixels else float("nan")

    def report(self) -> dict[str, float]:
        names = ("steps", "readings", "rmse", "claimed_rmse", "prior_rmse", "coverage90")
        return {name: getattr(self, name) for name in names}


def pooled(scores: list[Score]) -> dict[str, float]:
    """The mean report over several seeds."""
    reports = [score.report() for score in scores]
    mean = {key: float(np.mean([each[key] for each in reports])) for key in reports[0]}
    counts = {key: round(mean[key]) for key in ("steps", "readings")}
    return {**mean, **counts, "rmse_spread": float(np.std([score.rmse for score in scores]))}
