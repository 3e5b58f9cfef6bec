"""A kernel as a short sum of Gaussians: ρ(d) ≈ Σ share · exp(−d²/scale²).

Every family here is such a mixture over a continuum of scales, so a few positive shares come close.
"""

import math

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.model.kernels import Kernel

_SCALE_RATIO = 1.2  # between one candidate and the next
_SMALLEST_SCALE = 0.8  # of the shortest distance; any smaller is as good as white
_LARGEST_SCALE = 30.0  # ranges; the roughest Matérn has a very long tail
_DISTANCES = 120
_CORRELATION_ERROR = 0.01
# Interpolation depends on how fast correlation first falls, so 1 − ρ is held to a share of itself.
_VARIOGRAM_ERROR = 0.03
_WEIGHT_OF_THE_SUM = 1e3  # beside that of a distance, so that the shares add up to one
_NO_WORSE = 1.1  # times the least error, where even that is over what is allowed
_ROUNDING = 1e-9


def gaussian_mixture(kernel: Kernel, shortest: float) -> list[tuple[float, float]]:
    """(scale, share) for distances from `shortest` metres up. What is left of one is white."""
    from scipy.optimize import nnls

    if kernel.correlation(np.array([shortest]))[0] < _CORRELATION_ERROR:
        return []
    if kernel.family == "squared_exponential" and kernel.range >= _SMALLEST_SCALE * shortest:
        return [(kernel.range, 1.0)]
    smallest, largest = _SMALLEST_SCALE * shortest, _LARGEST_SCALE * max(kernel.range, shortest)
    scales = np.geomspace(smallest, largest, math.ceil(math.log(largest / smallest, _SCALE_RATIO)))
    distances = np.geomspace(shortest, 2 * largest, _DISTANCES)
    # In terms of 1 − ρ, and in units of the error allowed. The first column is the white part.
    wanted = 1 - kernel.correlation(distances)
    allowed = np.clip(_VARIOGRAM_ERROR * wanted, _ROUNDING, _CORRELATION_ERROR)
    parts = np.column_stack([np.ones(_DISTANCES), -np.expm1(-((distances[:, None] / scales) ** 2))])
    sum_weight = _WEIGHT_OF_THE_SUM / _CORRELATION_ERROR
    design = np.vstack([parts / allowed[:, None], np.full(parts.shape[1], sum_weight)])
    target = np.append(wanted / allowed, sum_weight)

    def fit(chosen: list[int]) -> tuple[float, list[int], Floats]:
        columns = design[:, [0, *chosen]]
        shares = nnls(columns, target, maxiter=100 * columns.shape[1])[0]
        return float(np.abs(columns @ shares - target).max()), chosen, shares

    _, chosen, shares = fit(list(range(1, parts.shape[1])))
    least_error, chosen, shares = fit([each for each in chosen if shares[each] > 0] or chosen)
    # Each scale costs as much time and memory as any other, so drop all that can be spared.
    while len(chosen) > 1:
        trials = (fit([each for each in chosen if each != dropped]) for dropped in chosen)
        error, fewer, fewer_shares = min(trials, key=lambda trial: trial[0])
        if error > max(1.0, _NO_WORSE * least_error):
            break
        chosen, shares = fewer, fewer_shares
    shares = shares / shares.sum()
    pairs = zip(chosen, shares[1:], strict=True)
    return [(float(scales[column - 1]), float(share)) for column, share in pairs if share > 0]
