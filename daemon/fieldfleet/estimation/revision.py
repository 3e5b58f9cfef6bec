"""Runs past steps of a dense belief again, without redoing the work on its covariance.

With a few readings more or fewer, the covariance is the earlier run's plus a change of low rank:

    P′ = P + W·diag(s)·Wᵀ

A step moves W as it moves the mean, gives back the earlier run's gain, and takes off the new one.
Those two nearly cancel, so the rank grows only by the number of readings that differ. Of P itself a
step needs just the diagonal and the rows that are read, which the earlier run left in a `Trace`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeGuard, cast

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.dense import DenseBelief, plus_product
from fieldfleet.estimation.operators import Operator, bytes_in
from fieldfleet.estimation.transition import Transition
from fieldfleet.model.dynamics import Wind

_ROUNDING = 1e-13  # of the change's parts, before they cancel
_MOST_RANK = 0.1  # of the sites; beyond it an ordinary step is as quick
_PROBES_TO_SPARE = 4
_NOT_HELD = np.zeros((0, 0))


class TooMuchChanged(Exception):
    """The ordinary way of running the steps again is quicker."""


class Trace(NamedTuple):
    """One step of a run. The variance and rows are of v, before the step's readings."""

    operator: Operator
    wind: Wind | None
    variance: Floats
    sites: Ints  # sorted
    rows: Floats
    gain: Floats


def is_traceable(belief: Belief) -> TypeGuard[DenseBelief]:
    """Whether a step of it can be revised. The prior itself is not moved on as the others are."""
    if not isinstance(belief, DenseBelief) or belief.moving_covariance is belief.transitions.prior:
        return False
    model = belief.model
    return model.rests_at_prior and model.dynamics.steady and not model.layers


def _operator_into(belief: DenseBelief, wind: Wind | None) -> Operator:
    if isinstance(belief, RevisedBelief):
        return belief.course.traces[belief.step].operator
    return belief.transitions.into(belief.step, wind).operator


def trace_of(before: DenseBelief, after: DenseBelief, wind: Wind | None, sites: Ints) -> Trace:
    """Of a single step that read `sites`."""
    variance, rows = before.moving_variance(), before.moving_rows(sites)
    return Trace(_operator_into(before, wind), wind, variance, sites, rows, after.moving_gain)


def trace_bytes(after: DenseBelief, read: int, wind: Wind | None, next_wind: Wind | None) -> int:
    """Of a step that read so many sites. Steps share their operator until the wind changes."""
    own = (1 + read) * after.moving.nbytes + after.moving_gain.nbytes
    return own if next_wind == wind else own + bytes_in(_operator_into(after, wind))


def without_covariance(belief: DenseBelief) -> DenseBelief:
    """Enough for `RevisedBelief.after`."""
    means = belief.transitions, belief.step, belief.moving, _NOT_HELD, belief.fresh
    return DenseBelief(*means, belief.moving_gain, belief.fresh_gain[:, :0].copy())


class Course:
    """The earlier run: its traces by step, and the latest of its beliefs that is known whole."""

    def __init__(self, whole: DenseBelief, traces: Mapping[int, Trace]) -> None:
        self.whole, self.traces = whole, dict(traces)

    def reach(self, whole: Belief) -> None:
        assert isinstance(whole, DenseBelief)
        self.whole = whole

    def rows(self, step: int, sites: Ints) -> Floats:
        """As `Trace.rows`, at any sites."""
        trace = self.traces[step]
        if len(missing := np.setdiff1d(sites, trace.sites)):
            known = np.r_[trace.sites, missing]
            rows, order = np.vstack([trace.rows, self._work_out(step, missing)]), known.argsort()
            trace = self.traces[step] = trace._replace(sites=known[order], rows=rows[order])
        return trace.rows[np.searchsorted(trace.sites, sites)]

    def _work_out(self, step: int, sites: Ints) -> Floats:
        """P·e = H·(P before)·Hᵀe + Q·e, back to the belief that is whole."""
        whole, steps = self.whole, range(self.whole.step + 1, step + 1)
        asked: dict[int, Floats] = {step: np.zeros((len(whole.moving), len(sites)))}
        asked[step][sites, np.arange(len(sites))] = 1
        for each in reversed(steps):
            asked[each - 1] = self.traces[each].operator.back(asked[each])
        columns = _times(whole.moving_covariance, asked[whole.step])
        for each in steps:
            trace = self.traces[each]
            transition = cast(Transition, whole.transitions.into(each, trace.wind))
            columns = trace.operator.left(columns) + _times(transition.noise, asked[each])
            if each < step:
                columns -= trace.gain @ (trace.gain.T @ asked[each])
        return columns.T


