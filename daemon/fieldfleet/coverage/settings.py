"""The [coverage] section of the config."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from fieldfleet.coverage.bases import parse_basis
from fieldfleet.section import ConfigPath, Duration, Section, Share, read_length


def _delta(given: object) -> float | str:
    if str(given).strip().lower() == "auto":
        return "auto"
    if not 0 < (metres := read_length(given)) < float("inf"):
        raise ValueError('must be a positive length, or "auto"')
    return metres


def _basis(text: str) -> str:
    return "{}:{}".format(*parse_basis(text))


class CoverageSettings(Section):
    delta: Annotated[float | Literal["auto"], BeforeValidator(_delta)] | None = None
    window: Duration | None = None
    slices: Annotated[int, Field(ge=1, le=1000)] = 1
    basis: Annotated[str, AfterValidator(_basis)] | None = None
    snapshots: ConfigPath | None = None
    max_condition: Annotated[float, Field(gt=1)] = 10.0
    reconstruct: Literal["off", "plain", "weighted"] = "off"
    reconstruct_condition: Annotated[float, Field(gt=1)] = 100.0
    refresh: Share = 0.5
    alert_steps: Annotated[int, Field(ge=1)] = 5
    fill_robots: Annotated[int, Field(ge=0)] = 0
    fill_after: Duration | None = None
