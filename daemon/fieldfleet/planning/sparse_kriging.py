"""Ordinary kriging from few sensors (Liu, Masazade, Fardad and Varshney, 2014).

Minimise ½·variance + γ·(sensors used), with each point's weights summing to one. For several
points a sensor is off only if its whole row of weights is zero, so the penalty is on rows: on a
row's largest magnitude, which keeps the convex form a QP. For one point that is the paper's |w|.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from fieldfleet.arrays import Floats, Ints

Method = Literal["cardinality", "reweighted", "qp"]

_OFF = 1e-5
_NU = 1e-2  # in the reweighting c = 1 / (|w| + ν); the paper omits the magnitude
_ADMM_ITERATIONS = 3000
_GAMMAS = np.geomspace(1e-6, 1, 40)  # times the field's variance


@dataclass(frozen=True, eq=False)
class KrigingProblem:
    among: Floats  # (n, n) covariance of the readings, noise included
    reach: Floats  # (n, p) their covariance with the points of interest
    variance: Floats  # (p,) of the field at those points

    def weights(self, awake: Ints) -> Floats:
        """(awake, p) ordinary kriging weights."""
        bordered = _bordered(self.among[np.ix_(awake, awake)], 1e-12 * self.scale)
        wanted = np.vstack([self.reach[awake], np.ones(len(self.variance))])
        return np.asarray(np.linalg.solve(bordered, wanted)[:-1])

    def variances(self, awake: Ints) -> Floats:
        """(p,) after solving again on these sensors alone, with no penalty."""
        weights = self.weights(awake)
        spread = self.among[np.ix_(awake, awake)] @ weights - 2 * self.reach[awake]
        return np.asarray(self.variance + (weights * spread).sum(axis=0))

    @property
    def scale(self) -> float:
        return float(self.among.diagonal().mean()) or 1.0


def _bordered(matrix: Floats, added: float) -> Floats:
    bordered = np.ones((len(matrix) + 1,) * 2)
    bordered[:-1, :-1], bordered[-1, -1] = matrix + added * np.eye(len(matrix)), 0
    return bordered


def _admm(
    problem: KrigingProblem,
    rho: float,
    sparsify: Callable[[Floats], Floats],
    start: Floats,
    tolerance: float,
) -> Floats:
    """Equations 10 to 12. The matrix of equation 14 does not change, so it is inverted once."""
    solver = np.linalg.inv(_bordered(problem.among, rho))
    fixed = solver[:-1, :-1] @ problem.reach + solver[:-1, -1:]
    sparse, dual = start, np.zeros_like(start)
    for _ in range(_ADMM_ITERATIONS):
        weights = fixed + rho * solver[:-1, :-1] @ (sparse - dual)
        before, sparse = sparse, sparsify(weights + dual)
        dual += weights - sparse
        if max(np.linalg.norm(weights - sparse), np.linalg.norm(sparse - before)) <= tolerance:
            break
    return sparse


def _even(problem: KrigingProblem) -> Floats:
    return np.full(problem.reach.shape, 1 / len(problem.among))


def cardinality_admm(problem: KrigingProblem, gamma: float) -> Floats:
    """Section III-A, with the paper's ρ = 30 and ε = 10⁻³ for unit variance.

    From the paper's even start a high γ zeroes every weight at once and never settles, so γ is
    raised in stages.
    """
    rho, weights = 30 * problem.scale, _even(problem)

    def keep_large(price: float, rows: Floats) -> Floats:
        return np.asarray(rows * ((rows**2).sum(axis=1, keepdims=True) > 2 * price / rho))

    for price in gamma / 4.0 ** np.arange(5, -1, -1):
        weights = _admm(problem, rho, partial(keep_large, price), weights, 1e-3)
    return weights


def l1_admm(
    problem: KrigingProblem, penalty: Floats, start: Floats, tolerance: float = 1e-5
) -> Floats:
    """Problem 18, with `penalty` = γ·c for each sensor."""
    rho = 0.5 * problem.scale
    taken = np.arange(1, problem.reach.shape[1] + 1)

    def shrink(rows: Floats) -> Floats:
        largest = -np.sort(-np.abs(rows), axis=1)
        cap = ((largest.cumsum(axis=1) - penalty[:, None] / rho) / taken).max(axis=1, keepdims=True)
        return np.asarray(np.sign(rows) * np.minimum(np.abs(rows), np.maximum(cap, 0)))

    return _admm(problem, rho, shrink, start, tolerance)


def l1_qp(problem: KrigingProblem, penalty: Floats, start: Floats) -> Floats:
    """Problem 19, by a general solver. Slow beyond a few hundred weights."""
    from scipy.optimize import LinearConstraint, minimize

    sensors, points = problem.reach.shape

    def cost(variables: Floats) -> tuple[float, Floats]:
        weights, caps = variables[:-sensors].reshape(sensors, points), variables[-sensors:]
        slope = problem.among @ weights - problem.reach
        value = (weights * (slope - problem.reach)).sum() / 2 + penalty @ caps
        return float(value) / problem.scale, np.r_[slope.ravel(), penalty] / problem.scale

    each, row = np.eye(sensors * points), np.repeat(np.eye(sensors), points, axis=0)
    sums = np.hstack([np.tile(np.eye(points), sensors), np.zeros((points, sensors))])
    rules = [
        LinearConstraint(sums, 1, 1),
        LinearConstraint(np.block([[each, row], [-each, row]]), 0),
    ]
    first, options = (
        np.r_[start.ravel(), np.abs(start).max(axis=1)],
        {"ftol": 1e-13, "maxiter": 1000},
    )
    found = minimize(cost, first, jac=True, method="SLSQP", constraints=rules, options=options)
    return np.asarray(found.x[:-sensors].reshape(sensors, points))


def sparse_choice(problem: KrigingProblem, gamma: float, method: Method = "reweighted") -> Ints:
    """The sensors that stay on at this price."""
    if method == "cardinality":
        weights = cardinality_admm(problem, gamma)
    else:
        weights, cost = _even(problem), np.ones(len(problem.among))
        for _ in range(8):
            before = weights
            weights = (l1_qp if method == "qp" else l1_admm)(problem, gamma * cost, weights)
            cost = 1 / (np.abs(weights).max(axis=1) + _NU)
            if np.abs(weights - before).max() < 1e-3:
                break
    used = np.flatnonzero(np.abs(weights).max(axis=1) > _OFF)
    return used if len(used) else problem.reach.sum(axis=1).argmax()[None]


def variance_curve(
    problem: KrigingProblem,
    method: Method = "reweighted",
    most: int | None = None,
    polish: bool = True,
) -> dict[int, Ints]:
    """The best choice found for each number of sensors, by sweeping γ.

    A sweep skips some numbers and stops in local optima. Polishing fills the gaps and swaps.
    """
    size = len(problem.among)
    most, best = min(most or size, size), dict[int, Ints]()

    def total(awake: Ints) -> float:
        return float(problem.variances(awake).sum())

    def offer(awake: Ints) -> None:
        if len(awake) not in best or total(awake) < total(best[len(awake)]):
            best[len(awake)] = np.sort(awake)

    for gamma in _GAMMAS[::-1] * problem.scale * len(problem.variance):
        offer(choice := sparse_choice(problem, float(gamma), method))
        if len(choice) > most:
            break
    for count in range(1, most + 1) if polish else ():
        offer(_with_one_more(problem, best[count - 1] if count > 1 else np.zeros(0, np.int64)))
        for start in [best[count], *_each_one_fewer(best.get(count + 1))[: 1 + 8 // count]]:
            offer(_swapped(problem, start))
    return {count: awake for count, awake in sorted(best.items()) if count <= most}


def _each_one_fewer(awake: Ints | None) -> list[Ints]:
    return [] if awake is None else [np.delete(awake, index) for index in range(len(awake))]


def _with_one_more(problem: KrigingProblem, awake: Ints) -> Ints:
    if not len(awake):
        alone = problem.among.diagonal()[:, None] - 2 * problem.reach
        return np.array([alone.sum(axis=1).argmin()])
    bordered = _bordered(problem.among[np.ix_(awake, awake)], 1e-12 * problem.scale)
    others = np.vstack([problem.among[awake], np.ones(len(problem.among))])
    solved = np.linalg.solve(bordered, others)
    wanted = np.vstack([problem.reach[awake], np.ones(len(problem.variance))])
    unknown = np.maximum(
        problem.among.diagonal() - (solved * others).sum(axis=0), 1e-10 * problem.scale
    )
    gain = ((problem.reach - solved.T @ wanted) ** 2).sum(axis=1) / unknown
    gain[awake] = -1
    return np.append(awake, gain.argmax())


def _swapped(problem: KrigingProblem, awake: Ints) -> Ints:
    def total(choice: Ints) -> float:
        return float(problem.variances(choice).sum())

    while True:
        best = min((_with_one_more(problem, rest) for rest in _each_one_fewer(awake)), key=total)
        if total(best) >= total(awake) * (1 - 1e-9) - 1e-12 * problem.scale:
            return awake
        awake = best


def fewest_within(problem: KrigingProblem, limits: Floats) -> Ints:
    """Few sensors that keep each point's variance within its limit; all, if none will."""
    everyone = np.arange(len(problem.among))

    def enough(awake: Ints) -> bool:
        return bool(len(awake) and (problem.variances(awake) <= limits).all())

    if not enough(everyone):
        return everyone
    prices = _GAMMAS[::-3] * problem.scale
    choices = (sparse_choice(problem, float(gamma)) for gamma in prices)
    awake = next(filter(enough, choices), everyone)
    while (fewer := next(filter(enough, _each_one_fewer(awake)), None)) is not None:
        awake = fewer
    return awake
