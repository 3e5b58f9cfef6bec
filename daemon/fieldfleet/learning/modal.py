"""A model learned from snapshots: POD modes that drive the field, over a tapered covariance.

The next anomaly is ρ times the present one, plus a ridge regression on its leading modes. Q comes
from what that leaves in frames that the regression did not see; taken from the frames that it did
see, the intervals come out too narrow.
"""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.learning.history import History
from fieldfleet.learning.usual import by_place
from fieldfleet.model.covariance import SampleCovariance
from fieldfleet.model.dynamics import Modes
from fieldfleet.model.field import FieldModel
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.transform import Transform

FEWEST_FRAMES = 40
MOST_SITES = 10_000  # it needs the dense belief
_MOST_FRAMES = 1500
_MOST_MODES = 60
_FOLDS = 6
_SAMPLE_RANK = 200
_RENEWED = 0.02  # share of the anomalies' own covariance added to Q, for weather not seen yet


def _leading(rows: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """The leading part of the SVD, by way of the small Gram matrix."""
    values, left = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][:count]
    strengths = np.sqrt(values[kept])
    return left[:, kept], strengths, left[:, kept].T @ rows / strengths[:, None]


def _regress(
    anomalies: Floats, frames: Ints, persistence: float, ridge: float, modes: int
) -> Modes:
    left, strengths, patterns = _leading(anomalies[frames], modes)
    change = anomalies[frames + 1] - persistence * anomalies[frames]
    shrunk = strengths / (strengths**2 + ridge * (anomalies[frames] ** 2).sum())
    return Modes(persistence, (change.T @ left) * shrunk, patterns).stable()


def _compressed(rows: Floats) -> Floats:
    _, strengths, patterns = _leading(rows, _SAMPLE_RANK)
    return patterns * strengths[:, None]


def fit_modes(
    history: History, transform: Transform | None, reach: float, ridge: float, shrinkage: float
) -> FieldModel:
    """`reach`, the anomalies' range as one layer, sets the lengths of the taper and shrinkage."""
    history = history.part(max(len(history.frames) - _MOST_FRAMES, 0))
    grid, seconds, count = history.grid, history.step_seconds, len(history.frames)
    usual = by_place(history, transform)
    anomalies = np.nan_to_num(usual.anomalies)
    modes = min(_MOST_MODES, count // 6, grid.sites // 4 + 1)
    patterns = _leading(anomalies, max(modes // 2, 1))[2]
    rest = anomalies - anomalies @ patterns.T @ patterns
    persistence = float(np.clip((rest[1:] * rest[:-1]).sum() / ((rest**2).sum() + 1e-300), 0, 0.99))
    every, unexplained = np.arange(count - 1), []
    for fold in np.array_split(every, _FOLDS):
        dynamics = _regress(anomalies, np.setdiff1d(every, fold), persistence, ridge, modes)
        unexplained.append(anomalies[fold + 1] - dynamics.left(anomalies[fold].T).T)
    taper = Kernel(1, max(3 * reach, max(grid.extent)) / min(2 * shrinkage, 1), "matern")
    toward = Kernel(1, min(reach, max(grid.extent) / 2) / 2, "matern")

    def covariance(rows: Floats, shrinkage: float) -> SampleCovariance:
        return SampleCovariance(_compressed(rows / np.sqrt(count)), grid, taper, toward, shrinkage)

    return FieldModel(
        grid,
        seconds,
        usual.mean,
        covariance(anomalies, shrinkage / 10),
        _regress(anomalies, every, persistence, ridge, modes),
        noise_variance=0.0,
        process_noise=covariance(
            np.vstack([*unexplained, np.sqrt(_RENEWED) * anomalies]), shrinkage
        ),
        cycle=usual.cycle,
        transform=transform,
    )
