"""Few fixed sensors that keep each watch point within its limit, given what the filter knows."""

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.belief import NOISE_FLOOR
from fieldfleet.planning.objective import inverse
from fieldfleet.planning.sparse_kriging import KrigingProblem

# A sensor that would remove less than this share of a point's limit is not worth waking for it.
_USELESS = 1e-3


def fewest_awake(problem: KrigingProblem, limits: Floats, cost: Floats, reserve: Bools) -> Ints:
    """The problem holds the filter's predicted covariances, so its mean is known.

    Sensors in `reserve` are woken only if the others cannot reach the limits.
    """
    among = problem.among + NOISE_FLOOR * problem.scale * np.eye(len(cost))
    reach, variance, unknown = (
        problem.reach.copy(),
        problem.variance.copy(),
        among.diagonal().copy(),
    )
    learned, awake = np.zeros((0, len(cost))), list[int]()
    for barred in (reserve, np.zeros(len(cost), bool)):
        while (variance > limits).any():
            removed = reach**2 / np.maximum(unknown, 1e-9 * problem.scale)[:, None]
            excess = np.maximum(variance - limits, 0)
            help_ = (np.minimum(removed, excess) / limits).sum(axis=1)
            help_[barred], help_[awake] = 0, 0
            if help_.max(initial=0) <= min(_USELESS, 0.1 * (excess / limits).sum()):
                break
            best = int((help_ / cost).argmax())
            spread = np.sqrt(max(unknown[best], 1e-9 * problem.scale))
            column, felt = (among[best] - learned[:, best] @ learned) / spread, reach[best] / spread
            learned, reach = np.vstack([learned, column]), reach - np.outer(column, felt)
            variance, unknown = variance - felt**2, unknown - column**2
            awake.append(best)
    return _without_spares(
        problem, among, awake, np.maximum(limits, variance * (1 + 1e-9)), cost + 9 * reserve
    )


def _without_spares(
    problem: KrigingProblem, among: Floats, awake: list[int], limits: Floats, cost: Floats
) -> Ints:
    for sensor in sorted(awake, key=lambda each: -cost[each]):
        rest = np.array([each for each in awake if each != sensor], np.int64)
        reach = problem.reach[rest]
        left = problem.variance - (reach * (inverse(among[np.ix_(rest, rest)]) @ reach)).sum(axis=0)
        if (left <= limits).all():
            awake.remove(sensor)
    return np.array(sorted(awake), np.int64)
