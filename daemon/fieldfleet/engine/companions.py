"""What other quantities read, in the pixels and steps in which this one was read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Floats, Ints, sum_by
from fieldfleet.engine.recent import Recent
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings, is_censored

KEPT = 1500  # pairs with each other quantity
_SAVED = "companions_"  # before the names of its arrays


class Companions(NamedTuple):
    """One row for each believed reading and each other quantity beside it, oldest first."""

    quantity: NDArray[np.str_]  # the other one
    node: NDArray[np.str_]
    site: Ints
    value: Floats  # in the user's units
    foretold: Floats  # by this quantity's other nodes, likewise
    their_node: NDArray[np.str_]
    their_value: Floats

    @classmethod
    def none(cls) -> "Companions":
        names, numbers = np.zeros(0, str), np.zeros(0)
        return cls(names, names, np.zeros(0, np.int64), numbers, numbers, names, numbers)

    def where(self, chosen: Bools | Ints | slice) -> "Companions":
        return Companions._make(column[chosen] for column in self)

    def beside(self, quantity: str) -> "Companions":
        return self.where(self.quantity == quantity)

    def with_step(
        self, rows: Recent, foretold: Floats, others: Mapping[str, Readings], grid: Grid
    ) -> "Companions":
        parts = []
        for name in sorted({*self.quantity.tolist(), *others}):
            kept = self.beside(name)
            if name in others:
                kept = _joined([kept, _pairs(name, rows, foretold, others[name], grid)])
            parts.append(kept.where(np.s_[-KEPT:]))
        return _joined([Companions.none(), *parts])

    def saved(self) -> dict[str, Any]:
        if not len(self.site):
            return {}
        return {_SAVED + name: column for name, column in self._asdict().items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any]) -> "Companions":
        if f"{_SAVED}site" not in arrays:
            return cls.none()
        return cls._make(arrays[_SAVED + name] for name in cls._fields)


def _joined(parts: list[Companions]) -> Companions:
    return Companions._make(map(np.concatenate, zip(*parts, strict=True)))


def _pairs(name: str, rows: Recent, foretold: Floats, other: Readings, grid: Grid) -> Companions:
    """With the same node's mean in that pixel if it has one, and else another node's."""
    other = other.where(~is_censored(other.variance))
    sites, nodes = grid.site_at(other.x, other.y), other.node.astype(str)
    # In an order that does not depend on how they came.
    order = np.lexsort((other.value, nodes, sites))
    sites, nodes = sites[order], nodes[order]
    starts = np.ones(len(order), bool)
    starts[1:] = (sites[1:] != sites[:-1]) | (nodes[1:] != nodes[:-1])
    group = np.cumsum(starts) - 1
    means = sum_by(group, other.value[order]) / np.bincount(group)
    keys = list(zip(sites[starts].tolist(), nodes[starts].tolist(), strict=True))
    own = {key: index for index, key in enumerate(keys)}
    any_node = {site: index for index, (site, _) in enumerate(keys)}
    wanted = zip(rows.site.tolist(), rows.node.tolist(), strict=True)
    index = np.array([own.get(key, any_node.get(key[0], -1)) for key in wanted], np.int64)
    found = index >= 0
    return Companions(
        np.full(found.sum(), name),
        rows.node[found],
        rows.site[found],
        rows.value[found],
        foretold[found],
        nodes[starts][index[found]],
        means[index[found]],
    )
