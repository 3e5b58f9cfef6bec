"""How much a step of wind deforms a field on the Earth, where even a constant wind is not rigid."""

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.border import points_beyond
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.grid import OUTSIDE

_PROBES = 100  # sites; enough where one shift serves all, since the strain then varies smoothly


def strain(prior: KernelCovariance, shift: Floats) -> float:
    """The log of the largest factor by which a short distance, as the kernel sees it, changes.

    `shift` is (1 or sites, 2) rows and columns.
    """
    grid = prior.grid
    if not (grid.projection.on_earth and shift.any()):
        return 0.0
    row, col = grid.site_rows_cols
    sites = grid.lattice(_PROBES)[0] if len(shift) == 1 else np.arange(grid.sites)
    below = grid.site_at_index(row[sites] + 1, col[sites])
    beside = grid.site_at_index(row[sites], col[sites] + 1)
    corners = np.array([sites, below, beside])[:, (below != OUTSIDE) & (beside != OUTSIDE)]
    moved = np.broadcast_to(shift, (grid.sites, 2))[corners]
    sources = points_beyond(prior, row[corners] - moved[..., 0], col[corners] - moved[..., 1])
    down, both, across = _metric(sources)
    own_down, own_both, own_across = _metric(prior.points[corners])
    with np.errstate(divide="ignore", invalid="ignore"):
        # The eigenvalues of one metric in terms of the other, which are squared factors.
        area = own_down * own_across - own_both**2
        mean = (down * own_across + across * own_down - 2 * both * own_both) / (2 * area)
        spread = np.sqrt(np.maximum(mean**2 - (down * across - both**2) / area, 0))
        logs = np.abs(np.log([mean - spread, mean + spread])) / 2
    # A pixel on a pole, or one whose source is off the Earth, has no shape to compare.
    return float(logs[np.isfinite(logs)].max(initial=0))


def _metric(corners: Floats) -> tuple[Floats, Floats, Floats]:
    """From (3, n, dims) places, those below and those beside: the dot products of the two steps."""
    down, across = corners[1:] - corners[0]
    return (down**2).sum(axis=1), (down * across).sum(axis=1), (across**2).sum(axis=1)
