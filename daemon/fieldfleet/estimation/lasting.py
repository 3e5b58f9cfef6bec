"""The part of a field that stays: its mean, its covariates, and layers that fade slowly."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.layered import LayeredBelief
from fieldfleet.estimation.tiled import TiledBelief
from fieldfleet.model.field import FieldModel
from fieldfleet.model.layers import Layer

_SLOWER = 3  # times the main layer's memory


def _lasts(layer: Layer, model: FieldModel) -> bool:
    return layer.period is None and layer.drift.memory >= _SLOWER * model.memory


def has_lasting_pattern(model: FieldModel) -> bool:
    varied = (each for each in model.still_layers if each.covariate or not each.uniform)
    return bool(np.ptp(model.mean)) or any(_lasts(each, model) for each in varied)


def lasting_pattern(belief: Belief) -> Floats:
    """(sites,) in the user's units, before the step's own readings."""
    model, every = belief.model, np.arange(belief.model.grid.sites)
    time, pattern = model.time_of(belief.step), model.mean
    for layer in model.layers:
        pattern = pattern + layer.coefficient * layer.scale(time, every)
    if isinstance(belief, LayeredBelief):
        before, patterns = belief.before, belief.before.patterns
        lasts = np.repeat(
            [_lasts(each, model) for each in patterns.layers], patterns.parts_by_layer
        )
        factors = before.factors * lasts[:, None]
        pattern = pattern + patterns.spread(before.coefficients[None], factors, np.s_[:])[0]
    elif isinstance(belief, TiledBelief):
        pattern = pattern + belief.still_mean()  # tiles keep their still layers only as a sum
    return model.plain(pattern)
