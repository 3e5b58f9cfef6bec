"""Greedy choice and single swaps."""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.candidates import Candidates
from fieldfleet.planning.objective import inverse
from fieldfleet.planning.problem import Problem, Search

NOBODY: Ints = np.zeros(0, np.int64)

# A swap must gain this share of the error, or rounding could keep the search alive.
_WORTHWHILE = 1e-9


class _Conditioned:
    """A and G after some readings, kept as low-rank corrections so that adding one is cheap."""

    def __init__(self, term: Candidates, room: int) -> None:
        self._term, self._count = term, 0
        self._learned, self._felt = np.zeros((2, room, len(term.among)))
        self._variance = term.among.diagonal().copy()
        self._influence = term.influence.diagonal().copy()

    def gains(self, noise: float) -> Floats:
        return np.asarray(np.maximum(self._influence, 0) / (np.maximum(self._variance, 0) + noise))

    def add(self, site: int, noise: float) -> None:
        learned, felt = self._learned[: self._count], self._felt[: self._count]
        spread = np.sqrt(max(self._variance[site], 0) + noise)
        column = (self._term.among[site] - learned[:, site] @ learned) / spread
        influence = self._term.influence[site] - learned[:, site] @ felt - felt[:, site] @ learned
        correction = (influence - influence[site] / (2 * spread) * column) / spread
        self._learned[self._count], self._felt[self._count] = column, correction
        self._variance -= column**2
        self._influence -= 2 * column * correction
        self._count += 1


def grow(problem: Problem, start: Ints = NOBODY, count: int | None = None) -> Ints:
    """Adds the most useful candidate until there are `count`, or the problem is satisfied."""
    limit = problem.most if count is None else count
    terms = [_Conditioned(term, limit) for term in problem.objective.terms]
    chosen, error = np.zeros(limit, np.int64), problem.objective.total
    stops_early = count is None and problem.max_error is not None
    for index, noise in enumerate(problem.noise[:limit]):
        if stops_early and index >= max(len(start), problem.fewest) and problem.meets(error):
            return chosen[:index]
        gains = np.sum([term.gains(noise) for term in terms], axis=0)
        if index < len(start):
            chosen[index] = start[index]
        else:
            chosen[index] = np.argmax(np.where(problem.open_to(chosen[:index]), gains, -1))
        error -= gains[chosen[index]]
        for term in terms:
            term.add(int(chosen[index]), noise)
    return chosen


def _changes(problem: Problem, chosen: Ints) -> tuple[Floats, Floats]:
    """The loss from removing each sensor (k,), and the gain from putting it anywhere (k, c)."""
    noise = problem.noise[: len(chosen)]
    losses, gains = np.zeros(len(chosen)), np.zeros((len(chosen), problem.objective.size))
    for among, influence, _ in problem.objective.terms:
        rows, felt = among[chosen], influence[chosen]
        precision = inverse(rows[:, chosen] + np.diag(noise))
        kriging = precision @ rows
        left = felt - felt[:, chosen] @ kriging
        variance = among.diagonal() - (kriging * rows).sum(axis=0)
        remaining = influence.diagonal() - (kriging * (felt + left)).sum(axis=0)
        # Taking a sensor away gives back one rank of covariance.
        own = (precision @ felt[:, chosen] * precision).sum(axis=1)
        share = kriging / precision.diagonal()[:, None]
        regained = remaining + share * (2 * precision @ left + share * own[:, None])
        losses += own / precision.diagonal()
        gains += regained / (np.maximum(variance + share * kriging, 0) + noise[:, None])
    return losses, gains


def profits_of_moves(problem: Problem, chosen: Ints) -> Floats:
    """(k, c) fall in error from moving each sensor to each candidate; −∞ where it may not go."""
    losses, gains = _changes(problem, chosen)
    gains[:, chosen] = -np.inf
    if problem.snapshot is not None:
        elsewhere = problem.snapshot[chosen][:, None] != problem.snapshot
        gains[elsewhere & ~problem.spare(chosen)[:, None]] = -np.inf
    return gains - losses[:, None]


