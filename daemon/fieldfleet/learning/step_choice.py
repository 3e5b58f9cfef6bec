"""A sensible step for a recording.

1. Monthly, quarterly and yearly records get calendar months.
2. A fixed network that reports on a regular beat keeps that beat, unless the record is very long.
3. Any other gets a round step, no shorter than the time between a node's readings, that cuts its
   campaigns into about 300 steps. The breaks between campaigns do not count.
"""

import math

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.learning.strays import without_strays
from fieldfleet.model.readings import Readings, steps_of
from fieldfleet.section import MONTH, SECONDS, YEAR, read_duration, spell_duration

BREAK_STEPS = 100  # a longer silence of the whole fleet ends a campaign
_MOST_BREAKS = 50  # more than these are the fleet's rhythm, and leave each campaign too few steps
_STEPS = 300  # few enough to replay in a moment
_MOST_BEATS = 12_000  # a year of hours, or thirty years of days
_TIMELESS_STEP = 60.0

_JITTER = 0.1  # of a beat: how far a gap may be off it and still be on the beat
_REGULAR_SHARE = 0.5  # of gaps; the rest may be outages
_NEARLY_ALL = 0.9
_ROUNDING = 0.02  # of a beat: how far it may be moved to a whole number of minutes, hours or days
_FIXED_WITHIN = 0.01  # of the network's extent, which allows for a wandering GPS fix
_VISITS_OF_A_STATION = 10

_DAY = SECONDS["day"]
_PARTS_OF_A_YEAR = tuple(months * MONTH for months in (1, 2, 3, 4, 6))
_ROUND_STEPS = (
    *(1.0, 2.0, 5.0, 10.0, 15.0, 30.0),
    *(minutes * SECONDS["minute"] for minutes in (1, 2, 5, 10, 15, 30)),
    *(hours * SECONDS["hour"] for hours in (1, 2, 3, 6, 12)),
    _DAY,
    SECONDS["week"],
)


def round_step(readings: Readings) -> float:
    """In seconds. `spell_duration` writes it so that it reads back exactly."""
    node = np.unique(readings.node.astype(str), return_inverse=True)[1]
    earlier, later = _successive_times(readings.time, node)
    if not len(earlier):
        # No node reports twice, so only the record as a whole can have a beat.
        times = np.unique(readings.time)
        return _calendar_step(times[:-1], times[1:]) or _dividing_step(readings.time, 0.0)
    if step := _calendar_step(earlier, later):
        return step
    gaps = later - earlier
    beat = float(np.median(gaps))
    regular = np.mean(np.abs(gaps - beat) <= _JITTER * beat) >= _REGULAR_SHARE
    if regular and _is_fixed(readings, node):
        return _network_step(readings.time, beat)
    return _dividing_step(readings.time, beat)


def _successive_times(time: Floats, node: Ints) -> tuple[Floats, Floats]:
    """Each time at which a node reports, and the next at which it does."""
    order = np.lexsort((time, node))
    time, node = time[order], node[order]
    follows = (np.diff(node) == 0) & (np.diff(time) > 0)
    return time[:-1][follows], time[1:][follows]


def _calendar_step(earlier: Floats, later: Floats) -> float | None:
    if not len(earlier):
        return None
    gaps = later - earlier
    beat = float(np.quantile(gaps, 0.5, method="lower"))
    step = _nearest((*_PARTS_OF_A_YEAR, max(round(beat / YEAR), 1) * YEAR), beat)
    if abs(beat - step) > _JITTER * step:
        return None
    # Every four weeks is nearly monthly, but slides through the calendar.
    on_beat = np.abs(gaps - beat) <= SECONDS["hour"]
    moved = steps_of(later[on_beat], step) - steps_of(earlier[on_beat], step)
    if on_beat.mean() >= _NEARLY_ALL and (moved != 1).any():
        return None
    return step


def _is_fixed(readings: Readings, node: Ints) -> bool:
    from scipy.ndimage import median

    if node.max() == 0:
        # A table that names no nodes still shows its stations, by coming back to the same places.
        places = len(np.unique(readings.x + 1j * readings.y))
        return places * _VISITS_OF_A_STATION <= len(node)
    at_home = np.ones(len(node), bool)
    # Of the bulk only: fixes at 0° 0° would make any city look like a point.
    extent = max(np.ptp(np.quantile(along, [0.1, 0.9])) for along in (readings.x, readings.y))
    for along in (readings.x, readings.y):
        home = np.asarray(median(along, node, np.arange(node.max() + 1)))
        at_home &= np.abs(along - home[node]) <= _FIXED_WITHIN * extent
    return bool(at_home.mean() >= _NEARLY_ALL)


def _network_step(time: Floats, beat: float) -> float:
    shortest = _time_in_campaigns(time, beat, _MOST_BEATS) / _MOST_BEATS
    if shortest > beat:
        return next((step for step in _ROUND_STEPS if step >= shortest), _whole_days(shortest))
    for unit in (_DAY, SECONDS["hour"], SECONDS["minute"]):
        whole = round(beat / unit) * unit
        if abs(whole - beat) <= _ROUNDING * beat:
            return _as_written(whole)
    return _as_written(max(round(beat), _ROUND_STEPS[0]))


def _dividing_step(time: Floats, beat: float) -> float:
    wanted = max(beat, _time_in_campaigns(time, beat, _STEPS) / _STEPS) or _TIMELESS_STEP
    if wanted > 2 * _ROUND_STEPS[-1]:
        return _whole_days(wanted)
    return _nearest(_ROUND_STEPS, wanted)


def _time_in_campaigns(time: Floats, beat: float, steps: int) -> float:
    """The record's length, less the most gaps that are breaks once the rest is cut into `steps`."""
    first, last = without_strays(time)
    gaps = np.sort(np.diff(np.unique(time[(time >= first) & (time <= last)])))
    # Some gaps must stay, or a few scattered readings would each be a campaign of no length.
    for breaks in range(min(_MOST_BREAKS, len(gaps) // 2), 0, -1):
        rest = float(gaps[:-breaks].sum())
        if gaps[-breaks] > BREAK_STEPS * max(beat, rest / steps, gaps[len(gaps) // 2 - 1]):
            return rest
    return last - first


def _nearest(steps: tuple[float, ...], wanted: float) -> float:
    return min(steps, key=lambda step: abs(math.log(step / wanted)))


def _whole_days(seconds: float) -> float:
    return _as_written(_DAY * math.ceil(seconds / _DAY))


def _as_written(seconds: float) -> float:
    return read_duration(spell_duration(seconds))
