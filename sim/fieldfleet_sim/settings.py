"""The [sim] section of the config."""

from typing import Annotated, Literal

from pydantic import Field

from fieldfleet.section import Duration, Length, NonNegative, Section, Share, Speed
from fieldfleet_sim.incidents import Incident

Count = Annotated[int, Field(ge=0, le=100_000)]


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
    seed: Annotated[int, Field(ge=0)] = 0
