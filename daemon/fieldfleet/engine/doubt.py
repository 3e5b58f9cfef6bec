"""Wider error bars where the readings and the model disagree.

Around a held reading the interval covers what was read. Around a surprising one that is in the
map, the field is wilder than the model, so the pixels that nobody read are less sure.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.comparison import WILD
from fieldfleet.engine.recent import Recent
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.learning.validation import Z90
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid

_ROOM = 1.05  # beyond the reading, at the end of the interval
_HELD_REACH = 0.5, 0.75  # of the distance to its neighbours, at least and at most
_MISFIT = 4.0  # standard deviations
_SURPRISING = 2.5  # standard deviations
_AROUND, _RESTLESS = 5, 2.0  # nearest readings, and a usual surprise among them that is no chance
_LEAST_GAIN = 0.2
_WILD_REACH = 2.0
_CARRIES_OVER = 0.6  # of one wild miss at a sensor, to the pixels between sensors
_MOST_BUMPS = 300  # the largest so many


class Bumps(NamedTuple):
    site: Ints
    height: Floats
    radius: Floats  # metres

    def on(self, grid: Grid) -> Floats:
        """(sites,) the highest at each. A bump falls to nothing at its radius."""
        found, (rows, cols) = np.zeros(grid.sites), grid.site_rows_cols
        sites, points = grid.site_of_pixel[: grid.size].reshape(grid.shape), grid.site_points
        for index in np.argsort(-self.height, kind="stable")[:_MOST_BUMPS]:
            site, radius = self.site[index], self.radius[index]
            # Twice as far, as pixels are narrower towards the poles.
            across, down = (int(2 * radius / length) + 1 for length in grid.spacing)
            near = sites[
                max(rows[site] - down, 0) : rows[site] + down + 1,
                max(cols[site] - across, 0) : cols[site] + across + 1,
            ].ravel()
            near = near[near != OUTSIDE]
            share = ((points[near] - points[site]) ** 2).sum(axis=1) / radius**2
            shape = np.maximum(1 - share, 0) ** 2
            found[near] = np.maximum(found[near], self.height[index] * shape)
        return found


def unconfirmed(recent: Recent, step: int, model: FieldModel) -> Recent:
    return recent.where(recent.held & recent.fresh(step, model))


def if_true(held: Recent, step: int, mean: Floats, model: FieldModel) -> Floats:
    """What the field would now be at each held row, on the filter's scale, if the row was right."""
    centre = mean[held.site]
    return centre + held.news(step, model) * (model.latent(held.value) - centre)


def to_cover(held: Recent, step: int, mean: Floats, model: FieldModel) -> Floats:
    """(sites,) the standard deviation with which the intervals cover the held readings."""
    gap = np.abs(if_true(held, step, mean, model) - mean[held.site])
    return _covering(held, gap, model)


def _covering(rows: Recent, gap: Floats, model: FieldModel) -> Floats:
    least, most = (share * rows.reach for share in _HELD_REACH)
    return Bumps(rows.site, _ROOM * gap / Z90, np.clip(model.range, least, most)).on(model.grid)


def with_misfits(recent: Recent, seen: Observations, belief: Belief) -> Recent:
    """Notes where the updated belief has not kept up with this step's readings."""
    model, mean, variance = belief.model, belief.mean(), belief.variance()
    fresh, merged = (recent.step == belief.step) & ~recent.held, np.zeros(model.grid.sites)
    misfit = seen.values - mean[seen.sites]
    merged[seen.sites] = misfit * (misfit**2 > _MISFIT**2 * (seen.variances + variance[seen.sites]))
    # In an event, two sensors of one pixel may differ by far more than their mean shows.
    own = (model.latent(recent.value) - mean[recent.site]) * (recent.unusual != 0)
    apart = own**2 > _MISFIT**2 * (recent.noise(model) + variance[recent.site])
    now = np.where(apart & (recent.censored == 0), own, merged[recent.site])
    return recent._replace(misfit=np.where(fresh, now, recent.misfit))


def unmatched(recent: Recent, step: int, model: FieldModel) -> Floats | None:
    """(sites,) the standard deviation that believed readings call for, or None.

    The map may lag a sudden change. And a value past a limit that is itself far out may be as far
    out again, whatever the model thinks.
    """
    noted = ~recent.held & ((recent.misfit != 0) | (recent.censored != 0))
    if not noted.any():
        return None
    rows = recent.where(noted & recent.fresh(step, model) & recent.latest_at_site())
    outward = rows.censored * (model.latent(rows.value) - model.mean_of(rows.step, rows.site))
    gap = np.maximum(np.abs(rows.misfit), outward * (rows.unusual != 0))
    return _covering(rows, gap * rows.news(step, model), model)


def released(rows: Recent, belief: Belief) -> Observations:
    """Readings of now that do to the belief what these earlier ones would have done by now."""
    if not len(rows.site):
        return Observations.none()
    model, mean, variance = belief.model, belief.mean(), belief.variance()[rows.site]
    lost = (1 - rows.news(belief.step, model) ** 2) * model.prior.diagonal()[rows.site]
    gain = np.clip(1 - (lost + rows.noise(model)) / (variance + 1e-300), _LEAST_GAIN, 1)
    change = if_true(rows, belief.step, mean, model) - mean[rows.site]
    return Observations.merged(
        rows.site, mean[rows.site] + change / gain, variance * (1 / gain - 1)
    )


def wilder(recent: Recent, step: int, variance: Floats, model: FieldModel) -> Floats | None:
    """(sites,) variance to add to the belief's `variance`, or None if there is none."""
    believed = ~recent.held & recent.fresh(step, model)
    if not (believed & (np.abs(recent.surprise) > _SURPRISING)).any():
        return None
    rows = recent.where(believed & recent.latest_at_site() & (recent.surprise != 0))
    order = np.lexsort((-np.abs(rows.surprise), rows.site))
    rows = rows.where(order[np.unique(rows.site[order], return_index=True)[1]])
    if not len(rows.site):
        return None
    size = np.abs(rows.surprise) * rows.news(step, model)
    points = model.grid.site_points[rows.site]
    around = size[KDTree(points).query(points, list(range(1, min(_AROUND, len(size)) + 1)))[1]]
    together = np.sqrt((around**2).sum(axis=1) / _AROUND)
    restless = (together > _RESTLESS) & ((around > _SURPRISING).sum(axis=1) > 1)
    deviations = np.maximum(restless * together, (size > WILD) * _CARRIES_OVER * size)
    height = np.sqrt(np.maximum(deviations**2 - 1, 0)) * np.abs(rows.excess(model) / rows.surprise)
    if not (wide := height > 0).any():
        return None
    bumps = Bumps(rows.site[wide], height[wide], _WILD_REACH * rows.reach[wide]).on(model.grid)
    # A pixel that was just read is as well known as ever.
    unread = np.maximum(variance - model.noise_variance - model.local_variance, 0)
    return np.asarray(np.minimum(unread / (unread.mean() + 1e-300), 1) * bumps**2)
