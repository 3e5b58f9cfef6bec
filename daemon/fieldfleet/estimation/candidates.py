"""The two matrices that tell a planner all it needs about a set of candidate sites."""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints, sum_by
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.cores import meanwhile

# On a larger grid the sum in G runs over a lattice of this many sites.
EXACT_SUM_SITES = 5000
_LATTICE_SITES = 2500


class Candidates(NamedTuple):
    """For a covariance Z, importance W and candidates c."""

    among: Floats  # A = Z[c, c]
    influence: Floats  # G = Z[c, :]·W·Z[:, c]
    total: float  # tr(WZ): the error with no sensor


def from_rows(among: Floats, rows: Floats, variance: Floats, importance: Floats) -> Candidates:
    """`rows` is the covariance of each candidate with what is estimated, which has `variance`."""

    def influence(part: slice) -> Floats:
        weighted = rows[:, part] * np.sqrt(importance[part])
        return weighted @ weighted.T

    half = len(importance) // 2
    rest = meanwhile(lambda: influence(np.s_[half:]))
    return Candidates(among, influence(np.s_[:half]) + rest(), float(variance @ importance))


def describe(belief: Belief, sites: Ints, importance: Floats) -> Candidates:
    grid = belief.model.grid
    estimated: Ints = np.arange(grid.sites)
    if grid.sites > EXACT_SUM_SITES:
        estimated, stands_for = grid.lattice(_LATTICE_SITES)
        importance = sum_by(stands_for, importance)
    rows = belief.covariance(sites, estimated)
    among = rows[:, sites] if len(estimated) == grid.sites else belief.covariance(sites, sites)
    return from_rows(among, rows, belief.variance()[estimated], importance)
