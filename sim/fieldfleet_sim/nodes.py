"""Simulated nodes. Each keeps its place as a fractional (row, col) of the grid."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import Kind, Target
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid


def random_place(grid: Grid, rng: np.random.Generator) -> Floats:
    site = rng.integers(grid.sites)
    return np.array([index[site] for index in grid.site_rows_cols], float)


@dataclass(eq=False)
class Node:
    """A fixed node: it stays, and measures every step."""

    kind: ClassVar[Kind] = "fixed"
    name: str
    model: FieldModel
    rng: np.random.Generator
    place: Floats
    mute: bool = field(default=False, init=False)

    def act(self, step: int, target: Target | None) -> list[Floats]:
        """Lives through a step, and returns the places at which it measured."""
        return [self.place]


@dataclass(eq=False)
class Bus(Node):
    """Drives a closed route of a few stops, along rows and columns like streets."""

    kind: ClassVar[Kind] = "incidental"

    def __post_init__(self) -> None:
        grid = self.model.grid
        stops = [self.place, *(random_place(grid, self.rng) for _ in range(5)), self.place]
        corners = [[(a[0], b[1]), b] for a, b in pairwise(stops)]
        self._route = np.array([stops[0], *(point for leg in corners for point in leg)])
        self._along = np.r_[0, np.abs(np.diff(self._route, axis=0)).sum(axis=1).cumsum()]
        self._pace = self.rng.uniform(0.7, 1.3) * max(1, max(grid.shape) / 40)
        self._driven = 0.0

    def act(self, step: int, target: Target | None) -> list[Floats]:
        self._driven = (self._driven + self._pace) % max(self._along[-1], 1e-9)
        self.place = np.array(
            [np.interp(self._driven, self._along, axis) for axis in self._route.T]
        )
        return [self.place]


@dataclass(eq=False)
class Buoy(Node):
    """Drifts with the wind where it is and with eddies, and is put back when it runs aground."""

    kind: ClassVar[Kind] = "incidental"

    def act(self, step: int, target: Target | None) -> list[Floats]:
        model, grid = self.model, self.model.grid
        move = 0.5 * self.rng.standard_normal(2)
        if isinstance(model.dynamics, Drift):
            shift = model.dynamics.shift(grid, model.step_seconds, step, None)
            site = grid.site_at(*grid.coordinates(*self.place))
            move += shift[0 if len(shift) == 1 else site]
        self.place = self.place + move
        if grid.site_at(*grid.coordinates(*self.place)) == OUTSIDE:
            self.place = random_place(grid, self.rng)
        return [self.place]
