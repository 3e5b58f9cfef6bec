"""How far each new reading is from what the other nodes foretell.

There are two yardsticks. Kriging from the nearest readings of other nodes knows nothing of the
map, which a drifting node would have bent towards itself. Its level is free, so a fleet that shifts
as one surprises nobody. Where places have a lasting character, the map's own prediction is sharper,
as it knows that character. It counts only as far as the neighbours bear it out.

One wild reading makes its neighbours look wild the other way. So the worst is set aside first, and
the rest are compared again without it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.engine.likeness import Likeness, likeness_of
from fieldfleet.engine.recent import Recent
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.field import FieldModel

WILD = 5.0  # standard deviations
PEERS = 8
_SEARCHED = 32  # nearest readings, from which those of a few other nodes are taken
_ROUNDS = 5  # of setting aside
_FREE_LEVEL = 25.0  # its variance, over the field's
# No model is trusted to foretell very well. Both are shares of the passing variance.
_ADDED_DOUBT, _LEAST_DOUBT = 0.15, 0.3  # for the neighbours, and for the map
_SHARPER = 2.5  # times the neighbours' surprise, at most, for the map's
_SET_ASIDE = 1e12  # a noise, over the field's variance
_AT_ONCE = 300  # readings that the map's prediction is conditioned on
_NEIGHBOURS = 4  # the distance to the furthest of so many peers is a reading's reach
_LEAST_REACH = 1.5  # pixels
_FEWEST_FOR_UNREST = 3  # peers


class Peers(NamedTuple):
    """(readings, PEERS) rows of a pool, one for each other node, nearest first."""

    row: Ints
    found: Bools
    distance: Floats  # metres


class Comparison(NamedTuple):
    """For each new row."""

    expected: Floats  # on the filter's scale
    residual: Floats  # from the neighbours' kriging alone
    spread: Floats  # its standard deviation
    surprise: Floats  # by the sharper yardstick, in standard deviations
    unrest: Floats  # the usual size of its peers' surprises, or one if that is less
    set_aside: Bools
    peers: Peers
    reach: Floats


def peers_in(pool: Recent, new: Recent, model: FieldModel) -> Peers:
    """A step of age counts as far as the distance that costs as much correlation."""
    metres = model.grid.site_points
    age = (new.step[0] - pool.step) * min(model.fading_rate, 1.0)
    points = np.column_stack([metres[pool.site] / model.range, age])
    here_and_now = np.column_stack([metres[new.site] / model.range, np.zeros(len(new.site))])
    names, last, who = np.unique(pool.node[::-1], return_index=True, return_inverse=True)
    latest, who = len(age) - 1 - last, who[::-1]
    # The latest row of every node too, or a busy node would find only its own track.
    near = np.hstack(
        [
            _nearest(points, here_and_now, _SEARCHED),
            latest[_nearest(points[latest], here_and_now, PEERS + 1)],
        ]
    )
    repeated = np.triu(who[near][:, :, None] == who[near][:, None], 1).any(axis=1)
    found = ~repeated & (who[near] != np.searchsorted(names, new.node)[:, None])
    order = np.argsort(~found, axis=1, kind="stable")[:, :PEERS]
    row, found = np.take_along_axis(near, order, 1), np.take_along_axis(found, order, 1)
    distance = np.linalg.norm(metres[pool.site[row]] - metres[new.site, None], axis=-1)
    return Peers(row, found, distance)


def _nearest(points: Floats, wanted: Floats, count: int) -> Ints:
    return np.asarray(KDTree(points).query(wanted, list(range(1, min(count, len(points)) + 1)))[1])


@dataclass(frozen=True, eq=False)
class Evidence:
    """The rows that may be compared. The last `count` are this step's."""

    pool: Recent
    count: int
    anomaly: Floats  # of each row, from the model's mean, less its node's offset
    noise: Floats
    likeness: Likeness

    @property
    def new(self) -> Recent:
        return self.pool.where(np.s_[-self.count :])


