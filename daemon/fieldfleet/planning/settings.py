"""The [planning] section of the config."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fieldfleet.model.settings import Numbers, Spot
from fieldfleet.planning.planners import planner_name
from fieldfleet.planning.problem import Rounding
from fieldfleet.section import ConfigPath, Length, NonNegative, Positive, Section


class Zone(Spot):
    """A polygon, or a circle round a place."""

    importance: NonNegative
    polygon: ConfigPath | None = None
    radius: Length = 1.0


class PlanningSettings(Section):
    planner: Annotated[str, AfterValidator(planner_name)] = "default"
    objective: Literal["error", "g"] = "error"
    max_mse: Positive | None = None
    zeta: Annotated[float, Field(gt=1)] | None = None
    min_sensors: Annotated[int, Field(ge=0)] = 0
    price: NonNegative = 1.0
    importance: Numbers = Field(default=1.0, validate_default=True)
    zones: tuple[Zone, ...] = ()
    forbidden: ConfigPath | tuple[int, ...] = ()
    shortlist: Annotated[int, Field(ge=16, le=5000)] = 400
    effort: Annotated[float, Field(ge=0.1, le=1000)] = 1.0
    rounding: Rounding = "randomised"
    polish: bool = True
    reweightings: Annotated[int, Field(ge=0, le=20)] = 3
    deadline: Annotated[float, Field(gt=0, le=1)] = 0.5
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if self.max_mse is not None and self.zeta is not None:
            raise ValueError("max_mse and zeta both set the threshold; remove one")
        return self
