"""The belief that holds a model in one piece: dense or low-rank, and layered if it must be."""

from functools import partial

import numpy as np

from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.layered import LayeredBelief
from fieldfleet.estimation.lowrank import LowRankBelief
from fieldfleet.model.field import FieldModel

WholeBelief = DenseBelief | LowRankBelief | LayeredBelief

DOUBLE_SITES = 1000  # on more, patterns are in single precision, which halves their cost


def make_belief(model: FieldModel, step: int, rank: int | None, patterns: int) -> WholeBelief:
    """The prior. A `rank` of None is dense."""
    if rank is None:
        if model.still_layers:
            varied = any(not layer.uniform for layer in model.still_layers)
            dtype = np.float32 if varied and model.grid.sites > DOUBLE_SITES else np.float64
            return LayeredBelief.prior(model, step, DenseBelief.prior, patterns, dtype)
        return DenseBelief.prior(model, step)
    if model.still_layers:
        carrier = partial(LowRankBelief.prior, rank=rank)
        return LayeredBelief.prior(model, step, carrier, patterns, np.float32, dense=False)
    return LowRankBelief.prior(model, step, rank)
