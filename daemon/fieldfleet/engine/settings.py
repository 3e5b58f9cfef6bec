"""The settings that decide what a step computes."""

import math
from typing import Annotated, Literal

from pydantic import Field

from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.planning.settings import PlanningSettings
from fieldfleet.section import Duration, DurationOrZero, Section

_DEFAULT_LATE_STEPS = 30


class ClockSettings(Section):
    step: Annotated[Duration, Field(ge=0.001)] = 1.0
    mode: Literal["wall", "lockstep"] = "wall"
    late: DurationOrZero | None = None

    @property
    def late_steps(self) -> int:
        if self.late is None:
            return _DEFAULT_LATE_STEPS
        return math.ceil(self.late / self.step - 1e-9)


class FleetSettings(Section):
    forget_after: Duration = 3600.0


class EngineSettings(Section):
    clock: ClockSettings = ClockSettings()
    planning: PlanningSettings = PlanningSettings()
    coverage: CoverageSettings = CoverageSettings()
    fleet: FleetSettings = FleetSettings()
