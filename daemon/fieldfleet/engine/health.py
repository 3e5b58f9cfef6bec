"""Which sensors to believe.

Each reading is set beside the nearest recent readings of other nodes, and never beside the map,
which a faulty node would have bent towards itself. The model says how far two readings that far
apart should differ. A steady small difference is an offset, and is corrected. A large one that the
neighbours agree on is a fault, and takes the node out of the map until it has gone.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints, sum_by
from fieldfleet.engine.recent import Recent
from fieldfleet.model.covariance import Covariance
from fieldfleet.model.field import FieldModel

FAULTS = ("", "stuck", "drifting", "scale")

_SEARCHED = 24  # nearest readings, from which those of a few other nodes are taken
_PEERS = 5
_MET = 0.5  # correlation from which two readings count as a meeting
_DISAGREES = 4  # standard deviations
_SIGNIFICANT = 3.5  # an offset is applied once it is this many of its own
_FEWEST_MEETINGS = 3
_DRIFTED = 1.0  # an offset of this many of the field's is a fault
_LEARNING_RATE = 0.15  # of the share of recent steps at which a node disagreed
_FAULTY_ABOVE, _RECOVERED_BELOW = 0.6, 0.2
_KEPT, _KEPT_WHILE_FAULTY = 0.97, 0.8  # of the evidence for an offset, at each meeting
_STUCK_STEPS, _STUCK_CHANGE = 10, 2.0  # the same value so often, over so many field changes
_FORGOTTEN_AFTER = 2000  # steps

_RECORD = np.dtype(
    [
        (name, "<f8")
        for name in ("meetings", "weight", "sum", "offset", "doubt", "value", "repeats", "change")
    ]
    + [(name, "<i8") for name in ("step", "site", "fault")]
)


class _Comparison(NamedTuple):
    """For each reading."""

    judged: Bools
    disagrees: Bools
    difference: Floats  # from the peers that it met
    variance: Floats  # of that difference; infinite if it met none
    off_by_factor: Bools


@dataclass(frozen=True, eq=False)
class Health:
    nodes: NDArray[np.str_]  # sorted
    records: NDArray[np.void]

    @classmethod
    def blank(cls) -> "Health":
        return cls(np.zeros(0, str), np.zeros(0, _RECORD))

    def of(self, nodes: NDArray[np.str_]) -> NDArray[np.void]:
        """A copy of each node's record; zeros for a stranger."""
        found, index = np.zeros(len(nodes), _RECORD), np.searchsorted(self.nodes, nodes)
        known = index < len(self.nodes)
        known[known] = self.nodes[index[known]] == nodes[known]
        found[known] = self.records[index[known]]
        return found

    def concerns(self) -> dict[str, tuple[str, float]]:
        """The fault and the offset, of the nodes that have either."""
        noted = (self.records["fault"] > 0) | (self.records["offset"] != 0)
        rows = zip(
            self.nodes[noted].tolist(),
            self.records[["fault", "offset"]][noted].tolist(),
            strict=True,
        )
        return {node: (FAULTS[fault], offset) for node, (fault, offset) in rows}

    def after(self, new: Recent, recent: Recent, model: FieldModel, inflation: float) -> "Health":
        """`new` is one step's merged rows. `inflation` scales the model's variances."""
        nodes, first, node = np.unique(new.node, return_index=True, return_inverse=True)
        record, step = self.of(nodes), int(new.step[0])
        everyone = recent.followed_by(new)
        seen = self._compare(new, everyone, model, inflation)
        rows, met = np.bincount(node), np.isfinite(seen.variance)
        judged = sum_by(node, seen.judged * 1.0)
        share = sum_by(node, seen.disagrees * 1.0) / np.maximum(judged, 1)
        record["doubt"] += _LEARNING_RATE * (share - record["doubt"]) * (judged > 0)
        # A parked node meets the same part of the field again, which is no new evidence.
        alike = _correlation(model, new.site[first], record["site"], step - record["step"]) * (
            record["repeats"] > 0
        )
        weight = (
            met / seen.variance / rows[node] * np.maximum((1 - alike) / (1 + alike), 1e-3)[node]
        )
        meeting = sum_by(node, met * 1.0) > 0
        kept = np.where(meeting, np.where(record["fault"] > 0, _KEPT_WHILE_FAULTY, _KEPT), 1)
        record["meetings"] += meeting
        record["weight"] = kept * record["weight"] + sum_by(node, weight)
        record["sum"] = kept * record["sum"] + sum_by(node, weight * seen.difference)
        spread = float(np.sqrt(_own_variance(model).mean())) + 1e-100
        precision = record["weight"] + 1 / spread**2
        offset = record["sum"] / precision
        # However long a node stays, it cannot tell its own offset from its place's character.
        parked = new.site[first] == record["site"]
        character = 2 * parked * _lasting_variance(model)[new.site[first]]
        evidence = np.abs(offset) * np.sqrt(precision / (1 + precision * character))
        suspected = (record["offset"] != 0) | (record["fault"] > 0)
        applied = (evidence > np.where(suspected, 1.5, _SIGNIFICANT)) & (
            record["meetings"] > _FEWEST_MEETINGS
        )
        stuck = _track_repeats(record, new.value[first], node, new, alike, everyone)
        # Of two nodes alone that disagree, neither can be blamed.
        apart = np.abs(record["sum"]) / (record["weight"] + 1e-300) / (_DRIFTED * spread)
        drifted = np.where(record["fault"] > 0, apart > 0.6, applied & (apart > 1) & (judged > 0))
        doubted = record["doubt"] > np.where(record["fault"] > 0, _RECOVERED_BELOW, _FAULTY_ABOVE)
        by_factor = sum_by(node, seen.off_by_factor * 1.0) > rows / 2
        kind = np.where(by_factor | ((record["fault"] == 3) & (share == 0)), 3, 2)
        kind = np.where(record["repeats"] >= _STUCK_STEPS / 2, 1, kind)
        record["fault"] = kind * (stuck | drifted | doubted)
        record["offset"] = np.clip(offset, -spread, spread) * applied * (record["fault"] == 0)
        record["step"], record["site"] = step, new.site[first]
        others = ~np.isin(self.nodes, nodes) & (self.records["step"] > step - _FORGOTTEN_AFTER)
        names = np.r_[self.nodes[others], nodes]
        order = np.argsort(names, kind="stable")
        return Health(names[order], np.concatenate([self.records[others], record])[order])

    def _compare(
        self, new: Recent, everyone: Recent, model: FieldModel, inflation: float
    ) -> _Comparison:
        step, records = int(new.step[0]), self.of(everyone.node)
        usable = (records["fault"] == 0) | (
            len(np.unique(everyone.node[records["fault"] == 0])) < 2
        )
        peers, age = everyone.where(usable), step - everyone.step[usable]
        points, steps_in_memory = (
            model.grid.site_points / model.range,
            model.memory / model.step_seconds,
        )
        tree = KDTree(np.column_stack([points[peers.site], age / steps_in_memory]))
        count = list(range(1, min(_SEARCHED, len(age)) + 1))
        here_and_now = np.column_stack([points[new.site], np.zeros(len(new.site))])
        near = tree.query(here_and_now, count)[1]
        # The latest row of every other node too, or a parked node would find only itself.
        names, last, who = np.unique(peers.node[::-1], return_index=True, return_inverse=True)
        latest, who = len(age) - 1 - last, who[::-1]
        beside = KDTree(tree.data[latest]).query(
            here_and_now,
            list(range(1, min(_PEERS + 1, len(names)) + 1)),
        )[1]
        near = np.hstack([near, latest[beside]])
        repeated = np.triu(who[near][:, :, None] == who[near][:, None], 1).any(axis=1)
        taken = ~repeated & (peers.node[near] != new.node[:, None])
        order = np.argsort(~taken, axis=1, kind="stable")[:, :_PEERS]
        near, taken = np.take_along_axis(near, order, 1), np.take_along_axis(taken, order, 1)
        alike = _correlation(
            model, np.broadcast_to(new.site[:, None], near.shape), peers.site[near], age[near]
        )
        prior, level = _own_variance(model), model.mean_at(step)
        own, theirs = prior[new.site, None], prior[peers.site][near]
        noise = 2 * (model.noise_variance + model.local_variance)
        noise += _shared_change(model, new.site[:, None], peers.site[near], age[near])
        variance = (
            inflation * (own + theirs - 2 * alike * np.sqrt(own * theirs) + noise)
            + 1e-6 * own
            + 1e-200
        )
        anomaly = model.latent(peers.value) - records["offset"][usable] - level[peers.site]
        difference = (model.latent(new.value) - level[new.site])[:, None] - anomaly[near]
        score = (difference - self.of(new.node)["offset"][:, None]) / np.sqrt(variance)
        met = taken & (alike >= _MET)
        # Those that it met outvote the far ones. A single one that agrees acquits it.
        voters = np.where((met.sum(axis=1) >= 2)[:, None], met, taken)
        against = np.maximum(
            *((voters & (sign * score > _DISAGREES)).sum(axis=1) for sign in (1, -1))
        )
        acquitted = (met.sum(axis=1) == 1) & (met & (np.abs(score) <= _DISAGREES)).any(axis=1)
        judged = voters.sum(axis=1) >= 2
        disagrees = judged & (against > voters.sum(axis=1) / 2) & ~acquitted
        # The middle peer's view, so that one bad peer gives nobody else an offset.
        ranked = np.argsort(np.where(met, difference, np.inf), axis=1, kind="stable")
        middle = np.take_along_axis(
            ranked, np.stack([(met.sum(axis=1) - 1) // 2, met.sum(axis=1) // 2], 1), 1
        )
        apart, spread = (np.take_along_axis(each, middle, 1) for each in (difference, variance))
        apart = np.take_along_axis(apart, np.abs(apart).argmin(axis=1)[:, None], 1)[:, 0]
        ratio = np.abs(new.value[:, None]) / (np.abs(peers.value[near]) + 1e-100)
        by_factor = (voters & ((ratio > 2.5) | (ratio < 0.4))).sum(axis=1) > voters.sum(axis=1) / 2
        limit = 3 * np.sqrt(own[:, 0])
        return _Comparison(
            judged,
            disagrees,
            np.clip(apart, -limit, limit) * met.any(axis=1),
            np.where(met.any(axis=1), spread.mean(axis=1), np.inf),
            disagrees & by_factor,
        )


def _own_variance(model: FieldModel) -> Floats:
    """(sites,) without the layers that the whole area shares, which set no two nodes apart."""
    shared = sum(layer.usual_variance for layer in model.layers if layer.uniform)
    return model.prior_variance() - shared


def _lasting_variance(model: FieldModel) -> Floats:
    """(sites,) of the layers that outlast the evidence for an offset."""
    variance = np.zeros(model.grid.sites)
    for layer in model.layers:
        if not layer.uniform and layer.drift.memory * (1 - _KEPT) > model.step_seconds:
            variance += layer.usual_variance
    return variance


def _shared_change(model: FieldModel, first: Ints, second: Ints, steps: Ints) -> Any:
    """The variance that those layers add to the difference between two readings."""
    change: Any = 0.0
    for layer in model.layers:
        if layer.uniform:
            here, there = layer.usual_scale(first), layer.usual_scale(second)
            kept = layer.kept_after(steps * model.step_seconds)
            change += layer.covariance.diagonal()[0] * (
                here**2 + there**2 - 2 * kept * here * there
            )
    return change


def _correlation(model: FieldModel, first: Ints, second: Ints, steps: Ints) -> Floats:
    """Low rather than high: time apart counts as if the wind blew the wrong way."""
    variance = _own_variance(model)

    def spatial(covariance: Covariance) -> Floats:
        pairs = covariance.pairs(first.ravel(), second.ravel()).reshape(first.shape)
        return np.asarray(pairs / np.sqrt(variance[first] * variance[second] + 1e-300))

    alike = spatial(model.prior) * np.exp(-model.fading_rate * np.abs(steps))
    for layer in model.layers:
        if not layer.uniform:
            kept = layer.kept_after(steps * model.step_seconds) * (steps == 0 if layer.moves else 1)
            alike += (
                spatial(layer.covariance)
                * kept
                * layer.usual_scale(first)
                * layer.usual_scale(second)
            )
    return np.asarray(alike)


def _track_repeats(
    record: NDArray[np.void],
    value: Floats,
    node: Ints,
    new: Recent,
    alike: Floats,
    everyone: Recent,
) -> Bools:
    """Counts how long each node has sent one value. True where the field must have changed."""
    constant = sum_by(node, (new.value != value[node]) * 1.0) == 0
    same = constant & (value == record["value"]) & (record["repeats"] > 0)
    record["repeats"] = np.where(same, record["repeats"] + 1, 1)
    record["change"] = np.where(same, record["change"] + 1 - alike, 0)
    record["value"] = value
    # Zero is what a working rain gauge says, and so is a value that most readings share.
    common = np.searchsorted(ordered := np.sort(everyone.value), value, "right") - np.searchsorted(
        ordered, value
    )
    rare = (value != 0) & (common < 0.6 * len(ordered))
    return np.asarray(
        rare & (record["repeats"] >= _STUCK_STEPS) & (record["change"] >= _STUCK_CHANGE)
    )
