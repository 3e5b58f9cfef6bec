"""What earlier readings say of places, added to a model that exists already."""

from dataclasses import replace

import numpy as np

from fieldfleet.learning.rehearsal import KNOWN_PATTERNS, Rehearsal, on_own_sites
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.screening import believable
from fieldfleet.learning.thinning import bounded_for_a_run
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.layers import Layer
from fieldfleet.model.readings import Readings


def remembering(model: FieldModel, readings: Readings) -> FieldModel:
    """Readings from the time that the model knows already are passed over."""
    if model.known is not None:
        readings = readings.where(readings.time > model.known.times[-1] + model.step_seconds / 2)
    if not (model.layers and len(readings.time)):
        return model
    grid, seconds = model.grid, model.step_seconds
    readings = bounded_for_a_run(readings.where(believable(readings, grid, seconds)), grid, seconds)
    known = [each.places for each in model.known.layers] if model.known else [np.zeros((0, 2))]
    earlier = grid.site_at(*np.vstack(known).T)
    samples = Samples.of_readings(readings, grid, seconds, model.transform)
    samples, sites = on_own_sites(samples, earlier[earlier != OUTSIDE])
    fresh = 0.0 if model.stationary is None else float(model.stationary.diagonal().mean())
    still = replace(
        model,
        dynamics=_at_rest(model.main_layer, model.range).drift,
        layers=tuple(_at_rest(layer, model.range) for layer in model.layers),
        local_variance=model.local_variance + fresh,
    )
    everything = np.ones(len(samples.value), bool)
    rehearsal = Rehearsal(still.on_part(samples.grid, sites), samples, everything, KNOWN_PATTERNS)
    rehearsal.run()
    return replace(model, known=rehearsal.known())


def _at_rest(layer: Layer, reach: float) -> Layer:
    """To one place, a layer that blows past is one that fades sooner."""
    speed = float(np.linalg.norm(layer.drift.wind.values, axis=-1).mean())
    if not speed:
        return replace(layer, drift=Drift(layer.drift.memory))
    return replace(layer, drift=Drift(1 / (1 / layer.drift.memory + speed / reach)))
