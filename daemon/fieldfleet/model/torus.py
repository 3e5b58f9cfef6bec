"""A grid with a margin, wrapped round, on which covariance and drift are convolutions."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Taps, Wind
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel

_ROUGHENING = 1e-3  # share of the difference between neighbouring pixels that may be spurious
_DIED_AWAY = 1e-7  # correlation
_MOST_LAPS = 6  # each way; bounds the work for a range far longer than the torus


def longest_reach(kernel: Kernel, correlation: float) -> float:
    """Metres beyond which the correlation is below this level in every direction."""
    if kernel.family == "uniform":
        return math.inf
    return kernel.reach(correlation) * max(1, (kernel.across or 0) / kernel.range)


@dataclass(frozen=True, eq=False)
class Torus:
    """The grid lies in the top left corner. Spectra have the layout of a real 2-D FFT."""

    grid: Grid
    shape: tuple[int, int]

    @classmethod
    def around(cls, grid: Grid, margin: float) -> "Torus":
        """With at least `margin` metres between the grid's far edge and its near one."""
        rows = fft.next_fast_len(grid.rows + math.ceil(margin / grid.spacing[1]), real=True)
        cols = fft.next_fast_len(grid.cols + math.ceil(margin / grid.spacing[0]), real=True)
        return cls(grid, (rows, cols))

    def spectrum(self, kernel: Kernel) -> Floats:
        """The power of a field on the torus that has this covariance over the grid."""
        covariance = KernelCovariance(kernel, self.grid)
        down, across = ((np.arange(n) + n // 2) % n - n // 2 for n in self.shape)
        power = fft.rfft2(kernel.variance * covariance.by_offset(down, across)).real
        # A kernel that has not died away half way round has a crease there, and so negative powers.
        # Dropping them adds roughness, which can dwarf that of a smooth field.
        added = fft.irfft2(np.maximum(-power, 0), self.shape)[0, 0]
        neighbours = covariance.by_offset(np.arange(2), np.arange(2)).ravel()[1:]
        if added > _ROUGHENING * kernel.variance * (1 - neighbours.max()):
            power = kernel.variance * self._wrapped_power(covariance, down, across)
        return np.asarray(np.maximum(power, 0))

    def _wrapped_power(self, covariance: KernelCovariance, down: Ints, across: Ints) -> Floats:
        """Of the correlation summed over every way round the torus, which has no crease."""
        kernel, (rows, cols) = covariance.kernel, self.shape
        reach = longest_reach(kernel, _DIED_AWAY)
        laps = []
        for length, pixel in zip(self.shape, self.grid.spacing[::-1], strict=True):
            most = math.ceil(min(reach / (length * pixel) - 0.5, _MOST_LAPS))
            laps.append(range(-most, most + 1))
        wrapped = np.zeros(self.shape)
        for laps_down, laps_across in product(*laps):
            wrapped += covariance.by_offset(down + laps_down * rows, across + laps_across * cols)
        # What comes the long way round is nearly the same everywhere, so it is taken off the level.
        return np.asarray(fft.rfft2(wrapped - (wrapped[0, 0] - 1)).real)

    def transfer(self, drift: Drift, seconds: float, step: int, wind: Wind | None = None) -> Floats:
        """The spectrum of H, for the drift as it is in the middle of the area."""

        def response(taps: Taps, frequency: Floats) -> Floats:
            site = 0 if len(taps.first) == 1 else self.grid.lattice(1)[0][0]
            offsets = taps.first[site] + np.arange(taps.weights.shape[1])
            waves = np.exp(2j * np.pi * np.outer(frequency, offsets))
            return np.asarray(waves @ taps.weights[site])

        down, across = drift.taps(self.grid, seconds, step, wind)
        return drift.persistence(seconds) * np.outer(
            response(down, fft.fftfreq(self.shape[0])),
            response(across, fft.rfftfreq(self.shape[1])),
        )

    def crop(self, image: Floats) -> Floats:
        """(..., sites) from (..., *shape)."""
        return self.grid.at_sites(image[..., : self.grid.rows, : self.grid.cols])
