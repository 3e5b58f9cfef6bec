"""Readings that would mislead a fit: wild ones, and whole sensors on another scale."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings, steps_of

_APART = 8  # times; no two sensors side by side differ so much for long
_MOST_COMPARED = 5000
_BESIDE = 6  # nearest pixel-steps
_USUAL_SHARE, _WILD = 0.85, 8  # of the departures from those, and times that size
_FEWEST_DEPARTURES = 8
_BORNE_OUT = 0.25  # of a wild reading's departure

# What devices send in place of a value.
_ERROR_CODES = np.array(
    [
        *(2.0**bits - less for bits in (15, 16, 31, 32) for less in (1, 2)),
        *(-(2.0**bits) + more for bits in (15, 31) for more in (0, 1)),
        *(-99.9, -999, -999.9, -9999, -99999, 9999, 99999, 999999),
    ]
)


class ScaleGroup(NamedTuple):
    nodes: list[str]
    factor: float  # its readings over the largest group's


def is_error_code(values: Floats) -> Bools:
    return np.isin(values, _ERROR_CODES)


def believable(readings: Readings, grid: Grid, step_seconds: float) -> Bools:
    """False for a far-out error code, and for a wild reading that no other node bears out."""
    values, kept = readings.value, ~is_error_code(readings.value)
    if not kept.any():
        return ~kept
    low, high = values[kept].min(), values[kept].max()
    kept |= np.abs(values - np.clip(values, low, high)) <= high - low
    steps, sites = steps_of(readings.time, step_seconds), grid.site_at(readings.x, readings.y)
    node = np.unique(readings.node.astype(str), return_inverse=True)[1]
    kept[kept] = ~_alone_and_wild(values[kept], node[kept], steps[kept], sites[kept], grid)
    return kept


def _alone_and_wild(values: Floats, node: Ints, steps: Ints, sites: Ints, grid: Grid) -> Bools:
    """Each is set beside its nearest, by way of one middle value for each node, pixel and step."""
    order = np.lexsort((values, sites, node, steps))
    keys = np.column_stack([steps, node, sites])[order]
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
    counts = np.diff(starts, append=len(order))
    middle, group = order[starts + counts // 2], np.empty(len(order), np.int64)
    group[order] = np.repeat(np.arange(len(starts)), counts)
    if len(middle) <= _BESIDE:
        return np.zeros(len(values), bool)
    rank = np.unique(steps[middle], return_inverse=True)[1]
    where = np.column_stack([grid.site_points[sites[middle]] / max(grid.extent), rank])
    near = middle[KDTree(where).query(where, _BESIDE + 1)[1]]
    around = np.median(values[near], axis=1)[group]
    departure = values - around
    sizes = np.abs(departure[departure != 0])
    if len(sizes) < _FEWEST_DEPARTURES:
        return np.zeros(len(values), bool)
    usual = np.quantile(sizes, _USUAL_SHARE, method="lower")
    wild = np.flatnonzero(np.abs(departure) > _WILD * usual)
    others = near[group[wild]]
    # A lone node has only its own readings nearby to bear it out.
    speaks = node[others] != node[wild, None] if node.any() else others != middle[group[wild], None]
    alike = (values[others] - around[wild, None]) / departure[wild, None] >= _BORNE_OUT
    found = np.zeros(len(values), bool)
    found[wild] = ~(speaks & alike).any(axis=1)
    return found


def scale_groups(readings: Readings, grid: Grid, step_seconds: float) -> list[ScaleGroup]:
    """Largest first, and empty if all the sensors are on one scale."""
    positive = readings.where(readings.value > 0)
    names, node = np.unique(positive.node.astype(str), return_inverse=True)
    if len(names) < 2 or (readings.value < 0).mean() > 0.05:
        return []
    logs, by_node = np.log(positive.value), np.argsort(node, kind="stable")
    level = np.array(
        [np.median(each) for each in np.split(logs[by_node], np.cumsum(np.bincount(node))[:-1])]
    )
    order = np.argsort(level)
    groups = sorted(
        np.split(order, np.flatnonzero(np.diff(level[order]) > np.log(_APART)) + 1),
        key=len,
        reverse=True,
    )
    # A sensor by a chimney also reads high, so compare only readings taken side by side.
    where = np.column_stack([*grid.row_col(positive.x, positive.y), positive.time / step_seconds])
    main, found = np.isin(node, groups[0]), []
    for group in groups[1:]:
        own = np.flatnonzero(np.isin(node, group))[:_MOST_COMPARED]
        distance, nearest = KDTree(where[main]).query(where[own])
        ratios = (logs[own] - logs[main][nearest])[distance <= 2]
        if len(ratios) >= 10 and abs(np.median(ratios)) > np.log(_APART):
            found.append(
                ScaleGroup(sorted(names[group].tolist()), float(np.exp(np.median(ratios))))
            )
    return [ScaleGroup(sorted(names[groups[0]].tolist()), 1.0), *found] if found else []
