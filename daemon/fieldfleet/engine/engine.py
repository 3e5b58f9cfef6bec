"""The step. The daemon, the simulator's fast mode, replay and recovery all call this one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.coverage.monitor import CoverageMonitor, LiveCoverage
from fieldfleet.engine.conduct import State
from fieldfleet.engine.dispatch import Dispatcher
from fieldfleet.engine.duty import DutyRota, watch_sites
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Change, Event, Instruction, Status, Target
from fieldfleet.engine.field_events import FieldEvent
from fieldfleet.engine.follow_up import contradicts_its_model, places_to_check, unfit_to_check
from fieldfleet.engine.roster import Node, Roster
from fieldfleet.engine.settings import EngineSettings, WatchPoint
from fieldfleet.engine.threshold import Exceedance, ThresholdWatch
from fieldfleet.engine.tracker import Tracker
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.estimation.sizing import Sizing
from fieldfleet.estimation.tiled import Host
from fieldfleet.estimation.tiling import Tiling
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings, opening_of, step_of
from fieldfleet.planning.placement import Certificate
from fieldfleet.planning.problem import never
from fieldfleet.planning.swaps import NOBODY
from fieldfleet.planning.tasking import Checks, Forecast
from fieldfleet.planning.terrain import Terrain

# Spent on past beliefs. With fewer of them a late reading reruns more steps, to the same result.
ANCHOR_BYTES = 256_000_000
_THREADS_PAY_FROM = 1500  # sites

Phase = Callable[[str], AbstractContextManager[object]]


class Watched(NamedTuple):
    point: WatchPoint
    site: int


@dataclass(frozen=True, eq=False)
class Outcome:
    estimate: Estimate
    readings: int
    nodes: list[Node]
    coverage: LiveCoverage
    watched: list[Watched]
    exceedance: Exceedance | None
    no_go: list[Any]  # shapely polygons
    awake: dict[str, bool]  # what each fixed node should be in the next step
    targets: list[Target]
    states: dict[str, State]  # of the robots
    concerns: dict[str, tuple[str, float]]  # a sensor's fault, or else its offset
    doubted: int  # wild readings
    consistency: float
    widening: float
    provisional: bool
    certificate: Certificate | None
    informed: bool = True  # false until the first reading, if no model was given
    suspects: Sequence[str] = ()
    events: Sequence[FieldEvent] = ()
    contradicted: bool = False  # the model, by the readings

    @property
    def published(self) -> Estimate:
        return self.estimate if self.informed else self.estimate.blank()

    @property
    def distrusted(self) -> list[str]:
        """The nodes that a fit should not learn from."""
        return [node for node, (fault, _) in self.concerns.items() if fault]

    @property
    def step(self) -> int:
        return self.estimate.step

    def state_of(self, node: Node) -> str:
        if not node.online:
            return "offline"
        if self.concerns.get(node.name, ("",))[0]:
            return "faulty"
        if node.name in self.suspects and self.states.get(node.name, "active") == "active":
            return "suspect"
        return self.states.get(node.name, "active" if self.awake.get(node.name, True) else "asleep")


class Engine:
    """The same events and seed give the same outcomes, unless `should_stop` cuts a plan short."""

    def __init__(
        self,
        model: FieldModel,
        settings: EngineSettings,
        first_step: int = 0,
        terrain: Terrain | None = None,
        host: Callable[[Tiling, int], Host] | None = None,
    ) -> None:
        self.model, self.settings, self.first_step = model, settings, first_step
        late = settings.clock.late_steps
        # A model that rests at its prior has no start, so even the first readings may be late.
        start = first_step - 1 - (late if model.rests_at_prior else 0)
        sizing = Sizing.of(model, settings.belief)
        anchors = ANCHOR_BYTES // sizing.belief_bytes
        prior = partial(sizing.prior, start=host)
        estimator = Estimator(
            prior(model, start),
            settings.sensors,
            start=prior,
            bounds=settings.bounds,
            for_an_alarm=settings.threshold is not None,
        )
        self.tracker = Tracker(estimator, late, anchors)
        self.roster = Roster(max(settings.fleet.forget_after, 3 * model.step_seconds))
        terrain = terrain or Terrain.plain(model.grid)
        self.dispatcher = Dispatcher(model.grid, settings, terrain, model.step_seconds)
        self.posts_to_helm = True  # false where reports and instructions reach it sooner
        self.coverage = CoverageMonitor(model, settings.coverage, terrain.snapshots)
        self._rota = DutyRota(model.grid, settings)
        sites = watch_sites(settings.watch, model.grid).tolist()
        self._watched = list(map(Watched, settings.watch, sites))
        named = {point.name: site for point, site in self._watched}
        self._threshold = ThresholdWatch(settings.threshold, named) if settings.threshold else None

    def resume(
        self, history: Sequence[Instruction], saved: tuple[int, Mapping[str, Floats]] | None
    ) -> None:
        """Takes up an earlier run's instructions and, if there is one, its saved estimator."""
        state = self.tracker.current
        start = state.step if saved is None else saved[0]
        changes = [each for each in history if isinstance(each, Change)]
        past = [each for each in changes if step_of(each.time, self.model.step_seconds) <= start]
        for change in past:
            state = state.changed(change)
        applied = set(map(id, past))
        self.tracker.restart(state if saved is None else state.restore(*saved))
        self.catch_up(start, Readings.of([]), [e for e in history if id(e) not in applied])

    def remembered(self) -> dict[str, Any]:
        """As JSON, what decides later steps beside the estimator, the roster and the helm."""
        return {
            "grid": [*self.model.grid.bounds, *self.model.grid.shape, self.model.step_seconds],
            "alarms": self._threshold and self._threshold.remembered(),
            "coverage": self.coverage.remembered(),
            "duties": self._rota.remembered(),
            "plans": self.dispatcher.tasking.remembered(),
        }

    def recall(self, remembered: Mapping[str, Any]) -> None:
        """As much as still applies under these settings."""
        if self._threshold and remembered["alarms"]:
            self._threshold.recall(remembered["alarms"])
        self.coverage.recall(remembered["coverage"])
        self._rota.recall(remembered["duties"])
        if remembered["grid"] == self.remembered()["grid"]:
            self.dispatcher.tasking.recall(remembered["plans"])

    def adopt(self, other: "Engine", coverage: bool) -> None:
        """Takes another engine's settings, and keeps what this one has learned and been told.

        Coverage with other cells or another window starts empty; `record_coverage` fills it.
        """
        other.recall(self.remembered())
        other.dispatcher.inherit(self.dispatcher)
        if other.coverage.layout == self.coverage.layout:
            other.coverage.take_up(self.coverage.sightings())
        self.settings, self.dispatcher = other.settings, other.dispatcher
        self.tracker.republish(other.settings.bounds, other.settings.threshold is not None)
        self._rota, self._watched, self._threshold = other._rota, other._watched, other._threshold
        self.roster.forget_after = other.roster.forget_after
        self.coverage = other.coverage if coverage else self.coverage

    def step(
        self,
        step: int,
        readings: Readings,
        events: Sequence[Event] = (),
        should_stop: Callable[[], bool] = never,
        phase: Phase = nullcontext,
    ) -> Outcome:
        """Closes `step` and any skipped before it. `phase` wraps each part, for timing."""
        now = opening_of(step + 1, self.model.step_seconds)
        with single_thread() if self.model.grid.sites < _THREADS_PAY_FROM else nullcontext():
            with phase("update"):
                statuses = (each for each in events if isinstance(each, Status))
                state = self.catch_up(
                    step, self.roster.with_stated_noise(readings, statuses), events
                )
                estimate = state.estimate()
            with phase("predict"):
                ahead = self.tracker.next()
                exceedance = None
                if self._threshold is not None and state.informed:
                    exceedance = self._threshold.check(state, ahead)
                elif self._threshold is not None:
                    self._threshold.wait()
            with phase("coverage"):
                coverage = self.coverage.check(now)
            with phase("plan"):
                weights = ahead.error_weights()
                awake, fixed = self._rota.plan(ahead.belief, weights, self.roster.present("fixed"))
                if self._threshold is not None:
                    weights = weights * self._threshold.attention(ahead)
                robots = self.roster.present("robot")
                orders = self.dispatcher.dispatch(
                    Forecast(ahead.belief, ahead.wind, weights),
                    robots,
                    fixed,
                    self._errands(coverage),
                    should_stop,
                    Checks(places_to_check(state), unfit_to_check(state)),
                )
        self.roster.forget(now)
        return Outcome(
            estimate=estimate,
            readings=len(readings.time),
            nodes=list(self.roster.nodes.values()),
            coverage=coverage,
            watched=self._watched,
            exceedance=exceedance,
            no_go=self.dispatcher.no_go,
            awake=awake,
            targets=orders.targets,
            states=orders.states,
            concerns=state.concerns(),
            doubted=state.doubted,
            consistency=state.consistency,
            widening=state.widening,
            provisional=state.model.provisional,
            certificate=orders.certificate if state.informed else None,
            informed=state.informed,
            suspects=state.health.suspects(),
            events=state.events(),
            contradicted=contradicts_its_model(state),
        )

    def catch_up(self, step: int, readings: Readings, events: Sequence[Event] = ()) -> Estimator:
        """The part of a step that changes what is known, without planning."""
        self.roster.hear([each for each in events if isinstance(each, Status)], readings)
        if self.posts_to_helm:
            self.dispatcher.helm.post(events, readings)
        self.record_coverage(readings)
        return self.tracker.advance(step, readings, [e for e in events if isinstance(e, Change)])

    def record_coverage(self, readings: Readings) -> None:
        kinds = ("incidental", "robot") if self.settings.coverage.fill_robots else ("incidental",)
        nodes = self.roster.nodes
        unsteered = [name not in nodes or nodes[name].kind in kinds for name in readings.node]
        counted = readings.where(np.array(unsteered, bool))
        self.coverage.record(counted.time, counted.x, counted.y, counted.as_points().value)

    def _errands(self, live: LiveCoverage) -> Ints:
        """In each overdue hole, the allowed site nearest its middle."""
        wanted, grid = self.settings.coverage.fill_robots, self.model.grid
        if not (wanted and len(live.overdue)):
            return NOBODY
        partition, sites = live.coverage.partition, np.flatnonzero(self.dispatcher.terrain.allowed)
        cells = partition.cell_at(*grid.centres(grid.pixel_of_site[sites]))
        errands = []
        for hole in live.overdue[np.isin(live.overdue, cells)][:wanted]:
            inside = sites[cells == hole]
            middle = grid.projection.points(*partition.centres(np.array([hole])))
            errands.append(
                inside[np.linalg.norm(grid.site_points[inside] - middle, axis=1).argmin()]
            )
        return np.array(errands, np.int64)
