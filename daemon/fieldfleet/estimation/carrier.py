"""What a layered belief asks of the belief that holds its moving layers.

A carrier's model has only layers that move: the main one, then `model.layers`, all plain. Its
*state* is those layers' values end to end, so it has (1 + len(model.layers)) × sites entries, and
`mean`, `variance` and `covariance` are of their sum. A live wind replaces the main layer's alone.
"""

from typing import Protocol, Self

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.dynamics import Wind


class Carrier(Belief, Protocol):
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
