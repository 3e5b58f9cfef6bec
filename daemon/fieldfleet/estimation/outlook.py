"""The covariance of the field over the coming steps, roughly and cheaply, for planning routes.

Follow a parcel of the field back along the wind to where it is now. With ρ its persistence, Z the
belief's covariance now and Γ the covariance of what is renewed, parcels a and b at τ and σ steps
ahead have covariance

    ρ^(τ+σ)·Z[a, b] + (ρ^|τ−σ| − ρ^(τ+σ))·Γ[a, b]

A parcel that has yet to blow in has the prior's. This is exact for the present step, and for drift
by whole pixels away from the border. It treats diffusion as faster fading.
"""

from functools import cached_property

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Modes, Wind
from fieldfleet.model.grid import OUTSIDE

_PROPAGATOR_PERSISTENCE = 0.9  # its true decay depends on the scale, and may be growth
_FOLLOWED_STEPS = 3


class Outlook:
    """Parcels are (n, 2) whole rows and columns, which may lie off the grid."""

    def __init__(self, belief: Belief, wind: Wind | None) -> None:
        self.belief, self.grid = belief, belief.model.grid
        model, dynamics, seconds = belief.model, belief.model.dynamics, belief.model.step_seconds
        self._renewal, self._renewal_scale = model.prior, 1.0
        if isinstance(dynamics, Drift):
            shift = dynamics.conditions(belief.step + 1, wind)[0] * seconds
            self.persistence = dynamics.persistence(seconds) * self._left_by_blur(dynamics, wind)
        elif isinstance(dynamics, Modes):
            shift, self.persistence = np.zeros((1, 2)), self._left_by_modes(dynamics)
            self._renewal = model.process_noise or model.prior
            self._renewal_scale = 1 / (1 - self.persistence**2)
        else:
            shift = dynamics.conditions(seconds, belief.step + 1, wind)[0]
            self.persistence = _PROPAGATOR_PERSISTENCE
        self.moves = isinstance(self._renewal, KernelCovariance) and bool(shift.any())
        self._shift = shift[:, ::-1] / self.grid.spacing[::-1] * (-1, 1) * self.moves

    def _left_by_modes(self, modes: Modes) -> float:
        """What a step leaves of a reading's correction, which the modes carry longer than ρ."""
        corrections = self.belief.covariance(np.arange(self.grid.sites), self.grid.lattice(64)[0])
        later = corrections
        for _ in range(_FOLLOWED_STEPS):
            later = modes.left(later)
        left = max((later * corrections).sum(), 0) / ((corrections**2).sum() + 1e-300)
        return min(float(left ** (1 / _FOLLOWED_STEPS)), 0.99)

    def _left_by_blur(self, drift: Drift, wind: Wind | None) -> float:
        """The share of the standard deviation that one step of blurring leaves."""
        model, prior = self.belief.model, self._renewal
        if not isinstance(prior, KernelCovariance):
            return 1.0
        taps = drift.taps(self.grid, model.step_seconds, self.belief.step + 1, wind)
        down, across = (np.convolve(w, w[::-1]) for w in (t.weights.mean(axis=0) for t in taps))
        rows, cols = (np.arange(len(each)) - len(each) // 2 for each in (down, across))
        distance = self.grid.offset_distances(rows, cols)
        return float(np.sqrt(down @ prior.kernel.correlation(distance) @ across))

    def drift_at(self, place: Floats) -> Floats:
        """Rows and columns a step, near a place."""
        site = int(self.grid.site_at_index(*np.rint(place).astype(int)))
        uniform = len(self._shift) == 1 or site == OUTSIDE
        return np.asarray(self._shift.mean(axis=0) if uniform else self._shift[site])

    @cached_property
    def _by_offset(self) -> Floats | None:
        if not isinstance(self._renewal, KernelCovariance):
            return None
        kernel, grid = self._renewal.kernel, self.grid
        rows, cols = np.arange(2 * grid.rows + 1), np.arange(2 * grid.cols + 1)
        distance = grid.offset_distances(rows, cols)
        return kernel.variance * kernel.correlation(distance)

    def now_and_renewed(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Z and Γ between two sets of parcels."""
        rows, cols = self.grid.site_at_index(*first.T), self.grid.site_at_index(*second.T)
        table = self._by_offset
        if table is None:
            renewed = self._renewal_scale * self._renewal.block(
                np.maximum(rows, 0), np.maximum(cols, 0)
            )
        else:
            down = np.minimum(np.abs(first[:, :1] - second[:, 0]), len(table) - 1)
            across = np.minimum(np.abs(first[:, 1:] - second[:, 1]), table.shape[1] - 1)
            renewed = table.take(down * table.shape[1] + across)
        now = self.belief.covariance(np.maximum(rows, 0), np.maximum(cols, 0))
        now[:, cols == OUTSIDE] = 0
        now[rows == OUTSIDE] = renewed[rows == OUTSIDE] * (cols == OUTSIDE)
        return now, renewed

    def blend(self, now: Floats, renewed: Floats, first: Floats, second: Floats | float) -> Floats:
        """The covariance at the given steps ahead, which broadcast against the matrices."""
        kept = self.persistence ** (first + second)
        return np.asarray(
            kept * now + (self.persistence ** np.abs(first - second) - kept) * renewed
        )
