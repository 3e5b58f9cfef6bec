"""The settings that decide what a step computes."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.engine.bounds import UNBOUNDED, Bounds
from fieldfleet.estimation.sizing import BeliefSettings
from fieldfleet.model.readings import Readings, is_censored
from fieldfleet.model.settings import Spot
from fieldfleet.planning.settings import PlanningSettings, TravelSettings
from fieldfleet.section import (
    Duration,
    DurationOrZero,
    Length,
    NonNegative,
    Positive,
    Section,
    Share,
)

_DEFAULT_LATE_STEPS = 30


class ClockSettings(Section):
    step: Annotated[Duration, Field(ge=0.001)] = 1.0
    mode: Literal["wall", "lockstep"] = "wall"
    late: DurationOrZero | None = None
    stall: Duration = 900.0

    @property
    def late_steps(self) -> int:
        if self.late is None:
            return _DEFAULT_LATE_STEPS
        return math.ceil(self.late / self.step - 1e-9)


class FleetSettings(Section):
    forget_after: Duration = 3600.0
    patience: Annotated[int, Field(ge=1)] = 5
    home: Spot | None = None
    range: Length | None = None
    endurance: Duration | None = None
    reserve: Share = 0.1
    low_battery: Share = 0.2
    charged: Share = 0.9

    @model_validator(mode="after")
    def _charged_is_higher(self) -> Self:
        if self.charged <= max(self.reserve, self.low_battery):
            raise ValueError("charged must be above reserve and low_battery")
        return self


class WatchPoint(Spot):
    name: Annotated[str, Field(pattern=r"^[^/+#\p{C}]{1,128}$")]
    max_std: Positive | None = None
    quantity: str | None = None  # whose max_std that is; the first, if none is named


class SleepSettings(Section):
    method: Literal["filter", "kriging"] = "filter"
    patience: Duration | None = None


class SensorSettings(Section):
    outliers: bool = True
    faults: bool = True
    calibrate: bool = True
    scale: dict[str, float] = Field(default_factory=dict)
    refit_steps: Annotated[int, Field(ge=10)] = 2000

    def scaled(self, readings: Readings) -> Readings:
        if not self.scale:
            return readings
        factors = np.array([self.scale.get(node, 1.0) for node in readings.node])
        on_variance = np.where(is_censored(readings.variance), np.copysign(1, factors), factors**2)
        return readings._replace(
            value=readings.value * factors, variance=readings.variance * on_variance
        )

    @property
    def compares(self) -> bool:
        return self.outliers or self.faults or self.calibrate


class MapSettings(Section):
    name: str = ""
    units: str = ""
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be below max")
        return self


class ThresholdSettings(Section):
    limit: float
    ahead: Annotated[int, Field(ge=1, le=100)] = 5
    raise_above: Share = 0.8
    clear_below: Share = 0.5
    steps: Annotated[int, Field(ge=1)] = 2
    steer: NonNegative = 0.0

    @model_validator(mode="after")
    def _has_a_gap(self) -> Self:
        if self.clear_below >= self.raise_above:
            raise ValueError("clear_below must be under raise_above, or the alarm would flap")
        return self


class EngineSettings(Section):
    belief: BeliefSettings = BeliefSettings()
    map: MapSettings = MapSettings()
    clock: ClockSettings = ClockSettings()
    planning: PlanningSettings = PlanningSettings()
    travel: TravelSettings = TravelSettings()
    coverage: CoverageSettings = CoverageSettings()
    fleet: FleetSettings = FleetSettings()
    sensors: SensorSettings = SensorSettings()
    threshold: ThresholdSettings | None = None
    watch: tuple[WatchPoint, ...] = ()
    sleep: SleepSettings = SleepSettings()

    @property
    def bounds(self) -> Bounds:
        """Declared, for the map."""
        return UNBOUNDED

    def of(self, quantity: str) -> Self:
        """The settings as that quantity sees them."""
        return self

    def weight_of(self, quantity: str) -> float:
        return 1.0

    def may_link(self, quantity: str) -> bool:
        return True

    @field_validator("watch")
    @classmethod
    def _distinct_names(cls, points: tuple[WatchPoint, ...]) -> tuple[WatchPoint, ...]:
        if len({point.name for point in points}) < len(points):
            raise ValueError("two watch points have the same name; rename one")
        return points
