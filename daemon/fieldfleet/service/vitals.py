"""Whether the daemon's threads are alive and getting on, for /healthz, /readyz and the watchdog."""

import time
from dataclasses import dataclass, field

from fieldfleet.service.brokers import Brokers
from fieldfleet.service.config import Config
from fieldfleet.service.intake import Intake
from fieldfleet.service.logs import log
from fieldfleet.service.pilot import Pilot
from fieldfleet.service.stepper import Stepper

_SLOW_INTAKE, _STALLED_INTAKE = 10.0, 120.0  # seconds over one commit
_LATE_STEPS, _LATE_SECONDS = 10, 30.0  # both, with no step, for the map to be out of date
_SILENT_SOURCE = 600.0
_LONGEST_MONTH = 1.02  # over the mean, for steps that follow the calendar


def _since(moment: float | None) -> float:
    return 0.0 if moment is None else time.monotonic() - moment


@dataclass(eq=False)
class Vitals:
    config: Config
    brokers: Brokers
    intake: Intake
    pilot: Pilot
    stepper: Stepper
    _began: float = field(default_factory=time.monotonic)
    _reported: set[str] = field(default_factory=set)

    def dead_threads(self) -> list[str]:
        alive = {
            "MQTT": self.brokers.alive,
            "intake": self.intake.thread.is_alive(),
            "pilot": self.pilot.thread.is_alive(),
        }
        return [f"the {name} thread has died" for name, up in alive.items() if not up]

    @property
    def _overdue(self) -> float:
        """Seconds since a step should have ended. In lockstep only one that has begun can be."""
        clock = self.config.clock
        if clock.mode == "lockstep":
            return _since(self.stepper.busy_since)
        return _since(self.stepper.finished_at) - _LONGEST_MONTH * clock.step

    def stalls(self) -> list[str]:
        """What only a restart would cure."""
        limit, found = self.config.clock.stall, []
        if _since(self.stepper.busy_since) > limit:
            found.append(f"a step has run for over {limit:g} s")
        elif self._overdue > limit and self.stepper.busy_since is None:
            found.append(f"a step is over {limit:g} s late")
        limit = min(limit, _STALLED_INTAKE)
        if _since(self.intake.busy_since) > limit and not self.intake.problem:
            found.append(f"the intake has stalled for over {limit:g} s")
        if _since(self.pilot.busy_since) > self.config.clock.stall:
            found.append("the robots' pilot has stalled")
        return found

    def unready(self) -> list[str]:
        found = [*self.brokers.problems(), self.intake.problem, self.stepper.problem]
        if not self.intake.problem and _since(self.intake.busy_since) > _SLOW_INTAKE:
            found.append(f"no message has been stored for over {_SLOW_INTAKE:g} s")
        clock = self.config.clock
        if clock.mode == "wall" and self._overdue > max(_LATE_STEPS * clock.step, _LATE_SECONDS):
            found.append("steps are overdue, so the map is out of date")
        return [each for each in found if each]

    def log_silences(self) -> None:
        """Once each. An ACL may grant a subscription, and then deliver nothing."""
        silent = [each for each in self.brokers.problems() if "delivered nothing" in each]
        if _since(self._began) > _SILENT_SOURCE and not self.brokers.problems():
            unheard = {
                e.subscription for e in self.config.source
            } - self.intake.sorter.sources_heard
            silent += [f"nothing has come on {each}; check it, and the ACL" for each in unheard]
        for problem in sorted(set(silent) - self._reported):
            log.warning(problem)
        self._reported.update(silent)
