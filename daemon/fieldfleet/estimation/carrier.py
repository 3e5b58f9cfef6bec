"""What a layered belief asks of the belief that holds its moving layers.

A carrier's model has only layers that move: the main one, then `model.layers`, all plain. Its
*state* is those layers' values end to end, so it has (1 + len(model.layers)) × sites entries, and
`variance` and `covariance` are of their sum. A live wind replaces the main layer's alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel


class Carrier(Protocol):
    """The methods that it shares with `Belief` mean the same."""

    @property
    def step(self) -> int: ...

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self: ...

    def variance(self) -> Floats: ...

    def covariance(self, rows: Ints, cols: Ints) -> Floats: ...

    def save(self) -> dict[str, Floats]: ...

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self: ...

    @property
    def moving(self) -> Floats:
        """(state,) the mean."""

    def with_moving(self, moving: Floats) -> Self:
        """The same covariance about another mean."""

    def with_state(self, sites: Ints) -> Floats:
        """(sites, state) covariance of the layers' sum at these sites with the state."""

    def informed(self, gain: Floats, surprise: Floats) -> Self:
        """Adds gain·surprise to the mean and takes gain·gainᵀ from the covariance.

        `gain` is (state, readings), in the field's units.
        """

    def carry(self, columns: Floats, steps: int, wind: Wind | None) -> Floats:
        """(state, k) columns as `predict` would move the mean, as a new array of their type."""


@dataclass(frozen=True, eq=False)
class NothingMoves:
    """The carrier of a model whose layers are all still: it keeps only the time."""

    model: FieldModel
    step: int

    @property
    def moving(self) -> Floats:
        return np.zeros(0)

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        return replace(self, step=self.step + steps)

    def variance(self) -> Floats:
        return np.zeros(self.model.grid.sites)

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        return np.zeros((len(rows), len(cols)))

    def with_moving(self, moving: Floats) -> Self:
        return self

    def with_state(self, sites: Ints) -> Floats:
        return np.zeros((len(sites), 0))

    def informed(self, gain: Floats, surprise: Floats) -> Self:
        return self

    def carry(self, columns: Floats, steps: int, wind: Wind | None) -> Floats:
        return columns.copy()

    def save(self) -> dict[str, Floats]:
        return {}

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        return replace(self, step=step)
