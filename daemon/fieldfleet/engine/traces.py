"""What the latest steps left behind, so that a late reading can revise them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.engine.estimator import Estimator
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.revision import (
    Course,
    RevisedBelief,
    Trace,
    is_traceable,
    trace_bytes,
    trace_of,
    without_covariance,
)
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.readings import Readings

_NO_SITES = np.zeros(0, np.int64)


class _Step(NamedTuple):
    trace: Trace
    closed: Estimator | None  # with no covariance; None if too large, or with a belief for alarms


class Traces:
    def __init__(self, bytes_a_step: int) -> None:
        self._bytes_a_step = bytes_a_step
        self.steps: dict[int, _Step] = {}

    def note(self, ahead: Estimator, closed: Estimator, readings: Readings | None) -> None:
        """Of one step, before and after its readings and changes."""
        self.forget(closed.step)
        before, after = ahead.belief, closed.belief
        if not (self._bytes_a_step and is_traceable(before) and is_traceable(after)):
            return
        if after.transitions is not before.transitions:
            return
        sites = closed.folded.sites
        if readings:
            read = ahead.model.grid.site_at(readings.x, readings.y)
            sites = np.setdiff1d(np.r_[sites, read], OUTSIDE)
        room = self._bytes_a_step - trace_bytes(after, len(sites), ahead.wind, closed.wind)
        if room < 0:
            return
        light = None
        if closed.credulous is None and _bytes_without_covariance(closed, after) <= room:
            light = replace(closed, belief=without_covariance(after))
        self.steps[closed.step] = _Step(trace_of(before, after, ahead.wind, sites), light)

    def forget(self, step: int) -> None:
        self.steps.pop(step, None)

    def forget_until(self, step: int) -> None:
        self.steps = {later: each for later, each in self.steps.items() if later > step}

    def course(self, anchor: Estimator, last: int, ahead: Estimator | None) -> Course | None:
        """From an anchor to `last` and its prediction `ahead`, if every step left a trace."""
        steps = range(anchor.step + 1, last + 1)
        if not (isinstance(anchor.belief, DenseBelief) and all(n in self.steps for n in steps)):
            return None
        traces = {step: self.steps[step].trace for step in steps}
        if ahead is not None and isinstance(ahead.belief, DenseBelief):
            traces[ahead.step] = trace_of(ahead.belief, ahead.belief, ahead.wind, _NO_SITES)
        return Course(anchor.belief, traces)

    def latest_before(self, step: int, anchor: Estimator) -> Estimator:
        """The estimator from which that step is revised. Its covariance may be left out."""
        earlier = (self.steps[each].closed for each in range(step - 1, anchor.step, -1))
        return next((each for each in earlier if each is not None), anchor)


def _bytes_without_covariance(state: Estimator, belief: DenseBelief) -> int:
    checks = *state.recent, *state.companions, state.health.nodes, state.health.records
    return sum(each.nbytes for each in (*checks, state.scores, belief.moving, belief.fresh))


def made_whole(state: Estimator, course: Course, earlier: Belief) -> Estimator:
    """`earlier` is the course's own belief of the same step."""
    course.reach(earlier)
    beliefs = {"belief": state.belief, "credulous": state.credulous}
    revised = {name: each for name, each in beliefs.items() if isinstance(each, RevisedBelief)}
    whole: dict[str, Any] = {name: each.made_whole() for name, each in revised.items()}
    return replace(state, **whole)
