"""Watch points, and which fixed nodes stay awake for them."""

from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.engine.roster import Node, noise_of, sites_of
from fieldfleet.engine.settings import EngineSettings, WatchPoint
from fieldfleet.errors import InputError
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.readings import length_of, opening_of
from fieldfleet.planning.sparse_kriging import KrigingProblem, fewest_within
from fieldfleet.planning.waking import fewest_awake

_NEAREST = 30  # sensors considered for each watch point; further ones are screened by these


def watch_sites(points: Sequence[WatchPoint], grid: Grid) -> Ints:
    sites = np.array([grid.site_at(*point.on(grid)) for point in points], np.int64)
    for point, site in zip(points, sites, strict=True):
        if site == OUTSIDE:
            raise InputError(f"watch point '{point.name}' is outside the area; move it")
    return sites


class DutyRota:
    def __init__(self, grid: Grid, settings: EngineSettings) -> None:
        self._settings = settings
        limited = [point for point in settings.watch if point.max_std is not None]
        self._sites = watch_sites(limited, grid)
        self._allowed = np.array([point.max_std for point in limited], float) ** 2
        self._limits = self._allowed  # on the belief's scale
        self._awake_since: dict[str, float] = {}
        self._kriged: tuple[str, list[int]] | None = None  # a digest of the nodes, and the choice
        self._kriged_by: FieldModel | None = None

    def remembered(self) -> dict[str, Any]:
        return {"awake_since": self._awake_since, "kriged": self._kriged}

    def recall(self, remembered: Mapping[str, Any]) -> None:
        self._awake_since = dict(remembered["awake_since"])
        self._kriged = remembered["kriged"] and tuple(remembered["kriged"])

    def plan(
        self, belief: Belief, weights: Floats, fixed: list[Node]
    ) -> tuple[dict[str, bool], list[Node]]:
        """Whether each node should be awake in the belief's step, and those to count on."""
        seconds, grid = belief.model.step_seconds, belief.model.grid
        now = opening_of(belief.step, seconds)
        patience = self._settings.sleep.patience or length_of(belief.step - 1, seconds)
        # A silent node is left awake, so that it can show that it is back.
        silent = {
            node.name
            for node in fixed
            if now - self._awake_since.get(node.name, now) >= patience * (1 - 1e-6)
            and now - node.read > patience
        }
        inside = sites_of(fixed, grid) != OUTSIDE
        usable = [
            n for n, there in zip(fixed, inside, strict=True) if there and n.name not in silent
        ]
        if len(self._sites) and usable:
            self._limits = self._allowed / np.maximum(weights[self._sites], 1e-100)
            usable = self._choose(belief, usable)
        awake = silent | {node.name for node in (usable if len(self._sites) else fixed)}
        self._awake_since = {name: self._awake_since.get(name, now) for name in awake}
        return {node.name: node.name in awake for node in fixed}, usable

    def _choose(self, belief: Belief, nodes: list[Node]) -> list[Node]:
        model, points = belief.model, belief.model.grid.site_points
        distance = cdist(points[self._sites], points[sites_of(nodes, model.grid)])
        nodes = [
            nodes[index] for index in np.unique(np.argsort(distance, kind="stable")[:, :_NEAREST])
        ]
        battery = np.nan_to_num(np.array([node.battery for node in nodes], float), nan=1.0)
        low = battery < self._settings.fleet.low_battery
        if self._settings.sleep.method == "filter":
            problem = self._problem(belief.covariance, nodes, belief)
            awake = fewest_awake(problem, self._limits, 2 - battery, low)
        else:
            awake = self._by_kriging(belief, nodes, low)
        return [nodes[index] for index in awake]

    def _problem(
        self, covariance: Callable[[Ints, Ints], Floats], nodes: list[Node], belief: Belief
    ) -> KrigingProblem:
        sites = sites_of(nodes, belief.model.grid)
        return KrigingProblem(
            covariance(sites, sites) + np.diag(noise_of(nodes, belief.model)),
            covariance(sites, self._sites),
            covariance(self._sites, self._sites).diagonal(),
        )

    def _by_kriging(self, belief: Belief, nodes: list[Node], low: Bools) -> Ints:
        """The choice rests on the prior alone, so it stands until the nodes change."""
        model = belief.model
        if self._kriged_by not in (None, model):
            self._kriged = None
        self._kriged_by = model
        about = (
            self._sites.tobytes(),
            low.tobytes(),
            np.log(self._limits).round(1).tobytes(),
            [(n.name, n.x, n.y, n.noise_variance) for n in nodes],
        )
        key = blake2b(repr(about).encode(), digest_size=16).hexdigest()
        if self._kriged is None or self._kriged[0] != key:
            for pool in (np.flatnonzero(~low), np.arange(len(nodes))):
                if len(pool):
                    problem = self._problem(model.prior_block, [nodes[i] for i in pool], belief)
                    chosen = fewest_within(problem, self._limits)
                    self._kriged = key, pool[chosen].tolist()
                    if (problem.variances(chosen) <= self._limits).all():
                        break
        return np.array(self._kriged[1], np.int64) if self._kriged else np.arange(len(nodes))
