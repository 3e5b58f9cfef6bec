"""One wild reading must not wreck the map, and a real plume must still show."""

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats
from fieldfleet.engine.recent import Recent
from fieldfleet.model.field import FieldModel

# A reading is wild if it is this many standard deviations from the prediction, by both measures.
_OF_PREDICTION = 6
_OF_PRIOR = 4
_CONFIRMED_WITHIN = 2  # steps
_ALONE_FOR = 3  # steps after which a node that nobody can check is believed
_NEIGHBOURS = 16


def excess(surprise: Floats, predicted: Floats, prior: Floats) -> Floats:
    """The surprise over the most that is believable; above one is wild. Takes variances."""
    limit = np.maximum(_OF_PREDICTION * np.sqrt(predicted), _OF_PRIOR * np.sqrt(prior))
    return np.asarray(np.abs(surprise) / np.maximum(limit, 1e-100))


def confirmed(wild: Recent, recent: Recent, model: FieldModel) -> Bools:
    """Which of this step's wild readings another node has seen the like of, close by and lately."""
    step = wild.step[0]
    lately = recent.where(recent.step >= step - _CONFIRMED_WITHIN)
    others = lately.where(lately.wild).followed_by(wild.merged())
    points, level = model.grid.site_points, model.typical_at(int(step))
    count = min(_NEIGHBOURS, len(others.site))
    distance, near = KDTree(points[others.site]).query(points[wild.site], list(range(1, count + 1)))
    own, theirs = (
        (wild.value - level[wild.site])[:, None],
        (others.value - level[others.site])[near],
    )
    alike = (own * theirs > 0) & (np.abs(own) < 10 * np.abs(theirs))
    seconded = (alike & (distance <= model.range) & (others.node[near] != wild.node[:, None])).any(
        axis=1
    )
    last = recent.where(np.isin(recent.step, np.unique(recent.step)[-_ALONE_FOR:]))
    alone = (
        len(set(last.step)) == _ALONE_FOR and last.wild.all() and len({*last.node, *wild.node}) == 1
    )
    return np.asarray(seconded | alone)
