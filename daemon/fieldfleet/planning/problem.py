"""A placement question, the effort allowed for it, and its answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.planning.objective import Objective

Rounding = Literal["randomised", "threshold"]

ONE_OFF_EFFORT = 10.0  # a single placement can take longer than a step of the loop


def never() -> bool:
    return False


@dataclass(frozen=True, eq=False)
class Problem:
    """Use all the sensors as well as possible or, given `max_error`, as few as reach it.

    A choice is an array of distinct candidates whose i-th is read by the i-th best sensor.
    """

    objective: Objective
    noise_variances: Floats  # one for each sensor on hand
    max_error: float | None = None
    min_sensors: int = 0
    snapshot: Ints | None = None  # of each candidate, when they span several steps
    per_snapshot: int = 0  # at least this many sensors in each
    points: Floats | None = None  # (candidates, dims), for methods that go by geometry

    @cached_property
    def noise(self) -> Floats:
        """Best sensor first; no more sensors than candidates."""
        ordered = np.sort(self.noise_variances)[: self.objective.size]
        return np.maximum(ordered, self.objective.noise_floor)

    @property
    def most(self) -> int:
        return len(self.noise)

    @property
    def fewest(self) -> int:
        snapshots = 0 if self.snapshot is None else int(self.snapshot.max()) + 1
        return min(self.most, max(self.min_sensors, snapshots * self.per_snapshot))

    def error(self, chosen: Ints) -> float:
        return self.objective.error(chosen, self.noise[: len(chosen)])

    def meets(self, error: float) -> bool:
        return self.max_error is None or error <= self.max_error * (1 + 1e-12)

    def rank(self, chosen: Ints) -> tuple[bool, int, float]:
        """Lower is better."""
        error = self.error(chosen)
        missed = not self.meets(error)
        return missed, 0 if missed or self.max_error is None else len(chosen), error

    def _surplus(self, chosen: Ints) -> Ints:
        """For each candidate, how far its snapshot is above the quota."""
        if self.snapshot is None or not self.per_snapshot:
            return np.ones(self.objective.size, np.int64)
        held = np.bincount(self.snapshot[chosen], minlength=int(self.snapshot.max()) + 1)
        return held[self.snapshot] - self.per_snapshot

    def open_to(self, chosen: Ints) -> Bools:
        """Where the next sensor may go: snapshots under their quota come first."""
        free = np.ones(self.objective.size, bool)
        free[chosen] = False
        short = free & (self._surplus(chosen) < 0)
        return short if short.any() else free

    def spare(self, chosen: Ints) -> Bools:
        """Which of the chosen may leave their snapshot."""
        return self._surplus(chosen)[chosen] > 0


@dataclass(eq=False)
class Search:
    """How to search. Work is bounded by size, not time, so that a seed repeats a result."""

    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    effort: float = 1.0  # 1 suits a live loop; it scales restarts and iterations
    rounding: Rounding = "randomised"
    polish: bool = True
    reweightings: int = 3
    price: float = 1.0  # λ of the 2018 paper
    should_stop: Callable[[], bool] = never
    cut_short: bool = False
    relaxed: Floats | None = None  # the weights before rounding, if the method has them
    progress: Callable[[str], object] = str  # is told what the search is at

    def out_of_time(self) -> bool:
        self.cut_short = self.cut_short or self.should_stop()
        return self.cut_short


@dataclass(frozen=True, eq=False)
class Plan:
    chosen: Ints
    error: float
    lower_bound: float  # no choice of this many candidates does better
    met: bool  # the error is within the threshold, if there is one
    cut_short: bool
    relaxed: Floats | None = None
