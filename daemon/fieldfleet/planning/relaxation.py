"""The papers' convex problems, solved without an SDP solver.

At weights w₀ with slope s, error(w) ≤ error(w₀) + Σ b·(1/w − 1/w₀) for b = s·w₀². Each problem is
separable under that bound, so a step is w = min(1, √(b / price)) for the right price. Steps stay
feasible and never make things worse, and convexity says how far from the optimum they still are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fieldfleet.arrays import Floats, Ints
from fieldfleet.planning.objective import Objective
from fieldfleet.planning.problem import never

_TINY = 1e-100


class Relaxed(NamedTuple):
    weights: Floats
    value: float  # of what was minimised
    bound: float  # the optimum is no lower


@dataclass(frozen=True)
class Patience:
    iterations: int = 20_000
    tolerance: float = 1e-5  # relative gap between value and bound
    should_stop: Callable[[], bool] = never


def minimise_error(
    objective: Objective,
    noise: float,
    count: tuple[int, int],
    price: Floats | float = 0.0,
    patience: Patience | None = None,
) -> Relaxed:
    """min error(w) + priceᵀw, with Σw within `count`: problem 36 of the 2018 paper."""
    patience = patience or Patience()
    prices = np.broadcast_to(price, objective.size).astype(float)
    weights = np.full(objective.size, count[1] / objective.size)
    bound = -np.inf
    for iteration in range(patience.iterations):
        error, slope = objective.relaxed(weights, noise)
        value, gradient = error + float(prices @ weights), prices - slope
        ordered = np.sort(gradient)
        cheapest = ordered[: np.clip((ordered < 0).sum(), *count)].sum()
        bound = max(bound, value + float(cheapest - gradient @ weights))
        last = iteration == patience.iterations - 1
        if last or value - bound <= patience.tolerance * abs(value) or patience.should_stop():
            break
        weights = _spend(slope * weights**2 + _TINY, prices, *count)
    return Relaxed(weights, value, bound)


def _spend(benefit: Floats, prices: Floats, fewest: float, most: float) -> Floats:
    """argmin Σ (benefit / w + prices·w), for w ≤ 1 and fewest ≤ Σw ≤ most."""

    def at(extra: float, base: Floats = prices) -> Floats:
        return np.asarray(np.minimum(1, np.sqrt(benefit / np.maximum(base + extra, _TINY**2))))

    wanted = float(np.clip(at(0).sum(), fewest, most))
    if wanted == at(0).sum():
        return at(0)
    above = prices - prices.min()
    if not above.any() or wanted >= len(benefit):
        return _fill(np.sqrt(benefit), wanted)
    # The price that all pay may be negative, so search on a scale that starts at the lowest.
    low, high = (
        np.log(_TINY**2),
        np.log(benefit.max() * (len(benefit) / max(wanted, 1e-9)) ** 2) + 1,
    )
    if at(np.exp(high), above).sum() >= wanted:
        return at(np.exp(high), above)
    if at(np.exp(low), above).sum() <= wanted:
        # The cheapest are full; the rest of the quota goes to the next cheapest.
        full = above == 0
        weights = np.ones(len(benefit))
        rest = wanted - full.sum()
        weights[~full] = _spend(benefit[~full], prices[~full], rest, rest)
        return weights
    extra = brentq(lambda log: at(np.exp(log), above).sum() - wanted, low, high, xtol=1e-12)
    return at(np.exp(extra), above)


def _fill(shape: Floats, total: float) -> Floats:
    """min(1, m·shape), for the m that makes the sum `total`."""
    if total >= len(shape):
        return np.ones(len(shape))
    ordered = np.sort(shape)[::-1]
    scales = (total - np.arange(len(shape))) / np.cumsum(ordered[::-1])[::-1]
    return np.asarray(np.minimum(1, shape * scales[np.argmax(scales * ordered <= 1)]))


def minimise_count(
    objective: Objective,
    noise: float,
    max_error: float,
    cost: Floats | float = 1.0,
    start: Floats | None = None,
    quota: tuple[Ints, int] | None = None,
    patience: Patience | None = None,
) -> Relaxed:
    """min costᵀw, with error(w) ≤ max_error: problem 34 of the 2016 paper.

    `quota` is each candidate's snapshot, and the least that a snapshot's weights may sum to (35).
    The start must meet the threshold. The bound leaves the quota out.
    """
    patience = patience or Patience()
    costs = np.broadcast_to(cost, objective.size).astype(float)
    weights = np.ones(objective.size) if start is None else start
    bound, value = 0.0, np.inf
    for _ in range(patience.iterations):
        error, slope = objective.relaxed(weights, noise)
        before, value = value, float(costs @ weights)
        needed = float(slope @ weights)
        bound = max(bound, _cheapest_cover(slope, costs, needed + error - max_error))
        stalled = quota is not None and before - value <= 1e-3 * patience.tolerance * value
        if stalled or value - bound <= patience.tolerance * value or patience.should_stop():
            break
        allowance = needed + max_error - error
        weights = _meet(slope * weights**2 + _TINY, costs, allowance, quota)
    return Relaxed(weights, float(costs @ weights), bound)


def _cheapest_cover(slope: Floats, costs: Floats, needed: float) -> float:
    """min costsᵀw with slopeᵀw ≥ needed: the problem with its constraint linearised."""
    order = np.argsort(-slope / costs)
    return float(
        np.interp(needed, np.r_[0, slope[order].cumsum()], np.r_[0, costs[order].cumsum()])
    )


def _meet(
    benefit: Floats, costs: Floats, allowance: float, quota: tuple[Ints, int] | None
) -> Floats:
    """argmin costsᵀw, for w ≤ 1 and Σ benefit / w ≤ allowance."""
    if allowance <= benefit.sum():
        return np.ones(len(benefit))
    shape = np.sqrt(benefit / costs)
    order = np.argsort(-shape)
    full = np.cumsum(benefit[order]) - benefit[order]
    scales = np.cumsum((benefit / shape)[order][::-1])[::-1] / (allowance - full)
    fits = scales * shape[order] <= 1
    scale = float(scales[np.argmax(fits)] if fits.any() else 1 / shape.min())
    weights = np.minimum(1, scale * shape)
    if quota is None or np.bincount(quota[0], weights).min() >= quota[1]:
        return weights
    groups = [quota[0] == snapshot for snapshot in np.unique(quota[0])]

    def at(log_scale: float) -> Floats:
        for group in groups:
            scaled = benefit[group] * np.exp(2 * log_scale) + _TINY
            weights[group] = _spend(scaled, costs[group], min(quota[1], group.sum()), np.inf)
        return weights

    def excess(log_scale: float) -> float:
        return float((benefit / at(log_scale)).sum() - allowance)

    low, high = np.log(scale) - 10, np.log(scale)
    if excess(low) <= 0 or excess(high) >= 0:
        return at(low if excess(low) <= 0 else high)
    return at(brentq(excess, low, high, xtol=1e-10))
