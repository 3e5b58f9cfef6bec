"""The belief that holds a model in one piece: dense or low-rank, and layered if it must be."""

from functools import partial

import numpy as np

from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.layered import LayeredBelief
from fieldfleet.estimation.lowrank import LowRankBelief
from fieldfleet.model.field import FieldModel

WholeBelief = DenseBelief | LowRankBelief | LayeredBelief


def make_belief(model: FieldModel, step: int, rank: int | None, patterns: int) -> WholeBelief:
    """The prior. A `rank` of None is dense."""
    if rank is None:
        if model.still_layers:
            return LayeredBelief.prior(model, step, DenseBelief.prior, patterns)
        return DenseBelief.prior(model, step)
    if model.still_layers:
        carrier = partial(LowRankBelief.prior, rank=rank)
        return LayeredBelief.prior(model, step, carrier, patterns, np.float32)
    return LowRankBelief.prior(model, step, rank)
