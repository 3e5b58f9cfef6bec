"""The whole statistical model of a field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import Covariance, KernelCovariance, SampleCovariance
from fieldfleet.model.dynamics import Drift, Dynamics, Modes
from fieldfleet.model.grid import Grid
from fieldfleet.model.layers import Layer
from fieldfleet.model.transform import Transform

DAY = 86400.0


def daily_waves(time: Floats, harmonics: int) -> Floats:
    """(n, 2·harmonics) the cosine and sine of each harmonic of the day, at Unix times."""
    phase = np.outer(time % DAY, np.arange(1, harmonics + 1)) * (2 * np.pi / DAY)
    return np.stack([np.cos(phase), np.sin(phase)], axis=-1).reshape(len(time), 2 * harmonics)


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
    local_variance: float = 0.0  # shared by the readings of one site and step; no part of the map
    cycle: Floats | None = None  # (waves, 1 or sites) added to the mean; see `daily_waves`
    transform: Transform | None = None  # if given, all of the above is on its scale
    calibration: float = 1.0  # factor on published standard deviations
    provisional: bool = False  # a stand-in until a model has been learned
    layers: tuple[Layer, ...] = ()  # added to v and s

    def mean_at(self, step: int) -> Floats:
        if self.cycle is None:
            return self.mean
        waves = daily_waves(np.array([(step + 0.5) * self.step_seconds]), len(self.cycle) // 2)
        return np.asarray(self.mean + waves[0] @ self.cycle)

    def latent(self, values: Floats) -> Floats:
        return values if self.transform is None else self.transform.forward(values)

    def with_noise(self, std: float) -> "FieldModel":
        """For readings with this standard deviation, in the user's units."""
        slope = 1.0
        if self.transform is not None:
            slope = float(self.transform.squared_slope(self.transform.back(self.mean)).mean())
        return replace(self, noise_variance=std**2 * slope)

    def typical_at(self, step: int) -> Floats:
        """The map with no readings, in the user's units."""
        if self.transform is None:
            return self.mean_at(step)
        return self.transform.moments(self.mean_at(step), np.sqrt(self.prior_variance()))[0]

    @cached_property
    def memory(self) -> float:
        """Seconds in which the field forgets a reading; infinite if that is not known."""
        if isinstance(self.dynamics, Modes):
            return -self.step_seconds / math.log(max(self.dynamics.radius, 1e-9))
        return self.dynamics.memory if isinstance(self.dynamics, Drift) else math.inf

    @cached_property
    def speed(self) -> float:
        """Of the strongest wind in the model, in m/s."""
        if not isinstance(self.dynamics, Drift):
            return 0.0
        return float(np.linalg.norm(self.dynamics.wind.values, axis=-1).max())

    @property
    def fading_rate(self) -> float:
        """How fast, a step, a reading stops telling of its own place: by fading and by drifting."""
        return self.step_seconds / self.memory + self.speed * self.step_seconds / self.range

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
            if isinstance(covariance, SampleCovariance):
                return 2 * covariance.toward.range
        return max(self.grid.extent) / 5

    def prior_block(self, rows: Ints, cols: Ints) -> Floats:
        """The covariance of u before any reading."""
        fresh = 0.0 if self.stationary is None else self.stationary.block(rows, cols)
        return self.prior.block(rows, cols) + fresh

    def prior_variance(self) -> Floats:
        """(sites,) variance of u before any reading."""
        fresh = np.zeros(1) if self.stationary is None else self.stationary.diagonal()
        return self.prior.diagonal() + fresh
