"""The latest readings, kept with the estimate so that a new one can be compared with them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Floats, Ints, sum_by

KEPT = 1500


class Recent(NamedTuple):
    """One row for each node, site and step, oldest first. Values are in the user's units."""

    node: NDArray[np.str_]
    step: Ints
    site: Ints
    value: Floats
    wild: Bools  # doubted, and not confirmed yet

    @classmethod
    def none(cls) -> "Recent":
        whole = np.zeros(0, np.int64)
        return cls(np.zeros(0, str), whole, whole, np.zeros(0), np.zeros(0, bool))

    def where(self, chosen: Bools | Ints | slice) -> "Recent":
        return Recent._make(column[chosen] for column in self)

    def merged(self) -> "Recent":
        """Of one step's readings, sorted by node and site."""
        starts = np.ones(len(self.site), bool)
        starts[1:] = (self.node[1:] != self.node[:-1]) | (self.site[1:] != self.site[:-1])
        group = np.cumsum(starts) - 1
        value, wild = (
            sum_by(group, self.value) / np.bincount(group),
            sum_by(group, self.wild * 1.0) > 0,
        )
        return self.where(starts)._replace(value=value, wild=wild)

    def followed_by(self, newer: "Recent") -> "Recent":
        return Recent._make(map(np.concatenate, zip(self, newer, strict=True)))

    def joined(self, newer: "Recent") -> "Recent":
        """A step's rows are never cut, however many they are."""
        return self.followed_by(newer).where(np.s_[-max(KEPT, len(newer.site)) :])
