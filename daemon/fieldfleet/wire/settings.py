"""The [limits] section of the config."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from fieldfleet.section import DurationOrZero, Positive, Section
from fieldfleet.wire.messages import LARGEST


class LimitSettings(Section):
    payload_bytes: Annotated[int, Field(ge=64)] = 2_000_000
    batch: Annotated[int, Field(ge=1)] = 10_000
    nodes: Annotated[int, Field(ge=1)] = 100_000
    rate: Positive = 200_000
    allowed_nodes: frozenset[str] | None = None
    min_value: float = -LARGEST
    max_value: float = LARGEST
    zones: Annotated[int, Field(ge=0)] = 1000
    zone_corners: Annotated[int, Field(ge=4)] = 20_000
    clock_ahead: DurationOrZero = 60.0

    @property
    def declared(self) -> tuple[float, float]:
        """The least and greatest value, infinite where none was given."""
        return (
            self.min_value if self.min_value > -LARGEST else -math.inf,
            self.max_value if self.max_value < LARGEST else math.inf,
        )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_value >= self.max_value:
            raise ValueError("min_value must be below max_value")
        return self
