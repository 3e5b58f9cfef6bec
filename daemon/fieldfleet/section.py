"""What every section of the config shares: strict keys, units, and paths relative to the file."""

import math
import re
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

# The means of the Gregorian calendar. A step of a whole number of these follows the calendar.
MONTH = 2_629_746.0
YEAR = 12 * MONTH

SECONDS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("w", "week", "weeks"), 604800.0),
    **dict.fromkeys(("month", "months"), MONTH),
    **dict.fromkeys(("year", "years"), YEAR),
}
METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1e3),
    "cm": 1e-2,
    "ft": 0.3048,
    "mi": 1609.344,
    "nmi": 1852.0,
}
METRES_PER_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "kn": 1852 / 3600, "mph": 0.44704}

_AMOUNT = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z/]+)\s*"


def _reader(units: Mapping[str, float], example: str) -> Callable[[object], float]:
    def read(given: object) -> float:
        if isinstance(given, int | float) and not isinstance(given, bool):
            return float(given)
        text = str(given).strip().lower()
        try:
            return float(text)
        except ValueError:
            parts = re.findall(_AMOUNT, text) if len(text) < 64 else []
        if parts and not re.sub(_AMOUNT, "", text) and all(unit in units for _, unit in parts):
            return sum(float(amount) * units[unit] for amount, unit in parts)
        raise ValueError(f"cannot read {given!r}; write it like {example}")

    return read


read_duration = _reader(SECONDS, '"500ms", "30s", "10m", "1h30m", "7d" or "1month"')
read_length = _reader(METRES, '250 (metres), "250m" or "1.5km"')
read_speed = _reader(METRES_PER_SECOND, '2 (m/s), "7km/h" or "4kn"')


def whole_months(seconds: float) -> int:
    """How many calendar months a step of this length stands for; 0 if it is a fixed length."""
    if seconds % MONTH == 0:
        return int(seconds // MONTH)
    return 0


def spell_duration(seconds: float) -> str:
    """The duration as a config would have it, to three figures. Whole months are exact."""
    if math.isinf(seconds):
        return "inf"
    if months := whole_months(seconds):
        count, unit = (months, "month") if months % 12 else (months // 12, "year")
        return f"1{unit}" if count == 1 else f"{count}{unit}s"
    for unit in ("d", "h", "m"):
        if seconds >= 2 * SECONDS[unit] or seconds == SECONDS[unit]:
            return f"{seconds / SECONDS[unit]:.3g}{unit}"
    return f"{seconds:.3g}s"


def beside_config(path: Path, info: ValidationInfo) -> Path:
    directory: Path = (info.context or {}).get("directory", Path())
    return directory / path.expanduser()


Duration = Annotated[float, BeforeValidator(read_duration), Field(gt=0)]
DurationOrZero = Annotated[float, BeforeValidator(read_duration), Field(ge=0)]
DurationOrForever = Annotated[
    float, Field(gt=0, allow_inf_nan=True), BeforeValidator(read_duration)
]
Length = Annotated[float, BeforeValidator(read_length), Field(gt=0)]
LengthOrZero = Annotated[float, BeforeValidator(read_length), Field(ge=0)]
Speed = Annotated[float, BeforeValidator(read_speed), Field(gt=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
ConfigPath = Annotated[Path, AfterValidator(beside_config)]


def suggest(word: str, known: list[str]) -> str:
    """The cure for a misspelt name."""
    close = get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


class Section(BaseModel):
    """A table of the config. A key that it does not know is an error."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = list(cls.model_fields)
            for key in given:
                if key not in known:
                    raise ValueError(f"unknown key '{key}'; {suggest(str(key), known)}")
        return given
