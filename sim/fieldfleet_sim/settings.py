"""The [sim] section of the config."""

from typing import Annotated, Literal

from pydantic import Field

from fieldfleet.section import NonNegative, Section, Speed

Count = Annotated[int, Field(ge=0, le=100_000)]


class SimSettings(Section):
    truth: Literal["model", "plume"] = "model"
    robots: Count = 10
    buses: Count = 2
    buoys: Count = 2
    fixed: Count = 2
    speed: Speed | None = None
    obey_wanted: bool = True
    noise_std: NonNegative | None = None
    seed: Annotated[int, Field(ge=0)] = 0