def _times(symmetric: Floats, columns: Floats) -> Floats:
    """Drift is local, so the columns are mostly zero and few rows of the matrix are needed."""
    used = np.flatnonzero(columns.any(axis=1))
    if len(used) > len(columns) / 3:
        return symmetric @ columns
    return symmetric[used].T @ columns[used]


@dataclass(frozen=True, eq=False)
class RevisedBelief(DenseBelief):
    """Holds no `moving_covariance`. That is the course's prediction plus the change, less VVᵀ."""

    course: Course
    change: Floats  # W
    signs: Floats  # s

    @classmethod
    def after(cls, course: Course, closed: Belief) -> Self:
        """The course's own belief at the end of a step. Predict it before it is asked anything."""
        assert isinstance(closed, DenseBelief)
        means = closed.transitions, closed.step, closed.moving, _NOT_HELD, closed.fresh
        nothing = closed.moving_gain[:, :0]
        return cls(*means, closed.moving_gain, closed.fresh_gain, course, nothing, np.zeros(0))

    @cached_property
    def _after_readings(self) -> tuple[Floats, Floats]:
        """W and s, of the change from what the course knew at the end of this step."""
        if (trace := self.course.traces.get(self.step)) is None:
            return self.change, self.signs
        parts = np.hstack([self.change, trace.gain, self.moving_gain])
        signs = np.r_[self.signs, np.ones(trace.gain.shape[1]), -np.ones(self.moving_gain.shape[1])]
        return _least_rank(parts, signs, len(self.signs))

    def predict(self, steps: int = 1, wind: Wind | None = None) -> Self:
        """Only as the course did: by one step, with its wind."""
        change, signs = self._after_readings
        moved = self.course.traces[self.step + 1].operator.left(np.c_[self.moving, change])
        return replace(
            self,
            step=self.step + 1,
            moving=moved[:, 0].copy(),
            fresh=np.zeros_like(self.fresh),
            moving_gain=self.moving_gain[:, :0],
            fresh_gain=self.fresh_gain[:, :0],
            change=moved[:, 1:],
            signs=signs,
        )

    def informed(self, gain: Floats, surprise: Floats) -> Self:
        """`update` goes on to note the gain."""
        return replace(self, moving=self.moving + gain @ surprise)

    def moving_rows(self, sites: Ints) -> Floats:
        rows = self.course.rows(self.step, sites)
        rows += (self.change[sites] * self.signs) @ self.change.T
        rows -= self.moving_gain[sites] @ self.moving_gain.T
        return rows

    def moving_variance(self) -> Floats:
        variance = self.course.traces[self.step].variance + self.change**2 @ self.signs
        variance -= np.vecdot(self.moving_gain, self.moving_gain)
        return np.asarray(np.maximum(variance, 0))

    def with_components(self, rows: Ints, cols: Ints) -> tuple[Floats, Floats | None]:
        return self.with_state(rows)[:, cols], self._with_fresh(rows, cols)

    def made_whole(self) -> DenseBelief:
        """Once the course has reached the end of this step."""
        change, signs = self._after_readings
        covariance = plus_product(self.course.whole.moving_covariance, change * signs, change)
        gains = self.moving_gain, self.fresh_gain
        return DenseBelief(self.transitions, self.step, self.moving, covariance, self.fresh, *gains)


def _least_rank(parts: Floats, signs: Floats, likely: int) -> tuple[Floats, Floats]:
    """parts·diag(signs)·partsᵀ in as few columns as hold it, found by random probes."""
    rng, rounding = np.random.default_rng(0), _ROUNDING * float(np.vdot(parts, parts))
    probes = likely + 2 * _PROBES_TO_SPARE
    while True:
        probed = parts @ (signs[:, None] * (parts.T @ rng.standard_normal((len(parts), probes))))
        basis = np.linalg.qr(probed)[0]
        within = basis.T @ parts
        values, vectors = np.linalg.eigh(within * signs @ within.T)
        kept = np.abs(values) > rounding
        if kept.sum() > _MOST_RANK * len(parts):
            raise TooMuchChanged
        if kept.sum() + _PROBES_TO_SPARE <= probes:
            return basis @ (vectors[:, kept] * np.sqrt(np.abs(values[kept]))), np.sign(values[kept])
        probes *= 2
