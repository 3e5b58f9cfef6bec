"""The whole statistical model of a field."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import Covariance, KernelCovariance
from fieldfleet.model.dynamics import Drift, Dynamics
from fieldfleet.model.grid import Grid


@dataclass(frozen=True, eq=False)
class FieldModel:
    """The field is u = mean + v + s, and a reading is u at one site plus noise.

    v moves: v ← Hv + q, with H from `dynamics`. s is drawn afresh every step.
    """

    grid: Grid
    step_seconds: float
    mean: Floats  # (sites,)
    prior: Covariance  # of v, before any reading
    dynamics: Dynamics
    noise_variance: float  # of a reading that states none
    process_noise: Covariance | None = None  # of q; None is whatever keeps v at its prior
    stationary: Covariance | None = None  # Σs
    initial: Floats | None = None  # v's mean at the start, if not zero
    non_negative: bool = False

    def mean_at(self, step: int) -> Floats:
        return self.mean

    @property
    def rests_at_prior(self) -> bool:
        """Without readings, the belief stays at the prior and returns to it."""
        return (
            isinstance(self.dynamics, Drift) and self.process_noise is None and self.initial is None
        )

    @property
    def range(self) -> float:
        """The distance in metres over which the field is related, or a guess from the grid."""
        for covariance in (self.prior, self.process_noise, self.stationary):
            if isinstance(covariance, KernelCovariance) and covariance.kernel.family != "white":
                return covariance.kernel.range
        return max(self.grid.extent) / 5

    def prior_block(self, rows: Ints, cols: Ints) -> Floats:
        """The covariance of u before any reading."""
        fresh = 0.0 if self.stationary is None else self.stationary.block(rows, cols)
        return self.prior.block(rows, cols) + fresh

    def prior_variance(self) -> Floats:
        """(sites,) variance of u before any reading."""
        fresh = np.zeros(1) if self.stationary is None else self.stationary.diagonal()
        return self.prior.diagonal() + fresh
