"""What the fleet's believed readings have lately shown that the field can do, model or no model."""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.recent import Recent

_LATELY = 10  # steps
_FEWEST_NODES = 5
_PATCHY_SHARE = 0.8  # of the nodes
_LARGEST_BY_CHANCE = 2.0  # of a node's surprises in that time
_OFTEN_DRY = 0.1  # of the readings
_SHOWER_SEEN_BY = 3  # nodes, so that two broken ones do not excuse each other
_HEAVIEST_SHOWER = 3.0  # times what they all reached


class Precedent(NamedTuple):
    patchiness: float = 1.0  # above one if most nodes have had a surprise
    showers: tuple[float, float] = (np.inf, -np.inf)  # values that may come anywhere, alone


def precedent_in(recent: Recent, step: int) -> Precedent:
    lately = recent.where(~recent.held & (recent.step >= step - _LATELY))
    names, node = np.unique(lately.node, return_inverse=True)
    if len(names) < _FEWEST_NODES:
        return Precedent()
    usual = np.quantile(_largest(node, np.abs(lately.surprise)), _PATCHY_SHARE, method="lower")
    patchiness = max(float(usual) / _LARGEST_BY_CHANCE, 1.0)
    dry = lately.value == 0
    if lately.value.min() < 0 or dry.mean() < _OFTEN_DRY or len(set(node[dry])) < _FEWEST_NODES:
        return Precedent(patchiness)
    reached = float(np.sort(_largest(node, lately.value))[-_SHOWER_SEEN_BY])
    return Precedent(patchiness, (0.0, _HEAVIEST_SHOWER * reached))


def _largest(node: Ints, values: Floats) -> Floats:
    largest = np.zeros(node.max() + 1)
    np.maximum.at(largest, node, values)
    return largest
