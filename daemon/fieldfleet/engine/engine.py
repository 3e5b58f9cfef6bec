"""The step. The daemon, the simulator's fast mode, replay and recovery all call this one."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from fieldfleet.coverage.monitor import Coverage, CoverageMonitor
from fieldfleet.engine.dispatch import Dispatcher
from fieldfleet.engine.estimator import Estimate, Estimator
from fieldfleet.engine.events import Readings, Status, Target
from fieldfleet.engine.roster import Node, Roster
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.engine.tracker import Tracker
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.estimation.sizing import Sizing
from fieldfleet.model.field import FieldModel
from fieldfleet.planning.placement import Certificate
from fieldfleet.planning.problem import never
from fieldfleet.planning.terrain import Terrain

# Spent on past beliefs. With fewer of them a late reading reruns more steps, to the same result.
ANCHOR_BYTES = 256_000_000
_RELIABLE_STEPS = 2  # a fixed node heard this recently is counted on for the next step
_THREADS_PAY_FROM = 1500  # sites

Phase = Callable[[str], AbstractContextManager[object]]


@dataclass(frozen=True, eq=False)
class Outcome:
    estimate: Estimate
    readings: int
    nodes: list[Node]
    coverage: Coverage
    targets: list[Target]
    certificate: Certificate | None

    @property
    def step(self) -> int:
        return self.estimate.step


class Engine:
    """The same events and seed give the same outcomes, unless `should_stop` cuts a plan short."""

    def __init__(
        self,
        model: FieldModel,
        settings: EngineSettings,
        first_step: int = 0,
        terrain: Terrain | None = None,
    ) -> None:
        self.model, self.settings, self.first_step = model, settings, first_step
        late = settings.clock.late_steps
        # A model that rests at its prior has no start, so even the first readings may be late.
        start = first_step - 1 - (late if model.rests_at_prior else 0)
        anchors = ANCHOR_BYTES // Sizing.of(model).belief_bytes
        self.tracker = Tracker(Estimator(DenseBelief.prior(model, start)), late, anchors)
        self.roster = Roster(max(settings.fleet.forget_after, 3 * model.step_seconds))
        self.dispatcher = Dispatcher(settings.planning, terrain or Terrain.plain(model.grid))
        self._coverage = CoverageMonitor(model, settings.coverage)

    def step(
        self,
        step: int,
        readings: Readings,
        statuses: Sequence[Status] = (),
        should_stop: Callable[[], bool] = never,
        phase: Phase = nullcontext,
    ) -> Outcome:
        """Closes `step` and any skipped before it. `phase` wraps each part, for timing."""
        now = (step + 1) * self.model.step_seconds
        with single_thread() if self.model.grid.sites < _THREADS_PAY_FROM else nullcontext():
            self.roster.hear(statuses, readings)
            with phase("update"):
                estimate = self.tracker.advance(step, readings).estimate()
            with phase("predict"):
                ahead = self.tracker.next().belief
            with phase("coverage"):
                nodes = self.roster.nodes
                passing = readings.where(
                    np.array([nodes[name].kind == "incidental" for name in readings.node], bool)
                )
                coverage = self._coverage.check(now, passing.time, passing.x, passing.y)
            with phase("plan"):
                robots = self.roster.present("robot")
                lately = now - _RELIABLE_STEPS * self.model.step_seconds
                fixed = [node for node in self.roster.present("fixed") if node.heard >= lately]
                targets, certificate = self.dispatcher.dispatch(ahead, robots, fixed, should_stop)
        self.roster.forget(now)
        everyone = list(self.roster.nodes.values())
        return Outcome(estimate, len(readings.time), everyone, coverage, targets, certificate)
