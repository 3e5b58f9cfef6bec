"""A model as a few numbers, which suit any grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fieldfleet.learning.footprint import Road
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.likelihood import Parameters
from fieldfleet.learning.samples import SAME_NODE
from fieldfleet.learning.terms import Term
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.field import MAIN, FieldModel
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer
from fieldfleet.model.places import Links
from fieldfleet.model.transform import Transform

_DOUBT_BEYOND = 0.75  # of the coefficient


@dataclass(frozen=True)
class Slope:
    """How the field goes with a covariate."""

    centre: float
    spread: float  # terms see the covariate about its centre, over this
    coefficient: float
    read: tuple[float, float]  # the covariate's lowest and highest at any sample


@dataclass(frozen=True, eq=False)
class Recipe:
    """Variances are in units of `spread` squared."""

    parameters: Parameters
    level: float
    spread: float
    scatter: float | None
    step_seconds: float
    transform: Transform | None
    slopes: Mapping[str, Slope] = field(default_factory=dict)
    road: Road | None = None
    trusted_range: float = math.inf  # of a level, where the readings cover only part of the area
    links: Links | None = None
    loss: float = math.inf
    nugget_doubt: float = 0.0

    @property
    def moves(self) -> bool:
        return self.parameters.term(MAIN).moves

    @property
    def nugget(self) -> float:
        """With each node's own error, which the filter counts as noise."""
        own = sum(term.variance for term in self.parameters.terms if term.covariate == SAME_NODE)
        return self.parameters.nugget + own

    @property
    def field_terms(self) -> list[Term]:
        return [term for term in self.parameters.terms if term.covariate != SAME_NODE]

    def kernel(self, term: Term) -> Kernel:
        variance, stretch = term.variance * self.spread**2, term.stretch
        if term.covariate is not None:
            return Kernel(variance / self.slopes[term.covariate].spread ** 2, 1.0, "uniform")
        reach = self.trusted_range if term.uniform else term.range
        if math.isinf(reach):
            return Kernel(variance, 1.0, "uniform")
        kernel = Kernel(
            variance, reach, "matern", 2.5 if term.uniform else round(term.smoothness, 2)
        )
        if self.road is not None:
            return replace(kernel, across=min(reach, self.road.across), bearing=self.road.bearing)
        if any(stretch):
            root = math.sqrt(stretch.ratio)
            return replace(kernel, range=reach * root, across=reach / root, bearing=stretch.bearing)
        return kernel

    def layer(self, term: Term, ground: Ground) -> Layer:
        seconds = self.step_seconds
        covariance = ground.covariance(self.kernel(term))
        wind = Schedule.constant([term.east / seconds, term.north / seconds])
        drift = Drift(term.memory * seconds, wind, Schedule.constant(term.spread / (2 * seconds)))
        layer = Layer(covariance, drift, term.name, term.period and term.period * seconds)
        if term.covariate is None:
            return layer
        slope = self.slopes[term.covariate]
        coefficient = slope.coefficient if term.name == term.covariate else 0.0
        covariate = ground.covariates[term.covariate]
        return replace(layer, covariate=covariate, centre=slope.centre, coefficient=coefficient)

    def _beyond(self, linear: Layer, ground: Ground) -> Layer:
        """Past the values that were read, the effect may as well level off as go on."""
        slope = self.slopes[linear.name]
        variance = (_DOUBT_BEYOND * slope.coefficient) ** 2 + float(
            linear.covariance.diagonal()[0]
        ) / 10
        doubt = KernelCovariance(Kernel(variance, 1.0, "uniform"), ground.grid)
        name = f"{linear.name}, beyond"
        return replace(linear, covariance=doubt, name=name, coefficient=0.0, beyond=slope.read)

    def on(self, ground: Ground) -> FieldModel:
        layers = {term.name: self.layer(term, ground) for term in self.field_terms}
        main, unit = layers.pop(MAIN), self.spread**2
        noise, local = self.nugget, 0.0
        if self.scatter is not None:
            noise, local = self.scatter, self.nugget
        model = FieldModel(
            ground.grid,
            self.step_seconds,
            np.full(ground.grid.sites, self.level),
            main.covariance,
            main.drift,
            noise_variance=noise * unit,
            local_variance=local * unit,
            transform=self.transform,
            layers=(
                *layers.values(),
                *(self._beyond(layers[name], ground) for name in self.slopes),
            ),
        )
        model = model.with_stand_ins()
        return model if self.links is None else model.with_links(self.links)
