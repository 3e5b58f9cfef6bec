"""A fitted field on top of a level that wanders, as a whole city's air does over a day.

Without it, the map between the sensors sinks back to the mean of the record it was fitted to, even
while every sensor says that those days are over.
"""

from dataclasses import replace

from fieldfleet.learning.samples import Samples
from fieldfleet.learning.structures import LEVEL
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer


def with_wandering_level(model: FieldModel, samples: Samples) -> FieldModel:
    """For a model written by hand; a fit to readings has such a layer already.

    A record cannot show changes slower than itself, so the level is taken to vary as much as the
    record does, over the record's length.
    """
    everywhere = KernelCovariance(Kernel(float(samples.value.var()), 1.0, "uniform"), model.grid)
    memory = max(samples.span * model.step_seconds, model.memory)
    return replace(model, layers=(*model.layers, Layer(everywhere, Drift(memory), LEVEL)))
