"""The short public face, for notebooks. docs/python.md shows it in use."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats
from fieldfleet.coverage.analysis import Analysis, Coverage
from fieldfleet.coverage.settings import CoverageSettings
from fieldfleet.engine.estimator import Estimator
from fieldfleet.errors import InputError
from fieldfleet.estimation.kriging import krige
from fieldfleet.estimation.sizing import BeliefSettings
from fieldfleet.files.models import read_model, write_model
from fieldfleet.frames import fit, replay, validate
from fieldfleet.model.covariance import MatrixCovariance
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.readings import Readings
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import ONE_OFF_EFFORT, Plan, Problem, Search
from fieldfleet.service.config import Config, checked
from fieldfleet.service.memory import require_memory

__all__ = [
    "Filter",
    "InputError",
    "Kernel",
    "check_coverage",
    "fit",
    "krige",
    "make_model",
    "place",
    "read_model",
    "replay",
    "validate",
    "write_model",
]


def make_model(
    bounds: Sequence[float],
    pixel: float,
    *,
    crs: str = "local",
    step: float | str = 1,
    covariates: Sequence[str | Path] = (),
    **field: Any,
) -> FieldModel:
    """The keywords are the keys of the config's [field]."""
    area = {"bounds": list(bounds), "pixel": pixel, "crs": crs}
    document = {"area": area, "clock": {"step": step}, "field": field}
    return (
        Config.from_document(document, Path("make_model")).with_covariates(covariates).build_model()
    )


class Filter:
    """The kriged Kalman filter. Maps are (rows, cols), north first, NaN outside the area.

    A model that was fitted to readings goes on from the last of them.
    """

    def __init__(self, model: FieldModel) -> None:
        self.model = model
        self._estimator = Estimator(
            require_memory(model, BeliefSettings()).prior(model, model.last_known_step)
        )

    def step(
        self,
        x: ArrayLike = (),
        y: ArrayLike = (),
        values: ArrayLike = (),
        variances: ArrayLike | None = None,
    ) -> None:
        """Moves on one step, and folds in the readings taken in it."""
        noise = self.model.noise_variance if variances is None else variances
        given = [np.atleast_1d(np.asarray(each, float)) for each in (x, y, values, noise)]
        if len({each.shape for each in given[:3]}) > 1 or given[3].shape not in (
            (1,),
            given[0].shape,
        ):
            raise InputError("x, y, values and variances must have the same length")
        if not all(np.isfinite(each).all() for each in given) or (given[3] < 0).any():
            raise InputError("readings must be finite, and variances not negative")
        outside = np.flatnonzero(self.model.grid.site_at(*given[:2]) == OUTSIDE)
        if len(outside):
            raise InputError(f"reading {outside[0]} lies outside the area {self.model.grid.bounds}")
        count = len(given[0])
        readings = Readings(
            np.full(count, "", object), np.zeros(count), *np.broadcast_arrays(*given)
        )
        self._estimator = self._estimator.predict().absorb(readings)

    @property
    def mean(self) -> Floats:
        return self.forecast(0)[0]

    @property
    def std(self) -> Floats:
        return self.forecast(0)[1]

    def forecast(self, steps: int) -> tuple[Floats, Floats]:
        """The mean and standard deviation that many steps ahead."""
        if steps < 0:
            raise InputError("a forecast needs zero or more steps")
        estimate = self._estimator.predict(steps).estimate()
        return self.model.grid.image(estimate.mean), self.model.grid.image(estimate.std)

    def covariance(self, ahead: int = 0) -> Floats:
        """Σt, with a row for each pixel in the area. `ahead=1` is what `place` should plan on."""
        everywhere = np.arange(self.model.grid.sites)
        matrix = self._estimator.predict(ahead).belief.covariance(everywhere, everywhere)
        return (matrix + matrix.T) / 2


def place(
    covariance: ArrayLike,
    noise_variance: float,
    *,
    sensors: int | None = None,
    max_mse: float | None = None,
    planner: str = "default",
    seed: int = 0,
) -> Plan:
    """The best rows for that many sensors, or the fewest that bring the trace to `max_mse`."""
    matrix = MatrixCovariance.checked(np.asarray(covariance), "covariance").matrix
    if sensors is None and max_mse is None:
        raise InputError("give sensors, max_mse or both")
    objective = Objective.of_matrix(matrix)
    noise = np.full(len(matrix) if sensors is None else sensors, noise_variance)
    return solve(
        Problem(objective, noise, max_mse),
        planner,
        Search(np.random.default_rng(seed), ONE_OFF_EFFORT),
    )


def check_coverage(
    model: FieldModel, x: ArrayLike, y: ArrayLike, delta: float, *, basis: str | None = None
) -> Coverage:
    """Whether every square of side `delta` metres in the model's area holds a position."""
    east, north = np.asarray(x, float), np.asarray(y, float)
    settings = checked(CoverageSettings, {"delta": delta, "basis": basis}, Path("check_coverage"))
    return Analysis(model.grid, settings, delta).of_all(np.zeros(len(east)), east, north)
