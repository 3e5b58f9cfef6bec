"""The latest readings, kept with the estimate so that a new one can be compared with them."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Floats, Ints, sum_by
from fieldfleet.estimation.belief import Observations
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings

KEPT = 1500
_NOTED_KEPT = 500  # rows beyond those, so that a slow node's doubt outlasts a busy fleet's readings
_SHORTEST_MEMORY = 3  # steps
_SPOT_SHARE, _SPOT_METRES = 0.25, (15.0, 250.0)  # of a pixel, and its limits
_STALE = 0.02  # of a reading's news


class Standing(IntEnum):
    PLAIN = 0  # in the map, and needed nobody's word
    HELD = 1  # wild and unconfirmed: only the error bars know of it
    SECONDED = 2  # wild, and in the map as neighbours saw the like
    VOUCHED = 3  # wild, and in the map as it was checked on the spot


class Recent(NamedTuple):
    """One row for each node, site and step, oldest first."""

    node: NDArray[np.str_]
    step: Ints
    site: Ints
    value: Floats  # in the user's units, as read
    variance: Floats  # likewise; NaN if the node states none
    x: Floats
    y: Floats
    censored: Ints  # 1 or −1 if the true value may be anywhere above or below, else 0
    standing: Ints
    expected: Floats  # what the other nodes foretold, on the filter's scale
    surprise: Floats  # the difference, in standard deviations
    misfit: Floats  # what the map then fell short of it, if that was more than noise
    reach: Floats  # metres within which its neighbours lie
    unusual: Ints  # 1 or −1 if it is part of a high or low event, else 0
    since: Ints  # the step in which that event began,
    origin: Ints  # and the site

    @classmethod
    def of(cls, readings: Readings, step: Ints, site: Ints) -> "Recent":
        """Rows that have not been compared with anything."""
        node, _, x, y, value, variance = readings
        zeros, whole = np.zeros(len(site)), np.zeros(len(site), np.int64)
        unknown = dict.fromkeys(("expected", "surprise", "misfit", "reach"), zeros)
        unset = dict.fromkeys(("censored", "standing", "unusual"), whole)
        columns: dict[str, Any] = unknown | unset | {"since": step, "origin": site}
        return cls(node.astype(str), step, site, value, variance, x, y, **columns)

    @classmethod
    def none(cls) -> "Recent":
        whole = np.zeros(0, np.int64)
        return cls.of(Readings.of([]), whole, whole)

    @property
    def held(self) -> Bools:
        return np.asarray(self.standing == Standing.HELD)

    def where(self, chosen: Bools | Ints | slice) -> "Recent":
        return Recent._make(column[chosen] for column in self)

    def groups(self) -> Ints:
        """Of one step's readings, sorted by node and site: the row that each is merged into."""
        starts = np.ones(len(self.site), bool)
        starts[1:] = (self.node[1:] != self.node[:-1]) | (self.site[1:] != self.site[:-1])
        return np.asarray(np.cumsum(starts) - 1)

    def merged(self) -> "Recent":
        group = self.groups()
        counts = np.bincount(group)
        return self.where(counts.cumsum() - counts)._replace(
            censored=np.sign(sum_by(group, self.censored * 1.0)).astype(np.int64),
            value=sum_by(group, self.value) / counts,
            variance=sum_by(group, self.variance) / counts,
        )

    def followed_by(self, newer: "Recent") -> "Recent":
        return Recent._make(map(np.concatenate, zip(self, newer, strict=True)))

    def trimmed(self) -> "Recent":
        """The last step's rows are never cut, however many they are."""
        kept = self.step == self.step.max(initial=np.iinfo(np.int64).min)
        kept[-KEPT:] = True
        noted = np.flatnonzero(~kept & (self.unusual != 0) & self.latest_at_site())
        kept[noted[-_NOTED_KEPT:]] = True
        return self.where(kept)

    def latest_at_site(self) -> Bools:
        """No later step has a row at its site."""
        sites, group = np.unique(self.site, return_inverse=True)
        last = np.full(len(sites), np.iinfo(np.int64).min)
        np.maximum.at(last, group, self.step)
        return np.asarray(self.step == last[group])

    def latest_of_node_at_site(self) -> Bools:
        node = np.unique(self.node, return_inverse=True)[1]
        key = node * (self.site.max(initial=0) + 1) + self.site
        latest = np.zeros(len(key), bool)
        latest[len(key) - 1 - np.unique(key[::-1], return_index=True)[1]] = True
        return latest

    def news(self, step: int, model: FieldModel) -> Floats:
        """The share of each row's departure that is thought to remain at that step."""
        memory = max(model.memory / model.step_seconds, _SHORTEST_MEMORY)
        return np.asarray(np.exp((self.step - step) / memory))

    def fresh(self, step: int, model: FieldModel) -> Bools:
        return self.news(step, model) > _STALE

    def noise(self, model: FieldModel) -> Floats:
        """The variance of each row about its pixel's value, on the filter's scale."""
        return model.noise_of(self.value, self.variance) + model.local_variance

    def on_one_spot(self, first: Ints, second: Ints, grid: Grid) -> Bools:
        """Closer than sharing a pixel, which may hold both a valley and a peak."""
        points = grid.projection.points(self.x, self.y)
        apart = np.linalg.norm(points[first] - points[second], axis=-1)
        near = np.clip(_SPOT_SHARE * min(grid.spacing), *_SPOT_METRES)
        return np.asarray((self.site[first] == self.site[second]) & (apart <= near))

    def excess(self, model: FieldModel) -> Floats:
        """Over what the other nodes foretold, on the filter's scale."""
        return model.latent(self.value) - self.expected

    def as_of(self, step: int, model: FieldModel) -> Observations:
        """As if taken in that step, for a new model: each is trusted less the older it is."""
        age, site = step - self.step, self.site
        aged = np.expm1(np.minimum(2 * model.fading_rate * age, 30)) * model.prior.diagonal()[site]
        for layer in model.layers:
            still_true = np.abs(layer.kept_after(age * model.step_seconds))
            aged += 2 * (1 - still_true) * layer.usual_variance[site]
        shift = model.mean_at(step)[site] - model.mean_of(self.step, site)
        return Observations.merged(site, model.latent(self.value) + shift, self.noise(model) + aged)

    def saved(self) -> dict[str, Any]:
        return {f"recent_{name}": column for name, column in self._asdict().items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], grid: Grid) -> "Recent":
        if "recent_wild" not in arrays:
            return cls._make(arrays[f"recent_{name}"] for name in cls._fields)
        # Format 1 kept no comparisons, so its wild rows cannot be heard again.
        node, step, site, value = (
            arrays[f"recent_{name}"] for name in ("node", "step", "site", "value")
        )
        unknown, (x, y) = np.full(len(site), np.nan), grid.centres(grid.pixel_of_site[site])
        rows = cls.of(Readings(node, unknown, x, y, value, unknown), step, site)
        return rows.where(~arrays["recent_wild"])