class _Neighbours:
    """Kriging of each new row from its peers."""

    def __init__(self, evidence: Evidence, peers: Peers, extra: Floats) -> None:
        pool, likeness, own = evidence.pool, evidence.likeness, np.arange(-evidence.count, 0)
        rows = np.column_stack([own, peers.row])
        self._among = likeness.among(pool.site[rows], pool.step[rows])
        self._size = likeness.own_variance[pool.site[own]] + extra + evidence.noise[own]
        each = np.arange(rows.shape[1])
        self._among[:, each, each] += evidence.noise[rows] + (extra + 1e-6 * self._size)[:, None]
        self._peers, self._anomaly = peers, evidence.anomaly[rows]

    def residuals(self, trusted: Bools) -> tuple[Floats, Floats]:
        """And their variances. `trusted` is by row of the pool."""
        used = self._peers.found & trusted[self._peers.row]
        among = self._among + (_FREE_LEVEL * self._size * used.any(axis=1))[:, None, None]
        each = np.arange(1, among.shape[1])
        among[:, each, each] += ~used * _SET_ASIDE * (self._size + among[:, 0, 0])[:, None]
        weights = np.linalg.solve(among[:, 1:, 1:], among[:, 1:, :1])[..., 0] * used
        residual = self._anomaly[:, 0] - np.vecdot(weights, self._anomaly[:, 1:])
        return residual, np.maximum(among[:, 0, 0] - np.vecdot(weights, among[:, 0, 1:]), 0)


class _Forecast:
    """The map's prediction of each new row, given the step's other rows."""

    def __init__(self, evidence: Evidence, belief: Belief) -> None:
        new, own = evidence.new, np.s_[-evidence.count :]
        level = belief.model.mean_at(belief.step)[new.site]
        self._innovation = evidence.anomaly[own] + level - belief.mean()[new.site]
        self._parts = []
        for rows in _close_together(belief.model.grid.site_points[new.site]):
            among = belief.covariance(new.site[rows], new.site[rows])
            noise = evidence.noise[own][rows] + 1e-5 * among.diagonal() + 1e-300
            self._parts.append((rows, (among + among.T) / 2 + np.diag(noise)))

    def residuals(self, trusted: Bools) -> tuple[Floats, Floats]:
        """And their variances. `trusted` is by new row."""
        residual, variance = np.zeros((2, len(trusted)))
        for rows, among in self._parts:
            inside, outside = rows[trusted[rows]], rows[~trusted[rows]]
            precision = np.linalg.inv(among[np.ix_(trusted[rows], trusted[rows])])
            pull = precision @ self._innovation[inside]
            variance[inside] = 1 / precision.diagonal()
            residual[inside] = pull * variance[inside]
            across = among[np.ix_(~trusted[rows], trusted[rows])]
            residual[outside] = self._innovation[outside] - across @ pull
            explained = np.vecdot(across @ precision, across)
            variance[outside] = among.diagonal()[~trusted[rows]] - explained
        return residual, np.abs(variance)


def _close_together(points: Floats) -> list[Ints]:
    """Halves the widest way, until no part has more than `_AT_ONCE`."""
    if len(points) <= _AT_ONCE:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.array_split(order, 2)
    return [half[part] for half in halves for part in _close_together(points[half])]


