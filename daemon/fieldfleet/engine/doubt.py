"""Wider error bars where the readings and the model disagree.

Around a held reading the interval covers what was read. Around a surprising one that is in the
map, the field is wilder than the model, so the pixels that nobody read are less sure.
"""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.recent import Recent
from fieldfleet.learning.validation import Z90
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid

_ROOM = 1.05  # beyond the reading, at the end of the interval
_HELD_REACH = 0.75  # of the distance to its neighbours
_SURPRISING = 3.5  # standard deviations
_WILD_REACH = 1.5
_CARRIES_OVER = 0.6  # of a miss at a sensor, to the pixels between sensors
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
    radius = np.minimum(_HELD_REACH * held.reach, max(model.range, *model.grid.spacing))
    return Bumps(held.site, _ROOM * gap / Z90, radius).on(model.grid)


def wilder(recent: Recent, step: int, variance: Floats, model: FieldModel) -> Floats | None:
    """(sites,) variance to add to the belief's `variance`, or None if there is none."""
    surprising = ~recent.held & (np.abs(recent.surprise) > _SURPRISING)
    if not surprising.any():
        return None
    rows = recent.where(surprising & recent.fresh(step, model) & recent.latest_at_site())
    beyond_chance = np.sqrt(1 - (_SURPRISING / rows.surprise) ** 2)
    height = _CARRIES_OVER * np.abs(rows.excess(model)) * beyond_chance * rows.news(step, model)
    # A pixel that was just read is as well known as ever.
    unread = np.maximum(variance - model.noise_variance - model.local_variance, 0)
    share = np.minimum(unread / (unread.mean() + 1e-300), 1)
    bumps = Bumps(rows.site, height, _WILD_REACH * rows.reach).on(model.grid)
    return np.asarray(share * bumps**2)
