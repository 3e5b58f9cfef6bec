"""Whether the papers' propagator lets the field grow without bound."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.transition import Transitions
from fieldfleet.model.dynamics import Propagator
from fieldfleet.model.field import FieldModel

_ITERATIONS = 100


def growth(model: FieldModel) -> float:
    """The long-run factor by which H scales the field each step. The default drift never grows."""
    if not isinstance(model.dynamics, Propagator):
        return 1.0
    transitions, factors = Transitions(model), []
    field: Floats = np.ones(model.grid.sites)
    for step in range(_ITERATIONS):
        field = transitions.into(step, None).move(field)
        factors.append(float(field.max()))
        if factors[-1] == 0:
            return 0.0
        field /= factors[-1]
    return float(np.exp(np.log(factors[_ITERATIONS // 2 :]).mean()))
