"""Drift under a prior that changes from place to place, such as one that goes round land.

The drift S does not preserve such a prior Γ, and Γ − SΓSᵀ is no covariance. So only the sites A
that are *afloat*, which draw on nothing beyond a shore, drift. The rest are kriged from them:

    H = Γ[:, A]·Γ[A, A]⁻¹·T·S[A, :]

T damps each pattern that would arrive with more variance than the prior gives it. Then HΓHᵀ ≤ Γ
for any wind, so no variance can go negative or outgrow the prior's.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.beyond import Kriged
from fieldfleet.estimation.border import Stencil
from fieldfleet.estimation.linalg import whitener
from fieldfleet.estimation.operators import Explicit, Operator, WithLowRank
from fieldfleet.model.covariance import Covariance, KernelCovariance, kernel_of
from fieldfleet.model.grid import Grid

_STRETCH = 16  # pixels along the side of a square whose shore is kriged together
_NEAREST = 40  # sites afloat that each site ashore adds to those of its stretch
_NUGGET = 1e-3  # share of the variance; keeps a smooth prior from extrapolating wildly


class Arrivals(NamedTuple):
    """Patterns that are uncorrelated both under the prior and as they arrive."""

    patterns: Floats  # (afloat, afloat) columns P, with PᵀΓP = I, and so PPᵀ = Γ⁻¹
    variance: Floats  # of each as it arrives, where the prior's is one

    @classmethod
    def of(cls, prior: Floats, arrived: Floats) -> "Arrivals":
        whiten = whitener(prior)
        variance, directions = np.linalg.eigh(whiten @ arrived @ whiten.T)
        return cls(whiten.T @ directions, variance)


def has_shores(prior: Covariance) -> bool:
    """Whether it bends a kernel to the area. A bare matrix does not say what lies outside."""
    return kernel_of(prior) is not None and not isinstance(prior, KernelCovariance)


def within_shores(prior: Floats, stencil: Stencil) -> Operator:
    """H, for a whole Γ that is positive definite."""
    sites, ashore = len(prior), stencil.receivers
    is_afloat = ~np.isin(np.arange(sites), ashore)
    drift = Explicit(sparse.diags_array(is_afloat.astype(float)) @ stencil.matrix)
    if not is_afloat.any():
        return drift
    arriving, with_afloat = stencil.matrix[is_afloat], prior[:, is_afloat]
    arrived = arriving @ (arriving @ prior).T
    patterns, variance = Arrivals.of(with_afloat[is_afloat], arrived)
    kriging = with_afloat[ashore] @ patterns @ patterns.T
    at_shore = np.zeros((sites, len(ashore)))
    at_shore[ashore, np.arange(len(ashore))] = 1
    excessive = patterns[:, variance > 1]
    damping = with_afloat @ excessive * (1 / np.sqrt(variance[variance > 1]) - 1)
    seen = np.vstack([kriging, excessive.T]) @ arriving
    return WithLowRank(drift, np.hstack([at_shore, damping]), seen)


def kriged_ashore(prior: Covariance, grid: Grid, ashore: Ints) -> list[Kriged]:
    """The sites ashore from those afloat near them, for a grid too large to use them all."""
    afloat, variance = np.setdiff1d(np.arange(grid.sites), ashore), prior.diagonal().max()
    if not len(afloat) or variance == 0:
        return []
    tree = KDTree(grid.site_points[afloat], balanced_tree=False)
    row, col = (index[ashore] // _STRETCH for index in grid.site_rows_cols)
    stretches, groups = row * grid.cols + col, []
    for stretch in np.unique(stretches):
        own = ashore[stretches == stretch]
        nearest = tree.query(grid.site_points[own], min(_NEAREST, len(afloat)))[1]
        sites = afloat[np.unique(nearest)]
        among = prior.block(sites, sites) + _NUGGET * variance * np.eye(len(sites))
        groups.append(Kriged(own, sites, np.linalg.solve(among, prior.block(sites, own)).T))
    return groups
