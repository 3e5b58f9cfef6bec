"""A field is a sum of layers, each with its own variance, range, memory and motion."""

from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import Covariance
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.dynamics import Drift


@dataclass(frozen=True, eq=False)
class Layer:
    """Σ factor(place, time) · w(place, time), over one or two fields w, its *parts*.

    Each w has this covariance, and fades and moves as `drift` says. A plain layer has one part
    with a factor of one. A cycle has two, under a cosine and a sine, so that each place gets its
    own amplitude and phase. With a covariate as the factor, w is the error of its coefficient.
    """

    covariance: Covariance
    drift: Drift
    name: str = ""
    period: float | None = None  # seconds
    covariate: Covariate | None = None
    coefficient: float = 0.0  # of the covariate, before any reading

    @property
    def parts(self) -> int:
        return 1 if self.period is None else 2

    @property
    def moves(self) -> bool:
        return bool(self.drift.wind.values.any() or self.drift.diffusion.values.any())

    def factors(self, time: Floats | float, sites: Ints) -> Floats:
        """(parts, sites), at one Unix time or at one for each site."""
        scale = np.ones(len(sites)) if self.covariate is None else self.covariate.at(time, sites)
        if self.period is None:
            return scale[None]
        phase = 2 * np.pi * (np.asarray(time) % self.period) / self.period
        return np.array([scale * np.cos(phase), scale * np.sin(phase)])
