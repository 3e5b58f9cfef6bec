"""The chance that the field is over a limit, and an alarm on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.latch import Latch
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
    unconfirmed: bool  # only readings in doubt keep the alarm on
    likeliest: int  # a site


class ThresholdWatch:
    def __init__(self, settings: ThresholdSettings, watched: dict[str, int]) -> None:
        self._settings, self._watched = settings, watched
        self._latches: dict[tuple[str, str], Latch] = {}
        self._confirmed = False  # by believed readings
        self._waited = False  # for a first reading

    def wait(self) -> None:
        """For a step with no estimate. No alarm can be on, so the first must earn its `steps`."""
        self._waited = True

    def remembered(self) -> dict[str, Any]:
        latches = [[*key, *latch.remembered()] for key, latch in self._latches.items()]
        flags = {"confirmed": self._confirmed, "waited": self._waited}
        return {"limit": self._settings.limit, "latches": latches, **flags}

    def recall(self, remembered: Mapping[str, Any]) -> None:
        """An alarm on another limit says nothing of this one."""
        if remembered["limit"] != self._settings.limit:
            return
        self._confirmed, self._waited = remembered["confirmed"], remembered["waited"]
        self._latches = {
            (scope, name): Latch(self._settings.steps, on, against)
            for scope, name, on, against in remembered["latches"]
            if scope == "area" or name in self._watched
        }

    def check(self, state: Estimator, following: Estimator) -> Exceedance:
        settings, later = self._settings, following.predict(self._settings.ahead - 1)
        now = state.estimate().chance_above(settings.limit)
        forecast = later.estimate().chance_above(settings.limit)
        # Doubt alone must not keep an alarm off, so the alarms go by the higher chance.
        face_now = np.maximum(now, state.at_face_value().chance_above(settings.limit))
        face_later = np.maximum(forecast, later.at_face_value().chance_above(settings.limit))
        alarm = self._latched(("area", "now"), float(face_now.max()))
        borne_out = now.max() > settings.clear_below
        in_doubt = state.credulous is not None and face_now.max() > settings.clear_below
        self._confirmed = bool(borne_out or (alarm and self._confirmed and not in_doubt))
        return Exceedance(
            settings.limit,
            settings.ahead,
            now,
            forecast,
            alarm,
            self._latched(("area", "forecast"), float(face_later.max())),
            {
                name: self._latched(("watch", name), float(face_now[site]))
                for name, site in self._watched.items()
            },
            alarm and not self._confirmed,
            int(face_now.argmax()),
        )

    def _latched(self, key: tuple[str, str], chance: float) -> bool:
        settings = self._settings
        raised = chance >= settings.raise_above
        # With nothing to recall it starts as things stand, and sounds no false all-clear.
        latch = self._latches.setdefault(key, Latch(settings.steps, on=raised and not self._waited))
        return latch.see(raised, chance <= settings.clear_below)

    def attention(self, following: Estimator) -> Floats:
        """(sites,) a weight for the planner: one where the answer is plain, else more."""
        chance = following.estimate().chance_above(self._settings.limit)
        return np.asarray(1 + self._settings.steer * 4 * chance * (1 - chance))
