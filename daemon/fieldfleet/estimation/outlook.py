"""The covariance of the field over the coming steps, roughly and cheaply, for planning routes.

Follow a parcel of the field back along the wind to where it is now. With ρ its persistence, Z the
belief's covariance now and Γ the covariance of what is renewed, parcels a and b at τ and σ steps
ahead have covariance

    ρ^(τ+σ)·Z[a, b] + (ρ^|τ−σ| − ρ^(τ+σ))·Γ[a, b]

A parcel that has yet to blow in has the prior's. This is exact for the present step, and for drift
by whole pixels away from the border. It treats diffusion as faster fading, and further
layers as if they moved and faded with the main one, each adding to Γ as much as it renews.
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
            shift = dynamics.shift(self.grid, seconds, belief.step + 1, wind)
            self.persistence = dynamics.persistence(seconds) * self._left_by_blur(dynamics, wind)
        elif isinstance(dynamics, Modes):
            shift, self.persistence = np.zeros((1, 2)), self._left_by_modes(dynamics)
            self._renewal = model.process_noise or model.prior
            self._renewal_scale = 1 / (1 - self.persistence**2)
        else:
            shift = dynamics.shift(self.grid, seconds, belief.step + 1, wind)
            self.persistence = _PROPAGATOR_PERSISTENCE
        self.moves = isinstance(self._renewal, KernelCovariance) and bool(shift.any())
        self._shift = shift * self.moves
        self._renewed = [(self._renewal, self._renewal_scale)]
        if model.layers:
            self._add_layers()

    def _add_layers(self) -> None:
        """The persistence becomes that of a correction, which lies mostly in what is renewed."""
        model = self.belief.model
        kept = [
            abs(float(layer.kept_after(np.array(model.step_seconds)))) for layer in model.layers
        ]
        persistences = np.array([self.persistence, *kept])
        # A change that the whole area shares is known from any robot, and draws none anywhere.
        sizes = [0.0 if layer.uniform else layer.usual_variance.mean() for layer in model.layers]
        renewals = np.array([self._renewal.diagonal().mean(), *sizes]) * (1 - persistences**2)
        if renewals.sum() > 0:
            self.persistence = float(np.average(persistences, weights=renewals))
        shares = (1 - persistences**2) / max(1 - self.persistence**2, 1e-12)
        self._renewed = [(self._renewal, self._renewal_scale * shares[0])]
        for layer, share in zip(model.layers, shares[1:], strict=True):
            if layer.covariate is None:
                self._renewed.append((layer.covariance, share))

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
        return float(np.sqrt(down @ prior.by_offset(rows, cols) @ across))

    def drift_at(self, place: Floats) -> Floats:
        """Rows and columns a step, near a place."""
        site = int(self.grid.site_at_index(*np.rint(place).astype(int)))
        uniform = len(self._shift) == 1 or site == OUTSIDE
        return np.asarray(self._shift.mean(axis=0) if uniform else self._shift[site])

    @cached_property
    def _by_offset(self) -> Floats | None:
        """Γ by rows and columns apart, up to twice the grid each way, if that decides it."""
        down, across = (np.arange(-2 * length, 2 * length + 1) for length in self.grid.shape)
        # Only half is worked out, since swapping two parcels changes nothing.
        half = np.zeros((len(down) // 2 + 1, len(across)))
        for covariance, scale in self._renewed:
            if not isinstance(covariance, KernelCovariance):
                return None
            half += (
                scale
                * covariance.kernel.variance
                * _offset_table(covariance, down[down >= 0], across)
            )
        return np.vstack([half[:0:-1, ::-1], half])

    def now_and_renewed(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Z and Γ between two sets of parcels."""
        rows, cols = self.grid.site_at_index(*first.T), self.grid.site_at_index(*second.T)
        inside = np.maximum(rows, 0), np.maximum(cols, 0)
        table = self._by_offset
        if table is None:
            renewed = np.sum([scale * each.block(*inside) for each, scale in self._renewed], axis=0)
        else:
            height, width = table.shape
            down = np.clip(first[:, :1] - second[:, 0] + height // 2, 0, height - 1)
            across = np.clip(first[:, 1:] - second[:, 1] + width // 2, 0, width - 1)
            renewed = table.take(down * width + across)
        now = self.belief.covariance(*inside)
        now[:, cols == OUTSIDE] = 0
        now[rows == OUTSIDE] = renewed[rows == OUTSIDE] * (cols == OUTSIDE)
        return now, renewed

    def blend(self, now: Floats, renewed: Floats, first: Floats, second: Floats | float) -> Floats:
        """The covariance at the given steps ahead, which broadcast against the matrices."""
        kept = self.persistence ** (first + second)
        return np.asarray(
            kept * now + (self.persistence ** np.abs(first - second) - kept) * renewed
        )


def _offset_table(covariance: KernelCovariance, down: Ints, across: Ints) -> Floats:
    """`across` runs from −n to n. Without a bearing, left mirrors right."""
    if covariance.kernel.across is not None:
        return covariance.by_offset(down, across)
    right = covariance.by_offset(down, across[across >= 0])
    return np.hstack([right[:, :0:-1], right])
