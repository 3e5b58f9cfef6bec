"""The [planning] section of the config."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from fieldfleet.planning.planners import planner_name
from fieldfleet.planning.problem import Rounding
from fieldfleet.section import Positive, Section


class PlanningSettings(Section):
    planner: Annotated[str, AfterValidator(planner_name)] = "default"
    max_mse: Positive | None = None
    zeta: Annotated[float, Field(gt=1)] | None = None
    min_sensors: Annotated[int, Field(ge=0)] = 0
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
