"""Every part of every layer at full size, end to end, as the state of one dense belief."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fieldfleet.arrays import Floats
from fieldfleet.estimation.operators import Operator
from fieldfleet.estimation.recycling import empty_square
from fieldfleet.estimation.transition import Transition, Transitions
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel


@dataclass(frozen=True, eq=False)
class SideBySide:
    """A block-diagonal H."""

    operators: tuple[Operator, ...]

    def left(self, columns: Floats) -> Floats:
        blocks = np.split(columns, len(self.operators))
        return np.vstack([h.left(each) for h, each in zip(self.operators, blocks, strict=True)])

    def right(self, rows: Floats) -> Floats:
        return self.left(rows.T).T

    def back(self, columns: Floats) -> Floats:
        blocks = np.split(columns, len(self.operators))
        return np.vstack([h.back(each) for h, each in zip(self.operators, blocks, strict=True)])


@dataclass(frozen=True, eq=False)
class StackedTransition:
    parts: tuple[Transition, ...]

    @property
    def operator(self) -> Operator:
        return SideBySide(tuple(each.operator for each in self.parts))

    def move(self, vector: Floats) -> Floats:
        return self.operator.left(vector[:, None])[:, 0]

    def propagate(self, covariance: Floats) -> Floats:
        result, size = empty_square(len(covariance)), len(covariance) // len(self.parts)
        spans = [np.s_[index * size : (index + 1) * size] for index in range(len(self.parts))]
        for index, (own, part) in enumerate(zip(spans, self.parts, strict=True)):
            result[own, own] = part.propagate(np.ascontiguousarray(covariance[own, own]))
            for other, earlier in zip(spans[:index], self.parts[:index], strict=True):
                result[own, other] = part.operator.left(
                    earlier.operator.right(covariance[own, other])
                )
                result[other, own] = result[own, other].T
        return result

    def twice(self) -> "StackedTransition":
        return StackedTransition(tuple(each.twice() for each in self.parts))


class StackedTransitions:
    """`Transitions` for a model with layers."""

    def __init__(self, model: FieldModel) -> None:
        self.model = model
        self._main = Transitions(replace(model, layers=()))
        self._others: list[Transitions] = []
        for layer in model.layers:
            self._others += [Transitions(model.of_layer(layer))] * layer.parts

    @cached_property
    def prior(self) -> Floats:
        return np.asarray(block_diag(*(each.prior for each in (self._main, *self._others))))

    def into(self, step: int, wind: Wind | None) -> StackedTransition:
        others = (each.into(step, None) for each in self._others)
        return StackedTransition((self._main.into(step, wind), *others))
