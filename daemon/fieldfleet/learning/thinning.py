"""A bounded choice of a long record, which still tells of every place.

Each site keeps its samples from the same bursts of steps, spread over the whole record, so that how
places vary together and from step to step both survive. A place that has fallen silent keeps as
many as one that is still read. The choice is by hash, so thinning twice is like thinning once.
"""

import numpy as np

from fieldfleet.arrays import Bools, Ints, sum_by
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings, start_of, steps_of

_BURST = 6  # steps
_FEWEST_AT_A_SITE = 24  # with less room than this, some sites are dropped whole
_IN_A_RUN, _IN_A_STEP, _LATEST = 25_000, 600, 1500  # pixel-steps


def _hashed(numbers: Ints) -> Ints:
    """Scrambles the bits, as a random order that is the same on every run."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(31)
    return (mixed >> np.uint64(1)).astype(np.int64)


def _rank_within(group: Ints, *keys: Ints) -> Ints:
    """Each row's place in its group, by the keys; the last key counts most."""
    order = np.lexsort((*keys, group))
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def pixel_steps(readings: Readings, grid: Grid, step_seconds: float) -> tuple[Ints, Ints, Ints]:
    """The distinct steps and sites, in order of step, and which of them each reading is in."""
    steps, step = np.unique(steps_of(readings.time, step_seconds), return_inverse=True)
    keys, group = np.unique(
        step * grid.sites + grid.site_at(readings.x, readings.y), return_inverse=True
    )
    return steps[keys // grid.sites], keys % grid.sites, group


def chosen(step: Ints, site: Ints, most: int, most_a_step: int | None = None) -> Bools:
    """Which of these distinct pixel-steps to keep."""
    kept = np.ones(len(step), bool)
    if most_a_step is not None:
        kept = _rank_within(step, _hashed(site)) < most_a_step
    if kept.sum() <= most:
        return kept
    rank = _rank_within(site[kept], step[kept], _hashed(step[kept] // _BURST))
    quota = max(int(np.searchsorted(np.bincount(rank).cumsum(), most, "right")), _FEWEST_AT_A_SITE)
    kept[kept] = rank < quota
    if kept.sum() > most:
        order = _hashed(site)
        kept &= order < np.sort(order[kept])[most]
    return kept


def bounded_for_a_run(
    readings: Readings, grid: Grid, step_seconds: float, most: int = _IN_A_RUN
) -> Readings:
    """Few enough to filter in seconds, with the latest among them so as to end up to date."""
    step, site, group = pixel_steps(readings, grid, step_seconds)
    kept = chosen(step, site, most, _IN_A_STEP)
    kept[np.flatnonzero(chosen(step, site, len(step), _IN_A_STEP))[-_LATEST:]] = True
    return readings.where(kept[group])


def condensed(readings: Readings, grid: Grid, step_seconds: float, most: int) -> Readings:
    """One nameless reading at the middle of each pixel and step that is kept."""
    step, site, group = pixel_steps(readings, grid, step_seconds)
    value, kept = (
        sum_by(group, readings.as_points().value) / np.bincount(group),
        chosen(step, site, most),
    )
    steps, index = np.unique(step[kept], return_inverse=True)
    middles = np.array([start_of(each + 0.5, step_seconds) for each in steps.tolist()])
    x, y = grid.centres(grid.pixel_of_site[site[kept]])
    return Readings(
        np.full(len(x), "", object), middles[index], x, y, value[kept], np.full(len(x), np.nan)
    )
