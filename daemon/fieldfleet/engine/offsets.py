"""A node's steady error, from its meetings with other nodes.

Two nodes meet where both must see the same thing, event or no event: on one spot, or in pixels
that touch if one is passing by.
"""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints, Records, sum_by
from fieldfleet.engine.comparison import Comparison, Evidence

_MET = 0.5  # correlation
_PASSING_BY = 1.5  # pixels
_MOST_FROM_ONE = 3.0  # standard deviations that one meeting may add
_SIGNIFICANT, _STILL_SIGNIFICANT = 3.5, 1.5  # of an offset's own standard deviations
_FEWEST_MEETINGS = 4
_KEPT, _KEPT_WHILE_FAULTY = 0.97, 0.8  # of the evidence, at each meeting
_DRIFTED, _STILL_DRIFTED = 1.0, 0.6  # of the field's standard deviation

FIELDS = ("meetings", "weight", "sum", "offset")


class Meetings(NamedTuple):
    """For each new row."""

    difference: Floats  # from the nodes that it met, with its offset
    weight: Floats  # zero if it met none
    outvoted: Bools  # the difference cannot be put down to one neighbour that it is parked beside


def meetings_in(
    evidence: Evidence, seen: Comparison, trusted: Bools, record: Records, counted: Bools
) -> Meetings:
    """`trusted` is by row of the pool. `record` is each new row's node's, before this step."""
    pool, new, likeness, peers = evidence.pool, evidence.new, evidence.likeness, seen.peers
    own, theirs = np.broadcast_to(new.site[:, None], peers.row.shape), pool.site[peers.row]
    moved = (new.site != record["site"])[:, None]
    grid = likeness.model.grid
    close = moved & (peers.distance <= _PASSING_BY * max(grid.spacing))
    close |= pool.on_one_spot(np.arange(-evidence.count, 0)[:, None], peers.row, grid)
    met = peers.found & trusted[peers.row] & close & counted[:, None]
    alike = np.zeros(met.shape)
    alike[met] = likeness.correlation(
        own[met], theirs[met], (new.step[0] - pool.step)[peers.row][met]
    )
    met &= alike >= _MET
    differences = evidence.anomaly[-evidence.count :, None] - evidence.anomaly[peers.row]
    # The middle one's view, so that one bad peer gives nobody else an offset.
    ranked, count = np.argsort(np.where(met, differences, np.inf), 1, "stable"), met.sum(axis=1)
    middle = np.take_along_axis(ranked, np.column_stack([np.maximum(count - 1, 0), count]) // 2, 1)
    rows = np.arange(len(count))
    peer = middle[rows, np.abs(np.take_along_axis(differences, middle, 1)).argmin(axis=1)]
    size = likeness.own_variance[new.site]
    noise = new.noise(likeness.model) + pool.noise(likeness.model)[peers.row[rows, peer]]
    variance = (2 * size * np.maximum(1 - alike[rows, peer], 0.01) + noise) * seen.unrest**2
    variance += likeness.shared_change(new.step[0] - pool.step[peers.row[rows, peer]])
    most = _MOST_FROM_ONE * np.sqrt(np.maximum(variance, size))
    # A parked node meets the same part of the field again, which is little new evidence.
    again = likeness.correlation(new.site, record["site"], new.step - record["step"])
    novelty = np.where(record["repeats"] > 0, np.clip((1 - again) / (1 + again), 0.02, 1), 1)
    return Meetings(
        np.clip(differences[rows, peer] + record["offset"], -most, most),
        (count > 0) * novelty / variance,
        (moved[:, 0] & (peers.found.sum(axis=1) > 1)) | (count > 1),
    )


def note(record: Records, node: Ints, met: Meetings, faulty: Bools, spread: float) -> Bools:
    """Sets each node's offset. True where it is too large to be corrected."""
    weight = met.weight / np.bincount(node)[node]
    meeting = sum_by(node, weight) > 0
    kept = np.where(meeting, np.where(faulty, _KEPT_WHILE_FAULTY, _KEPT), 1)
    record["meetings"] += meeting
    record["weight"] = kept * record["weight"] + sum_by(node, weight)
    record["sum"] = kept * record["sum"] + sum_by(node, weight * met.difference)
    precision = record["weight"] + 1 / spread**2
    offset = record["sum"] / precision
    needed = np.where(faulty | (record["offset"] != 0), _STILL_SIGNIFICANT, _SIGNIFICANT)
    shown = (np.abs(offset) * np.sqrt(precision) > needed) & (
        record["meetings"] >= _FEWEST_MEETINGS
    )
    drifted = shown & (np.abs(offset) > np.where(faulty, _STILL_DRIFTED, _DRIFTED) * spread)
    record["offset"] = np.where(shown & ~drifted & ~faulty, offset, 0)
    return np.asarray(drifted & (faulty | (sum_by(node, met.outvoted * 1.0) > 0)))
