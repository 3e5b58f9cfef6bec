"""Events in the field: unusual readings that lie together, each group as one."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Ints
from fieldfleet.engine.recent import Recent, Standing
from fieldfleet.model.field import FieldModel

MOST_EVENTS = 100  # the strongest so many
_LINKED_TO = 8  # nearest rows
_SLACK = 1.5  # on a reach, for a diagonal neighbour
_FADED = 0.25  # of its news, below which a reading no longer shows an event


@dataclass(frozen=True)
class FieldEvent:
    id: str
    high: bool
    confirmed: bool
    since: int  # a step
    last_seen: int
    site: int  # of the peak
    peak: float  # the reading furthest out, in the user's units
    sites: tuple[int, ...]  # at which it was read
    radius: float  # metres from the peak, to halfway to where it was not seen
    nodes: tuple[str, ...]


def _showing(rows: Recent, step: int, model: FieldModel) -> Bools:
    if not rows.unusual.any():
        return np.zeros(len(rows.site), bool)
    lasts = rows.held & rows.fresh(step, model) | (rows.news(step, model) > _FADED)
    return np.asarray((rows.unusual != 0) & lasts & rows.latest_at_site())


def _groups(rows: Recent, model: FieldModel) -> Ints:
    points, count = model.grid.site_points[rows.site], len(rows.site)
    distance, near = KDTree(points).query(points, list(range(1, min(_LINKED_TO, count) + 1)))
    linked = (distance <= _SLACK * np.maximum(rows.reach[:, None], rows.reach[near])) & (
        rows.unusual[:, None] == rows.unusual[near]
    )
    first, column = np.nonzero(linked)
    links = coo_array((np.ones(len(first)), (first, near[first, column])), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def dated(recent: Recent, before: Recent, step: int, model: FieldModel) -> Recent:
    """This step's unusual rows take the beginning of the event that they carry on."""
    new = np.flatnonzero((recent.step == step) & (recent.unusual != 0))
    if not len(new):
        return recent
    rows = before.where(_showing(before, step - 1, model)).followed_by(recent.where(new))
    group = _groups(rows, model)
    order = np.lexsort((rows.origin, rows.since, group))
    earliest = order[np.searchsorted(group[order], group[-len(new) :])]
    since, origin = recent.since.copy(), recent.origin.copy()
    since[new], origin[new] = rows.since[earliest], rows.origin[earliest]
    return recent._replace(since=since, origin=origin)


def events_in(recent: Recent, step: int, model: FieldModel) -> list[FieldEvent]:
    """Confirmed ones first, and then the strongest."""
    rows = recent.where(_showing(recent, step, model))
    if not len(rows.site):
        return []
    anomaly = model.latent(rows.value) - model.mean_of(rows.step, rows.site)
    strength = np.maximum(rows.unusual * anomaly, np.abs(rows.excess(model)))
    # An event that has split in two keeps its name, and stays one.
    names = [rows.since, rows.origin, rows.unusual]
    named = np.unique(names, axis=1, return_inverse=True)[1].ravel()
    order = np.lexsort((-strength, named))
    parts = np.split(order, np.flatnonzero(np.diff(named[order])) + 1)
    parts.sort(key=lambda part: -strength[part[0]])
    events = [_event(rows.where(part), model) for part in parts[:MOST_EVENTS]]
    return sorted(events, key=lambda event: not event.confirmed)


def _event(rows: Recent, model: FieldModel) -> FieldEvent:
    """The strongest row comes first."""
    points, high = model.grid.site_points[rows.site], bool(rows.unusual[0] > 0)
    seen_by_two = len(set(rows.node[~rows.held])) > 1
    pixel = model.grid.pixel_of_site[rows.origin[0]]
    return FieldEvent(
        id=f"{'high' if high else 'low'}-{rows.since[0]}-{pixel}",
        high=high,
        confirmed=seen_by_two or bool((rows.standing > Standing.HELD).any()),
        since=int(rows.since[0]),
        last_seen=int(rows.step.max()),
        site=int(rows.site[0]),
        peak=float(rows.value[0]),
        sites=tuple(np.unique(rows.site).tolist()),
        radius=float((np.linalg.norm(points - points[0], axis=1) + rows.reach / 2).max()),
        nodes=tuple(np.unique(rows.node).tolist()),
    )
