"""Readings that would mislead a fit: wild ones, and whole sensors on another scale."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings

_APART = 8  # times; no two sensors side by side differ so much for long
_MOST_COMPARED = 5000


class ScaleGroup(NamedTuple):
    nodes: list[str]
    factor: float  # its readings over the largest group's


def plausible(values: Floats) -> Bools:
    """False far beyond the bulk of the values, however skewed that is."""
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98], method="nearest")
    reach = 20 * max(high - middle, middle - low) or np.inf
    return np.asarray(np.abs(values - middle) <= reach)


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
