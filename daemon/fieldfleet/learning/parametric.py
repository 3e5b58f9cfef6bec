"""A model of a few numbers: a mean with trend and daily cycle, and a drifting Matérn field."""

from dataclasses import dataclass, replace

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.learning.likelihood import Parameters, fit_parameters
from fieldfleet.learning.samples import Samples, offsets
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.field import DAY, FieldModel, daily_waves
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.transform import Transform


def harmonics_for(steps: int, step_seconds: float, most: int) -> int:
    """A daily cycle needs a few days, and a few steps to each wave."""
    return min(most, int(DAY / step_seconds / 4)) if steps * step_seconds >= 3 * DAY else 0


@dataclass(frozen=True, eq=False)
class Parametric:
    parameters: Parameters
    coefficients: Floats  # level; slopes east and north, a metre; then the daily waves
    scatter: float | None
    step_seconds: float
    transform: Transform | None

    @classmethod
    def fit(
        cls,
        samples: Samples,
        transform: Transform | None,
        trend: bool,
        start: Parameters | None = None,
        wind: tuple[float, float] | None = None,
        blocks: int = 40,
    ) -> "Parametric":
        harmonics = harmonics_for(samples.span, samples.step_seconds, 2) * trend
        waves = daily_waves((samples.step + 0.5) * samples.step_seconds, harmonics)
        size = max(samples.grid.extent)
        terms = np.column_stack([samples.metres / size * trend, waves])
        centred = terms - terms.mean(axis=0)
        # A little ridge, or a fleet on one road would tilt the whole map.
        ridge = 1e-3 * len(terms) * np.eye(terms.shape[1])
        slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ samples.value)
        level = float((samples.value - terms @ slopes).mean())
        anomalies = replace(samples, value=samples.value - level - terms @ slopes)
        parameters = fit_parameters(anomalies, start, wind, blocks)
        coefficients = np.r_[level, slopes[:2] / size, slopes[2:]]
        return cls(parameters, coefficients, samples.scatter, samples.step_seconds, transform)

    def on(self, grid: Grid) -> FieldModel:
        """For a grid with the same centre as the one that was fitted."""
        found, seconds, repeats = self.parameters, self.step_seconds, self.scatter is not None
        wind = Schedule.constant([found.east / seconds, found.north / seconds])
        return FieldModel(
            grid,
            seconds,
            self.coefficients[0] + offsets(grid) @ self.coefficients[1:3],
            KernelCovariance(
                Kernel(found.variance, found.range, "matern", round(found.smoothness, 2)), grid
            ),
            Drift(found.memory * seconds, wind, Schedule.constant(found.spread / (2 * seconds))),
            noise_variance=(self.scatter or 0.0) if repeats else found.nugget,
            local_variance=found.nugget if repeats else 0.0,
            cycle=self.coefficients[3:, None] if len(self.coefficients) > 3 else None,
            transform=self.transform,
        )
