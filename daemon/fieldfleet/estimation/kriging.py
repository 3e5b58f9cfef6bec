"""Kriging of scattered readings, with no time axis."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.estimation.belief import NOISE_FLOOR
from fieldfleet.estimation.linalg import slices, whitener
from fieldfleet.model.kernels import Kernel


class Kriged(NamedTuple):
    mean: Floats
    variance: Floats


def krige(
    positions: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    kernel: Kernel,
    *,
    noise_variance: ArrayLike = 0.0,
    mean: float | Literal["constant", "linear"] = "constant",
) -> Kriged:
    """The field at `targets` (m, dims), from `values` (n,) at `positions` (n, dims), in metres.

    A number for `mean` is simple kriging, "constant" (an unknown mean) is ordinary kriging, and
    "linear" is universal kriging with a drift linear in the coordinates.
    """
    known, wanted = (np.atleast_2d(np.asarray(each, float)) for each in (positions, targets))
    readings = np.asarray(values, float)
    if readings.shape != known.shape[:1] or known.shape[1] != wanted.shape[1] or not known.size:
        raise InputError(
            f"krige needs positions (n, dims), values (n,) and targets (m, dims); "
            f"it got {known.shape}, {readings.shape} and {wanted.shape}"
        )
    if not all(np.isfinite(each).all() for each in (known, readings, wanted)):
        raise InputError("krige needs finite positions and values; drop the rows that have NaN")
    level = 0.0 if isinstance(mean, str) else mean

    def drift(points: Floats) -> Floats:
        terms = np.hstack([np.ones((len(points), 1)), (points - known.mean(axis=0)) / kernel.range])
        return terms[:, : 0 if not isinstance(mean, str) else 1 if mean == "constant" else None]

    noise = np.broadcast_to(np.maximum(noise_variance, NOISE_FLOOR * kernel.variance), len(known))
    whiten = whitener(kernel.between(known, known) + np.diag(noise))
    terms, anomaly = whiten @ drift(known), whiten @ (readings - level)
    if terms.size and np.linalg.matrix_rank(terms) < terms.shape[1]:
        raise InputError('these positions cannot fix a linear drift; use mean="constant"')
    drift_covariance = np.linalg.inv(terms.T @ terms)
    coefficients = drift_covariance @ terms.T @ anomaly
    result = Kriged(np.empty(len(wanted)), np.empty(len(wanted)))
    for part in slices(len(wanted), 4096):
        reach = kernel.between(wanted[part], known) @ whiten.T
        unexplained = drift(wanted[part]) - reach @ terms
        result.mean[part] = level + reach @ anomaly + unexplained @ coefficients
        from_drift = (unexplained @ drift_covariance * unexplained).sum(axis=1)
        result.variance[part] = np.maximum(kernel.variance - (reach**2).sum(axis=1) + from_drift, 0)
    return result
