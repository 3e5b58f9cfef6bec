"""Runs the estimator through time, and goes back for readings that arrive late.

The estimate depends only on which readings were taken when, not on when they arrived. For that the
tracker keeps the readings of the last `late_steps` steps, and a few past estimators to rerun from.
Where each step since has left a trace, the rerun is a revision, which costs far less.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fieldfleet.engine.bounds import Bounds
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Change, Ruling
from fieldfleet.engine.traces import Traces, made_whole
from fieldfleet.estimation.belief import Belief
from fieldfleet.estimation.revision import Course, RevisedBelief, TooMuchChanged
from fieldfleet.model.readings import Readings, step_of, steps_of


class Tracker:
    def __init__(
        self, start: Estimator, late_steps: int, anchors: int, trace_bytes: int = 0
    ) -> None:
        self._late_steps = late_steps
        self._stride = math.ceil(max(late_steps, 1) / max(anchors, 1))
        self._trace_bytes = trace_bytes // (late_steps + self._stride)  # for one step
        self.awaited = math.inf  # a step after which readings may still come, however late
        self.on_step: Callable[[int], object] = int  # is told of each step that it moves on from
        self.restart(start)

    def restart(self, start: Estimator) -> None:
        self.current, self._anchors = start, [start]
        self._readings: dict[int, Readings] = {}
        self._others: dict[str, dict[int, Readings]] = {}  # of the other quantities, by name
        self._changes: dict[int, list[Change]] = {}
        self._traces = Traces(self._trace_bytes)
        self._next: Estimator | None = None

    def republish(self, bounds: Bounds, for_an_alarm: bool) -> None:
        """New settings for what is published. They change nothing that was learned."""
        self._anchors = [
            replace(e, bounds=bounds, for_an_alarm=for_an_alarm) for e in self._anchors
        ]
        self.current = replace(self.current, bounds=bounds, for_an_alarm=for_an_alarm)
        self._traces, self._next = Traces(self._trace_bytes), None

    @property
    def settled(self) -> Estimator:
        """The latest kept estimator that no late reading can change."""
        return self._anchors[0]

    def next(self) -> Estimator:
        """The prediction for the coming step."""
        if self._next is None:
            self._next = self.current.predict()
        return self._next

    def advance(
        self,
        step: int,
        readings: Readings,
        changes: Sequence[Change] = (),
        others: Mapping[str, Readings] | None = None,
    ) -> Estimator:
        """Closes every step up to `step`. Readings for later steps wait for theirs.

        `others` are the readings of other quantities, by name, that links are learned from.
        """
        filed, step = self._file(readings, self._readings), max(step, self.current.step)
        for name, theirs in (others or {}).items():
            filed |= self._file(theirs, self._others.setdefault(name, {})) & self._readings.keys()
        touched, changed = min(filed, default=math.inf), math.inf
        for change in changes:
            when = max(
                step_of(change.time, self.current.belief.model.step_seconds), self.settled.step + 1
            )
            self._changes.setdefault(when, []).append(change)
            changed = min(changed, when)
        if min(touched, changed) <= self.current.step:
            self._go_back(int(min(touched, changed)), only_readings=changed > self.current.step)
        # Stopping at the edge of the late window gives a checkpoint there, however long the gap.
        edge = [step - self._late_steps] if step - self.current.step > self._late_steps else []
        if self.current.step < self.awaited < step - self._late_steps:
            edge.append(int(self.awaited))
        stops = (*self._readings, *self._changes, *self._traces.steps)
        due = {each for each in stops if self.current.step < each < step}
        for stop in sorted({*due, *edge, step}):
            if stop > self.current.step:
                self._move_to(stop, window_start=step - self._late_steps)
        self._readings = {n: each for n, each in self._readings.items() if n > self.settled.step}
        for name, by_step in self._others.items():
            self._others[name] = {n: each for n, each in by_step.items() if n > self.settled.step}
        self._changes = {n: each for n, each in self._changes.items() if n > self.settled.step}
        return self.current

    def _file(self, readings: Readings, by_step: dict[int, Readings]) -> set[int]:
        """Stores readings under their steps, and returns those."""
        steps = steps_of(readings.time, self.current.belief.model.step_seconds)
        order = np.argsort(steps, kind="stable")
        order = order[steps[order] > self.settled.step]
        distinct, starts = np.unique(steps[order], return_index=True)
        for step, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            earlier = [by_step[step]] if step in by_step else []
            by_step[step] = Readings.joined([*earlier, readings.where(rows)])
        return set(distinct.tolist())

    def _go_back(self, touched: int, only_readings: bool) -> None:
        """To the anchor before that step or, by way of a revision, on to where it was."""
        outdated = {e.step: e.belief for e in (*self._anchors, self.current) if e.step >= touched}
        if self._next is not None:
            outdated[self._next.step] = self._next.belief
        anchored, last = {each.step for each in self._anchors}, self.current.step
        self._anchors = [each for each in self._anchors if each.step < touched]
        course = self._traces.course(self._anchors[-1], last, self._next) if only_readings else None
        self.current, self._next = self._anchors[-1], None
        if course is not None:
            with suppress(TooMuchChanged):
                self._revise(course, range(touched, last + 1), outdated, anchored)

    def _revise(
        self, course: Course, steps: range, outdated: dict[int, Belief], anchored: set[int]
    ) -> None:
        """Empties `outdated`, the earlier run's beliefs, so that their memory is used again."""
        state = self._traces.latest_before(steps.start, self.current)
        state = replace(state, belief=RevisedBelief.after(course, state.belief))
        while state.step + 1 < steps.stop:
            ahead = state.predict()
            state = self._closed(ahead)
            self._traces.note(ahead, state, self._readings.get(state.step))
            if state.step in outdated:
                self.current = made_whole(state, course, outdated.pop(state.step))
                if state.step in anchored:
                    self._anchors.append(self.current)
        if outdated:
            self._next = made_whole(state.predict(), course, outdated.pop(steps.stop))

    def _move_to(self, step: int, window_start: int) -> None:
        self.on_step(self.current.step)
        gap = step - self.current.step
        ahead = self.next() if gap == 1 else self.current.predict(gap)
        self.current, self._next = self._closed(ahead), None
        if gap == 1:
            self._traces.note(ahead, self.current, self._readings.get(step))
        else:
            self._traces.forget(step)
        if step <= window_start or step - self._anchors[-1].step >= self._stride:
            self._anchors.append(self.current)
        self._drop_anchors(window_start)

    def _closed(self, ahead: Estimator) -> Estimator:
        """The prediction for a step, after that step's readings and changes."""
        state, step = ahead, ahead.step
        changes = self._changes.get(step, ())
        for ruling in (each for each in changes if isinstance(each, Ruling)):
            state = state.changed(ruling)
        if step in self._readings:
            state = state.absorb(self._readings[step])
            if others := {name: e[step] for name, e in self._others.items() if step in e}:
                state = state.beside(others)
        for change in (each for each in changes if not isinstance(each, Ruling)):
            state = state.changed(change)
        return state

    def _drop_anchors(self, window_start: int) -> None:
        """Of those before the late window, its own and the one for awaited readings are kept."""
        steps = [each.step for each in self._anchors]
        own = max(bisect_right(steps, window_start) - 1, 0)
        awaited = max(bisect_right(steps, self.awaited) - 1, 0)
        older = [self._anchors[awaited]] if awaited < own else []
        self._anchors = older + self._anchors[own:]
        self._traces.forget_until(steps[own])
