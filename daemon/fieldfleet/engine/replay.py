"""Recorded readings through the engine."""

from collections.abc import Iterator

import numpy as np

from fieldfleet.model.readings import Readings, steps_of

# Steps without readings are mapped too, unless a stray date would make this many more of them.
_MOST_EMPTY_STEPS = 2000


def by_step(readings: Readings, step_seconds: float) -> Iterator[tuple[int, Readings]]:
    order = np.argsort(readings.time, kind="stable")
    steps = steps_of(readings.time[order], step_seconds)
    wanted = steps_to_map(readings, step_seconds)
    for step, start, end in zip(
        wanted, *(np.searchsorted(steps, wanted, side) for side in ("left", "right")), strict=True
    ):
        yield step, readings.where(order[start:end])


def steps_to_map(readings: Readings, step_seconds: float) -> list[int]:
    filled: list[int] = np.unique(steps_of(readings.time, step_seconds)).tolist()
    if not filled or filled[-1] - filled[0] > len(filled) + _MOST_EMPTY_STEPS:
        return filled
    return list(range(filled[0], filled[-1] + 1))