def compare(
    evidence: Evidence, belief: Belief | None, distrusted: Bools, usual: Floats, widening: float
) -> Comparison:
    """`distrusted` new rows are nobody's peers. `usual` is each one's place's own residual.

    That is NaN for a place that is read for the first time.
    """
    new, model, own = evidence.new, evidence.likeness.model, np.s_[-evidence.count :]
    peers = peers_in(evidence.pool, new, model)
    # Under the papers' propagator the field can outgrow its prior.
    outgrown = np.zeros(evidence.count)
    if belief is not None and not model.rests_at_prior:
        outgrown = np.maximum(belief.variance() - model.prior_variance(), 0)[new.site]
    neighbours = _Neighbours(evidence, peers, outgrown)
    forecast = None
    if belief is not None and evidence.likeness.lasting_share.any():
        forecast = _Forecast(evidence, belief)
    passing = evidence.likeness.passing_variance[new.site] + 1e-300
    # Only the map knows whether a place has always stood apart from its neighbours.
    map_alone = np.isnan(usual) & (evidence.likeness.lasting_share[new.site] > 0)

    def comparison(trusted: Bools) -> tuple[Floats, Floats, Floats, Floats]:
        residual, variance = neighbours.residuals(trusted)
        spread = widening * np.sqrt(variance + _ADDED_DOUBT * passing)
        excess = residual - np.nan_to_num(usual)
        surprise = excess / spread
        if forecast is not None:
            sudden, variance = forecast.residuals(trusted[own])
            by_map = sudden / (widening * np.sqrt(np.maximum(variance, _LEAST_DOUBT * passing)))
            borne_out = np.clip(by_map, *np.sort([0 * surprise, _SHARPER * surprise], axis=0))
            sharper = map_alone | (np.abs(borne_out) > np.abs(surprise))
            surprise, excess = np.where(sharper, [borne_out, sudden], [surprise, excess])
        return residual, spread, surprise, excess

    trusted, sizes = np.ones(len(evidence.anomaly), bool), np.abs(evidence.pool.surprise)
    trusted[own] = ~distrusted
    this_step = peers.found & (peers.row >= len(trusted) - evidence.count)
    for remaining in range(_ROUNDS, -1, -1):
        residual, spread, surprise, excess = comparison(trusted)
        sizes[own] = np.abs(surprise)
        rivals = np.where(this_step & trusted[peers.row], sizes[peers.row], 0).max(axis=1)
        worst = trusted[own] & (sizes[own] > WILD) & (sizes[own] >= rivals)
        if not (remaining and worst.any()):
            break
        trusted[own] &= ~worst
    return Comparison(
        model.latent(new.value) - excess,
        residual,
        spread,
        surprise,
        _unrest(sizes[peers.row], peers.found),
        ~trusted[own],
        peers,
        _reach(peers, model),
    )


def reread(rows: Recent, old: FieldModel, new: FieldModel) -> Recent:
    """Their comparisons, as the new model would have sized them.

    A fit to a long calm and a few showers is narrow. It must not forget how patchy they were.
    """

    def size(each: Recent, model: FieldModel) -> Floats:
        spread = np.sqrt(likeness_of(model).own_variance[each.site] + each.noise(model))
        return np.asarray(np.abs(each.excess(model)) / spread)

    moved = rows
    if new.transform != old.transform:
        moved = rows._replace(expected=new.latent(old.plain(rows.expected)))
    before = size(rows, old)
    ratio = np.divide(size(moved, new), before, out=np.ones(len(before)), where=before > 0)
    return moved._replace(surprise=rows.surprise * ratio)


def _unrest(sizes: Floats, found: Bools) -> Floats:
    count = found.sum(axis=1)
    ranked = np.sort(np.where(found, sizes, np.inf), axis=1)
    middle = ranked[np.arange(len(count)), np.maximum(count - 1, 0) // 2]
    return np.where(count >= _FEWEST_FOR_UNREST, np.maximum(middle, 1), 1.0)


def _reach(peers: Peers, model: FieldModel) -> Floats:
    count = np.minimum(peers.found.sum(axis=1), _NEIGHBOURS)
    ranked = np.sort(np.where(peers.found, peers.distance, np.inf), axis=1)
    furthest = ranked[np.arange(len(count)), np.maximum(count - 1, 0)]
    least = _LEAST_REACH * max(model.grid.spacing)
    return np.maximum(np.where(count > 0, furthest, model.range), least)