def wander(problem: Problem, chosen: Ints, moves: int, search: Search) -> Ints:
    """Tabu search: the best move even if it is uphill, but none that undoes a recent one."""
    best, least = chosen, problem.error(chosen)
    chosen, frozen_until = chosen.copy(), np.zeros(problem.objective.size)
    for move in range(moves):
        profits = profits_of_moves(problem, chosen)
        profits[:, frozen_until > move] = profits[frozen_until[chosen] > move] = -np.inf
        sensor, site = np.unravel_index(profits.argmax(), profits.shape)
        if profits[sensor, site] == -np.inf or search.out_of_time():
            break
        frozen_until[[chosen[sensor], site]] = move + 2 + search.rng.random(2) * len(chosen) / 3
        chosen[sensor] = site
        if (error := problem.error(chosen)) < least * (1 - _WORTHWHILE):
            best, least = chosen.copy(), error
    return best


def swap(problem: Problem, chosen: Ints, search: Search) -> Ints:
    """Moves sensors until no single move helps."""
    error = problem.error(chosen)
    while 0 < len(chosen) < problem.objective.size and not search.out_of_time():
        profits = profits_of_moves(problem, chosen)
        best, profit = profits.argmax(axis=1), profits.max(axis=1)
        before = error
        # Distant moves hardly interact, so one table serves several; each is checked exactly.
        for sensor in np.argsort(-profit, kind="stable")[: 1 + len(chosen) // 4]:
            if profit[sensor] <= _WORTHWHILE * error or best[sensor] in chosen:
                continue
            trial = chosen.copy()
            trial[sensor] = best[sensor]
            if (tried := problem.error(trial)) < error:
                chosen, error = trial, tried
            if problem.per_snapshot:
                break
        if error >= before * (1 - _WORTHWHILE):
            break
    return _exchange(problem, chosen, search)


def _exchange(problem: Problem, chosen: Ints, search: Search) -> Ints:
    """Gives the better sensors to the sites where noise costs most."""
    noise = problem.noise[: len(chosen)]
    if not len(chosen) or noise[0] == noise[-1] or search.out_of_time():
        return chosen
    pick, cost = np.ix_(chosen, chosen), np.zeros(len(chosen))
    for among, influence, _ in problem.objective.terms:
        precision = inverse(among[pick] + np.diag(noise))
        cost += (precision @ influence[pick] * precision).sum(axis=1)
    trials = [chosen[np.argsort(-cost, kind="stable")]]
    if len(chosen) <= 8:
        for first, second in np.argwhere(noise[:, None] < noise):
            trials.append(chosen.copy())
            trials[-1][[first, second]] = chosen[[second, first]]
    best = min(trials, key=problem.error)
    improved = problem.error(best) < problem.error(chosen) * (1 - _WORTHWHILE)
    return swap(problem, best, search) if improved else chosen


def drop_least_useful(problem: Problem, chosen: Ints) -> Ints:
    losses = _changes(problem, chosen)[0]
    return np.delete(chosen, np.argmin(np.where(problem.spare(chosen), losses, np.inf)))


def polish(problem: Problem, chosen: Ints, search: Search) -> Ints:
    """Makes a choice valid, and refines it."""
    is_valid = problem.max_error is None and len(chosen) == problem.most
    return refine(problem, chosen if is_valid else grow(problem, chosen), search)


def refine(problem: Problem, chosen: Ints, search: Search) -> Ints:
    """Swaps, and then tries with fewer while the threshold holds."""
    chosen = swap(problem, chosen, search)
    while problem.max_error is not None and len(chosen) > problem.fewest:
        if not problem.meets(problem.error(chosen)) or search.out_of_time():
            break
        fewer = swap(problem, drop_least_useful(problem, chosen), search)
        if not problem.meets(problem.error(fewer)):
            break
        chosen = fewer
    return chosen
