"""The chance that the field is over a limit, and an alarm on it."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.latch import Latch
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.settings import ThresholdSettings


@dataclass(frozen=True, eq=False)
class Exceedance:
    limit: float
    ahead: int  # steps to the forecast
    now: Floats  # (sites,) chance
    forecast: Floats
    alarm: bool  # somewhere, now
    warning: bool  # somewhere, in the forecast
    watched: dict[str, bool]  # the alarm at each watch point


class ThresholdWatch:
    def __init__(self, settings: ThresholdSettings, watched: dict[str, int]) -> None:
        self._settings, self._watched = settings, watched
        self._latches: dict[tuple[str, str], Latch] = {}

    def check(self, estimate: Estimate, following: Estimator) -> Exceedance:
        settings = self._settings
        now = estimate.chance_above(settings.limit)
        forecast = following.predict(settings.ahead - 1).estimate().chance_above(settings.limit)
        return Exceedance(
            settings.limit,
            settings.ahead,
            now,
            forecast,
            self._latched(("area", "now"), float(now.max())),
            self._latched(("area", "forecast"), float(forecast.max())),
            {
                name: self._latched(("watch", name), float(now[site]))
                for name, site in self._watched.items()
            },
        )

    def _latched(self, key: tuple[str, str], chance: float) -> bool:
        settings = self._settings
        raised = chance >= settings.raise_above
        # It starts as things stand, or a restart would sound the all-clear for a few steps.
        latch = self._latches.setdefault(key, Latch(settings.steps, on=raised))
        return latch.see(raised, chance <= settings.clear_below)

    def attention(self, following: Estimator) -> Floats:
        """(sites,) a weight for the planner: one where the answer is plain, else more."""
        chance = following.estimate().chance_above(self._settings.limit)
        return np.asarray(1 + self._settings.steer * 4 * chance * (1 - chance))
