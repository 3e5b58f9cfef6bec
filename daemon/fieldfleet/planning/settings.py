"""The [planning] and [travel] sections of the config."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from fieldfleet.model.settings import Numbers, Spot
from fieldfleet.planning.planners import PLANNERS, planner_name
from fieldfleet.planning.problem import Rounding
from fieldfleet.section import ConfigPath, Length, LengthOrZero, NonNegative, Positive, Section

PATTERNS = ("lawnmower", "random_walk")  # ways of moving, which a single placement cannot use


class Zone(Spot):
    """A polygon, or a circle round a place."""

    importance: NonNegative
    polygon: ConfigPath | None = None
    radius: Length = 1.0


class PlanningSettings(Section):
    planner: Annotated[
        str, AfterValidator(lambda name: planner_name(name, [*PLANNERS, *PATTERNS]))
    ] = "default"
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
    check_suspects: bool = True
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if self.max_mse is not None and self.zeta is not None:
            raise ValueError("max_mse and zeta both set the threshold; remove one")
        return self

    def without_threshold(self) -> Self:
        return self.model_copy(update={"max_mse": None, "zeta": None})


def _listed(given: object) -> object:
    return [given] if isinstance(given, str | Path) else given


class TravelSettings(Section):
    area: Annotated[
        Literal["field", "anywhere"] | ConfigPath, Field(union_mode="left_to_right")
    ] = "field"
    no_go: Annotated[tuple[ConfigPath, ...], BeforeValidator(_listed)] = ()
    horizon: Annotated[int, Field(ge=1, le=12)] = 5
    price: NonNegative = 0.0
    clearance: LengthOrZero | None = None
    separation: LengthOrZero = 0.0
    arrival: Length | None = None
    sample_every: Length | None = None
