"""What the rest of the product may ask of a belief.

A belief is a value: predicting or updating gives a new one and leaves the old one as it was. That
is what lets a forecast, a late reading or an HTTP request use one while the next step runs.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats, Ints, sum_by
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel

# No reading is trusted beyond this share of the prior variance. Rounding in the covariance is a
# few hundred times smaller, so it cannot turn a variance negative.
NOISE_FLOOR = 1e-12


class Observations(NamedTuple):
    """One step's readings, at most one a site."""

    sites: Ints
    values: Floats
    variances: Floats

    @classmethod
    def none(cls) -> Self:
        return cls.merged([], [], [])

    @classmethod
    def merged(cls, sites: ArrayLike, values: ArrayLike, variances: ArrayLike) -> Self:
        """Readings of one site see the same field value, so their weighted mean says it all."""
        where, readings, noise = np.broadcast_arrays(sites, values, variances)
        # A fixed order of summation makes the result the same whatever order they came in.
        order = np.lexsort((noise, readings, where))
        distinct, group = np.unique(where[order].astype(np.int64), return_inverse=True)
        precision = 1 / np.maximum(noise[order].astype(float), 1e-150)
        total = sum_by(group, precision, len(distinct))
        share = precision / total[group]
        return cls(distinct, sum_by(group, share * readings[order], len(distinct)), 1 / total)


class Marginals(Protocol):
    """The field u at one step, a site at a time. Vectors are indexed by site."""

    @property
    def model(self) -> FieldModel: ...

    @property
    def step(self) -> int: ...

    def mean(self) -> Floats: ...

    def variance(self) -> Floats: ...


class Belief(Marginals, Protocol):
    """Its whole distribution."""

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        """The belief that many steps later, with no readings. `wind` overrides the model's."""

    def update(self, observations: Observations) -> Self:
        """The belief after readings taken in this step."""

    def reset(self, model: FieldModel | None = None) -> Self:
        """The prior at this step, of this model or of another on the same grid."""

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        """A block of the error covariance Σt, as a new array."""

    def save(self) -> dict[str, Floats]:
        """Arrays from which `restore` rebuilds this belief."""

    def restore(self, step: int, arrays: Mapping[str, Floats]) -> Self:
        """A saved belief of the same model."""
