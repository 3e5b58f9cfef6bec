"""The whole statistical model of a field."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import (
    Covariance,
    KernelCovariance,
    SampleCovariance,
    covariance_on_part,
    kernel_of,
)
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.dynamics import Drift, Dynamics, Modes
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer
from fieldfleet.model.places import Known, LinkedCovariance, Links
from fieldfleet.model.transform import Transform

DAY = 86400.0
MAIN = "main"  # the name of the layer that [field] itself describes


def daily_waves(time: Floats, harmonics: int) -> Floats:
    """(n, 2·harmonics) the cosine and sine of each harmonic of the day, at Unix times."""
    phase = np.outer(time % DAY, np.arange(1, harmonics + 1)) * (2 * np.pi / DAY)
    return np.stack([np.cos(phase), np.sin(phase)], axis=-1).reshape(len(time), 2 * harmonics)


@dataclass(frozen=True, eq=False)
class FieldModel:
    """The field is u = mean + v + s + layers, and a reading is u at one site plus noise.

    v, the main layer, moves: v ← Hv + q, with H from `dynamics`. s is drawn afresh every step.
    `memory`, `range` and `speed` are the main layer's.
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
    layers: tuple[Layer, ...] = ()  # beside the main one
    known: Known | None = None  # of the layers, from the record that the model was fitted to
    usual_surprise: float | None = None  # the readings' on that record, if not `calibration`
    floor_declared: bool = False  # the user says `non_negative`; a fit only guesses it

    def time_of(self, step: float) -> float:
        """The middle of a step, at which cycles and covariates are taken."""
        return (step + 0.5) * self.step_seconds

    def mean_at(self, step: int) -> Floats:
        """Before any reading, and without what is `known`."""
        mean = self.mean
        if self.cycle is not None:
            waves = daily_waves(np.array([self.time_of(step)]), len(self.cycle) // 2)
            mean = mean + waves[0] @ self.cycle
        for layer in self.layers:
            if layer.coefficient:
                mean = mean + layer.coefficient * layer.scale(
                    self.time_of(step), np.arange(len(mean))
                )
        return mean

    def mean_of(self, steps: Ints, sites: Ints) -> Floats:
        """`mean_at` for each pair of a step and a site."""
        mean, times = self.mean[sites], (steps + 0.5) * self.step_seconds
        if self.cycle is not None:
            cycle = np.broadcast_to(self.cycle, (len(self.cycle), self.grid.sites))[:, sites]
            mean = mean + np.vecdot(daily_waves(times, len(cycle) // 2), cycle.T)
        for layer in self.layers:
            if layer.coefficient:
                mean = mean + layer.coefficient * layer.scale(times, sites)
        return mean

    @property
    def knows_main_layer(self) -> bool:
        """`known` covers the main layer too, as it does if that is still and slow."""
        known = () if self.known is None else self.known.layers
        at_rest = self.rests_at_prior and not self.main_layer.moves
        return at_rest and any(each.name == MAIN for each in known)

    @property
    def last_known_step(self) -> int:
        """Of the record that it was fitted to; −1 if it knows nothing of places."""
        return -1 if self.known is None else int(self.known.times[-1] // self.step_seconds)

    @property
    def main_layer(self) -> Layer:
        drift = self.dynamics if isinstance(self.dynamics, Drift) else Drift(self.memory)
        return Layer(self.prior, drift, MAIN)

    @property
    def tied_to_stations(self) -> bool:
        """The main layer was learned from fixed stations, so no wind may move it."""
        linked = isinstance(self.prior, LinkedCovariance)
        return (
            linked
            and self.rests_at_prior
            and not any(layer.moves for layer in (self.main_layer, *self.layers))
        )

    @property
    def still_layers(self) -> tuple[Layer, ...]:
        """Those that nothing can move. A live wind may move the main layer at any time."""
        still = tuple(layer for layer in self.layers if not layer.moves)
        return (self.main_layer, *still) if self.tied_to_stations else still

    def moving_part(self) -> "FieldModel | None":
        """The model without its still layers and s."""
        if self.tied_to_stations:
            return None
        moving = tuple(layer for layer in self.layers if layer.moves)
        return replace(self, layers=moving, stationary=None, known=None)

    def about_zero(self) -> "FieldModel":
        layers = tuple(replace(layer, coefficient=0.0) for layer in self.layers)
        return replace(self, mean=np.zeros(self.grid.sites), cycle=None, layers=layers)

    def on_part(self, grid: Grid, sites: Ints) -> "FieldModel":
        """For a model that rests at its prior, on a grid of only these sites."""
        main = self.main_layer.on_part(grid, sites)
        cycle = self.cycle
        return replace(
            self,
            grid=grid,
            mean=self.mean[sites],
            prior=main.covariance,
            dynamics=main.drift,
            stationary=self.stationary and covariance_on_part(self.stationary, grid, sites),
            cycle=cycle if cycle is None or cycle.shape[1] == 1 else cycle[:, sites],
            layers=tuple(layer.on_part(grid, sites) for layer in self.layers),
        )

    def with_links(self, links: Links) -> "FieldModel":
        main, *layers = links.applied_to([self.main_layer, *self.layers], self.grid)
        return replace(self, prior=main.covariance, layers=tuple(layers))

    @property
    def links(self) -> Links | None:
        for covariance in (self.prior, *(layer.covariance for layer in self.layers)):
            if isinstance(covariance, LinkedCovariance):
                return covariance.stations.links
        return None

    def with_stand_ins(self) -> "FieldModel":
        """Where a forecast has run out, what it would have explained is unknown, and must count."""
        layers = [layer for layer in self.layers if not layer.stands_in]
        doubts: dict[Covariate, float] = defaultdict(float)
        for layer in layers:
            if layer.covariate is not None and not layer.steady and layer.beyond is None:
                size = layer.coefficient**2 + float(layer.covariance.diagonal().mean())
                doubts[layer.covariate] += size * float(layer.covariate.frames.var(axis=0).mean())
        for covariate, variance in doubts.items():
            unknown = KernelCovariance(Kernel(variance, self.range), self.grid)
            name = f"{covariate.name}, when missing"
            layers.append(
                Layer(unknown, Drift(self.memory), name, covariate=covariate, stands_in=True)
            )
        return replace(self, layers=tuple(layers))

    def of_layer(self, layer: Layer) -> "FieldModel":
        """One part of a layer, as a field of its own about zero."""
        zeros = np.zeros(self.grid.sites)
        return FieldModel(self.grid, self.step_seconds, zeros, layer.covariance, layer.drift, 0.0)

    def latent(self, values: Floats) -> Floats:
        return values if self.transform is None else self.transform.forward(values)

    def plain(self, latent: Floats) -> Floats:
        """The inverse of `latent`."""
        return latent if self.transform is None else self.transform.back(latent)

    def slope_of(self, values: Floats) -> Floats:
        """What turns a small variance at these values into one on the filter's scale."""
        if self.transform is None:
            return np.ones(len(values))
        return self.transform.squared_slope(values)

    def noise_of(self, values: Floats, stated: Floats) -> Floats:
        """On the filter's scale, of readings that state these variances, or NaN."""
        return np.where(np.isnan(stated), self.noise_variance, stated * self.slope_of(values))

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

    @property
    def longest_memory(self) -> float:
        return max([self.memory, *(layer.drift.memory for layer in self.layers)])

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
            kernel = kernel_of(covariance)
            if kernel is not None and kernel.family not in ("white", "uniform"):
                return min(kernel.range, kernel.across or math.inf)
            if isinstance(covariance, SampleCovariance):
                return 2 * covariance.toward.range
        return max(self.grid.extent) / 5

    def prior_block(self, rows: Ints, cols: Ints) -> Floats:
        """The covariance of u before any reading, with covariates at their usual size."""
        fresh = 0.0 if self.stationary is None else self.stationary.block(rows, cols)
        block = self.prior.block(rows, cols) + fresh
        for layer in self.layers:
            block += (
                layer.usual_scale(rows)[:, None]
                * layer.covariance.block(rows, cols)
                * layer.usual_scale(cols)
            )
        return block

    @cached_property
    def _layers_variance(self) -> Floats:
        return np.asarray(sum(layer.usual_variance for layer in self.layers))

    def prior_variance(self) -> Floats:
        """(sites,) variance of u before any reading."""
        fresh = np.zeros(1) if self.stationary is None else self.stationary.diagonal()
        return self.prior.diagonal() + fresh + self._layers_variance
