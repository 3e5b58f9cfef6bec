"""The [sim] section of the config."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fieldfleet.section import (
    Duration,
    DurationOrZero,
    Length,
    LengthOrZero,
    NonNegative,
    Positive,
    Section,
    Share,
    Speed,
)
from fieldfleet_sim.incidents import Incident

Count = Annotated[int, Field(ge=0, le=100_000)]


Happening = Literal[
    "guided", "manual", "hold", "lose_link", "regain_link", "lose_fix", "regain_fix", "slow_rates"
]


class Cue(Section):
    at: DurationOrZero
    do: Happening


class BoatSettings(Section):
    """Of the boat that `--mavlink` presents."""

    sensor: Annotated[str, Field(pattern="^[ -~]{1,10}$")] = "TEMP"
    every: Duration = 1.0
    lag: DurationOrZero = 0.0
    lost_acks: Share = 0.1
    script: tuple[Cue, ...] = (Cue(at=3, do="guided"),)


class QuantityTruth(Section):
    """A [sim.quantity.NAME]."""

    carried_by: tuple[str, ...] = ("*",)  # patterns of nodes' names
    noise_std: NonNegative | None = None
    correlation: Annotated[float, Field(ge=-1, le=1)] = 0.0  # with the first quantity


class SimSettings(Section):
    truth: Literal["model", "plume"] | Incident = "model"
    event_step: Annotated[int, Field(ge=1)] = 30
    event_size: float = 20.0
    event_width: Length | None = None
    event_rise: Annotated[int, Field(ge=1)] = 1
    robots: Count = 10
    buses: Count = 2
    buoys: Count = 2
    fixed: Count = 2
    speed: Speed | None = None
    obey_wanted: bool = True
    noise_std: NonNegative | None = None
    sample_every: Length | None = None
    range: Length | None = None
    charge_time: Duration = 600.0
    gps_std: NonNegative = 0.0
    loss: Share = 0.0
    delay_steps: Count = 0
    breakdowns: Count = 0
    breakdown_step: Annotated[int, Field(ge=1)] = 1
    breakdown: Literal["silent", "stuck"] = "silent"
    protocol: Literal["instant", "finishes", "switches", "reports", "counts"] = "instant"
    speed_factor: Positive = 1.0
    turning_radius: LengthOrZero = 0.0
    current: tuple[float, float] = (0.0, 0.0)
    latency: DurationOrZero = 0.0
    seed: Annotated[int, Field(ge=0)] = 0
    mavlink: BoatSettings = BoatSettings()
    quantity: dict[str, QuantityTruth] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _can_sail(self) -> Self:
        flawed = self.speed_factor != 1 or self.turning_radius or any(self.current) or self.latency
        if self.protocol == "instant":
            if flawed:
                raise ValueError(
                    "speed_factor, turning_radius, current and latency need robots that take "
                    'time to move; set protocol, such as "finishes"'
                )
        elif self.speed is None or self.speed * self.speed_factor <= math.hypot(*self.current):
            raise ValueError("robots that take time to move need a speed above the current's")
        return self
