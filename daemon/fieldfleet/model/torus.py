"""A grid with a margin, wrapped round, on which covariance and drift are convolutions."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fieldfleet.arrays import Floats
from fieldfleet.model.dynamics import Drift, Taps, Wind
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel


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
        down, across = (np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape)
        distance = self.grid.offset_distances(down, across)
        return np.asarray(
            np.maximum(fft.rfft2(kernel.variance * kernel.correlation(distance)).real, 0)
        )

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
