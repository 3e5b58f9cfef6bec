"""The [quantity.NAME] sections of the config."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from fieldfleet.engine.settings import MapSettings, SensorSettings, ThresholdSettings
from fieldfleet.model.quantities import MOST_QUANTITIES, require_name
from fieldfleet.model.settings import FieldSettings
from fieldfleet.section import NonNegative, Section
from fieldfleet.wire.messages import LARGEST

RELOADABLE = ("threshold", "map", "limits", "weight", "link", "column")


class ValueLimits(Section):
    min_value: float = -LARGEST
    max_value: float = LARGEST

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_value >= self.max_value:
            raise ValueError("min_value must be below max_value")
        return self


class QuantitySettings(Section):
    field: FieldSettings | None = None
    threshold: ThresholdSettings | None = None
    map: MapSettings = MapSettings()
    limits: ValueLimits = ValueLimits()
    sensors: SensorSettings = SensorSettings()
    weight: NonNegative = 1.0
    link: bool = True
    column: str | None = None


def _distinct(quantities: dict[str, QuantitySettings]) -> dict[str, QuantitySettings]:
    for name in quantities:
        require_name(name)
    if len({name.lower() for name in quantities}) < len(quantities):
        raise ValueError("two names differ only in their capitals; rename one")
    return quantities


Quantities = Annotated[
    dict[str, QuantitySettings], Field(max_length=MOST_QUANTITIES), AfterValidator(_distinct)
]


def stated(section: Section) -> dict[str, Any]:
    return {key: getattr(section, key) for key in section.model_fields_set}
