"""What a report says of one quantity."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.hot_spots import HotSpot
from fieldfleet.files.table import Table
from fieldfleet.model.field import FieldModel


class Exceedance(NamedTuple):
    limit: float
    is_given: bool  # or else it is the level that a tenth of the readings pass
    share: Floats  # (sites,) of the time that is expected to be over it


class Course(NamedTuple):
    """The area's mean, and the range of most of its pixels, at each step."""

    steps: list[int]
    mean: Floats
    low: Floats
    high: Floats


class NextSurvey(NamedTuple):
    sites: list[int]  # the most useful first
    before: Estimate  # what is known as it begins
    gain: float  # the share of the squared error that a reading at each would remove


@dataclass(frozen=True, eq=False)
class Chapter:
    title: str
    units: str
    table: Table
    model: FieldModel
    average: Estimate
    frames: list[Estimate]  # some of the steps, for the animation
    course: Course
    exceedance: Exceedance
    hot_spots: list[HotSpot]
    next_survey: NextSurvey
    doubted: list[dict[str, Any]]
    validation: dict[str, Any] | None  # as `validate --json` gives it
    notes: list[str]
