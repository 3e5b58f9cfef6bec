"""A fitted field on top of a level that wanders, as a whole city's air does over a day.

Without it, the map between the sensors sinks back to the mean of the record it was fitted to, even
while every sensor says that those days are over.
"""

import math
from dataclasses import replace

import numpy as np

from fieldfleet.learning.samples import Samples
from fieldfleet.model.covariance import KernelCovariance, SampleCovariance
from fieldfleet.model.dynamics import Modes
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel


def with_wandering_level(model: FieldModel, samples: Samples) -> FieldModel:
    """`model` is a still parametric one.

    A record cannot show changes slower than itself, so the level is taken to vary as much as the
    record does, over the record's length.
    """
    assert isinstance(model.prior, KernelCovariance)
    grid, kernel, variance = model.grid, model.prior.kernel, float(samples.value.var())
    memory = model.memory / model.step_seconds
    local, level = math.exp(-1 / memory), math.exp(-1 / max(samples.span, memory))
    everywhere = Kernel(1, 1e3 * max(grid.extent), "squared_exponential")

    def covariance(of_kernel: float, of_level: float) -> SampleCovariance:
        total = of_kernel + of_level
        flat = np.full((1, grid.sites), math.sqrt(total))
        return SampleCovariance(
            flat, grid, everywhere, replace(kernel, variance=1), of_kernel / total
        )

    return replace(
        model,
        prior=covariance(kernel.variance, variance),
        dynamics=Modes(
            local, np.full((grid.sites, 1), level - local), np.full((1, grid.sites), 1 / grid.sites)
        ),
        process_noise=covariance(kernel.variance * (1 - local**2), variance * (1 - level**2)),
    )
