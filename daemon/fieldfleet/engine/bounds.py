"""The limits that the map keeps within. A declared one holds; a guessed one yields to readings."""

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats
from fieldfleet.engine.recent import Recent
from fieldfleet.model.field import FieldModel

Bounds = tuple[float, float]
UNBOUNDED: Bounds = -np.inf, np.inf

_BEYOND_NOISE = 5.0  # standard deviations
_NEAREST = 4


def below_zero(recent: Recent, step: int, model: FieldModel) -> bool:
    """Whether believed readings show, beyond their noise, that the field does go below zero."""
    if not (model.non_negative or model.transform) or not (recent.value < 0).any():
        return False
    rows = recent.where(~recent.held & recent.fresh(step, model))
    slope = model.slope_of(model.plain(model.mean).mean(keepdims=True))
    noise = np.sqrt(
        np.fmax(rows.variance, (model.noise_variance + model.local_variance) / slope) + 1e-300
    )
    scores = rows.value / noise
    latest = scores[rows.step == rows.step.max(initial=np.iinfo(np.int64).min)]
    together = latest.sum() / np.sqrt(max(len(latest), 1))
    return bool(min(scores.min(initial=0), together) < -_BEYOND_NOISE)


def under_the_scale(recent: Recent, step: int, model: FieldModel) -> Floats:
    """(sites,) how far the field lies below the least value that a transform can hold."""
    rows = recent.where(~recent.held & recent.fresh(step, model) & recent.latest_at_site())
    lost = (rows.value - model.plain(model.latent(rows.value))) * rows.news(step, model)
    points = model.grid.site_points
    counts = list(range(1, min(_NEAREST, len(lost)) + 1))
    distance, near = KDTree(points[rows.site]).query(points, counts)
    weights = 1 / (distance + min(model.grid.spacing) / 100) ** 2
    return np.asarray(np.minimum(np.vecdot(weights, lost[near]) / weights.sum(axis=1), 0))
