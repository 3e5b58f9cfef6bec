"""Recorded readings through the engine."""

from collections.abc import Iterator

import numpy as np

from fieldfleet.learning.step_choice import BREAK_STEPS
from fieldfleet.model.readings import Readings, steps_of

# However short the step, a gap ends a campaign only if it is this many times the usual one.
_BREAK_USUAL_GAPS = 10
# Beyond both of these the step is far too short for the record, and no empty step is mapped.
_MOST_EMPTY_STEPS = 2000
_MOST_EMPTY_PER_FILLED = 30


def by_step(
    readings: Readings, step_seconds: float, wanted: list[int] | None = None
) -> Iterator[tuple[int, Readings]]:
    order = np.argsort(readings.time, kind="stable")
    steps = steps_of(readings.time[order], step_seconds)
    wanted = wanted or steps_to_map(readings, step_seconds)
    for step, start, end in zip(
        wanted, *(np.searchsorted(steps, wanted, side) for side in ("left", "right")), strict=True
    ):
        yield step, readings.where(order[start:end])


def steps_to_map(readings: Readings, step_seconds: float) -> list[int]:
    """Every step of each campaign, with readings or without, and none between campaigns."""
    filled = np.unique(steps_of(readings.time, step_seconds))
    gaps = np.diff(filled)
    if not len(gaps):
        return [int(step) for step in filled]
    usual_gap = float(np.quantile(gaps, 0.5, method="lower"))
    is_break = gaps > max(BREAK_STEPS, _BREAK_USUAL_GAPS * usual_gap)
    empty = (gaps[~is_break] - 1).sum()
    if empty > max(_MOST_EMPTY_STEPS, _MOST_EMPTY_PER_FILLED * len(filled)):
        return [int(step) for step in filled]
    campaigns = np.split(filled, np.flatnonzero(is_break) + 1)
    return [step for each in campaigns for step in range(each[0], each[-1] + 1)]
