"""Telling a stuck sensor from one that honestly sends the same value again.

A repeat is honest at a bound, within one of the sensor's coarse steps, while the field is calm,
and for as long as the node has paused before, as one does that measures less often than it sends.
"""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints, Records

_STUCK_AFTER = 6
_LONGER_THAN_HABIT = 3  # times
_SWING = 0.5  # standard deviations, by which what the others foretell must have moved
_SWING_IN_STEPS = 3  # times the sensor's own step, for the field to have left it behind
_NEAR_A_BOUND = 1.5  # standard deviations of what the other nodes foretell
_SHOWS_ITS_SPAN = 20  # changes, after which its lowest or highest is no chance
_SHARED_BY = 2  # other nodes
_COARSE_AFTER = 8  # changes of exactly its smallest
_ROUND_STEPS = np.array([10, 5, 1, 0.5, 0.25, 0.1, 0.01, 0.001])

FIELDS = (
    "value",
    "repeats",  # times in a row with that value, counting each pixel of each step
    "habit",  # the longest such run that ended before it was called stuck
    "at_fleet_bound",  # 1 if no node had lately read a value further out, all through this run
    "lowest",
    "highest",
    "changes",
    "smallest_change",
    "smallest_changes",  # how often it was seen
    "others_low",  # the span of what the other nodes foretold, during this run
    "others_high",
)


class Told(NamedTuple):
    """For each node, in the user's units."""

    value: Floats  # NaN if it sent several
    places: Ints  # at which it read in this step
    foretold: Floats
    spread: Floats  # of that


def note(record: Records, told: Told, was_stuck: Bools, fleet_values: Floats) -> None:
    known = record["repeats"] > 0
    same = known & (told.value == record["value"])
    change, smallest = np.abs(told.value - record["value"]), record["smallest_change"]
    changed = known & (change > 0)
    record["changes"] += changed
    again = changed & np.isclose(change, smallest, 1e-6, 0)
    finer = changed & ~again & ((change < smallest) | (smallest == 0))
    record["smallest_changes"] = np.where(finer, 1, record["smallest_changes"] + again)
    record["smallest_change"] = np.where(finer, change, smallest)
    ended = ~same & ~(was_stuck & (record["habit"] > 1))
    record["habit"] = np.maximum(record["habit"], ended * record["repeats"])
    record["repeats"] = np.where(same, record["repeats"] + told.places, 1)
    for name, extreme in (("lowest", np.fmin), ("highest", np.fmax)):
        record[name] = np.where(known, extreme(record[name], told.value), told.value)
    for name, extreme in (("others_low", np.fmin), ("others_high", np.fmax)):
        record[name] = np.where(same, extreme(record[name], told.foretold), told.foretold)
    # From the start of the run, since a field that moves away makes any frozen value an extreme.
    extreme_now = (told.value <= fleet_values.min()) | (told.value >= fleet_values.max())
    record["at_fleet_bound"] = extreme_now & (~same | (record["at_fleet_bound"] > 0))
    record["value"] = told.value


def stuck(record: Records, told: Told, was_stuck: Bools) -> Bools:
    """After `note`."""
    value, varied = record["value"], record["changes"] >= _SHOWS_ITS_SPAN
    slack = _NEAR_A_BOUND * told.spread
    at_own_floor = (value == record["lowest"]) & (told.foretold < value + slack)
    at_own_ceiling = (value == record["highest"]) & (told.foretold > value - slack)
    at_own_bound = varied & (at_own_floor | at_own_ceiling)
    # Sensors of one make share a bound, and do not stick at one value by chance.
    for extreme in (record["lowest"], record["highest"]):
        values, counts = np.unique(extreme, return_counts=True)
        at_own_bound |= (value == extreme) & np.isin(value, values[counts > _SHARED_BY])
    step = np.where(record["smallest_change"] > 0, record["smallest_change"], _roundness(value))
    swing = record["others_high"] - record["others_low"]
    newly = (
        (record["repeats"] >= np.maximum(_STUCK_AFTER, _LONGER_THAN_HABIT * record["habit"]))
        & (swing > np.maximum(_SWING_IN_STEPS * step, _SWING * told.spread))
        & ~(at_own_bound | (record["at_fleet_bound"] > 0) | (value == 0))
    )
    return np.asarray(newly | (was_stuck & (record["repeats"] > 1)))


def rounding_variance(record: Records) -> Floats:
    """Zero unless the node has shown that it reads in coarse steps."""
    coarse = (record["smallest_changes"] >= _COARSE_AFTER) & (record["habit"] > 2)
    return np.asarray(coarse * record["smallest_change"] ** 2 / 12)


def _roundness(values: Floats) -> Floats:
    """The coarsest usual step of which each value is a multiple."""
    multiples = values[:, None] / _ROUND_STEPS
    whole = np.abs(multiples - multiples.round()) < 1e-6
    return np.asarray((whole * _ROUND_STEPS).max(axis=1))
