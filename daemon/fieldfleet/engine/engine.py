"""The step. The daemon, the simulator's fast mode, replay and recovery all call this one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Ints
from fieldfleet.coverage.monitor import CoverageMonitor, LiveCoverage, with_wishes_of
from fieldfleet.engine.dispatch import Demand, Dispatch, Dispatcher
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Event, Instruction, Status
from fieldfleet.engine.follow_up import contradicts_its_model, places_to_check, unfit_to_check
from fieldfleet.engine.guidance import guided, links_among
from fieldfleet.engine.links import Link
from fieldfleet.engine.outcome import Outcome
from fieldfleet.engine.quantity import Hosting, Quantity, Saved, Watched, usual_variance
from fieldfleet.engine.roster import Node, Roster
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.engine.threshold import Exceedance
from fieldfleet.engine.tracker import Tracker
from fieldfleet.estimation.cores import own_threads
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.model.field import FieldModel
from fieldfleet.model.quantities import by_quantity
from fieldfleet.model.readings import Readings, opening_of
from fieldfleet.planning.problem import never
from fieldfleet.planning.swaps import NOBODY
from fieldfleet.planning.tasking import Checks, Forecast
from fieldfleet.planning.terrain import Terrain

__all__ = ["Engine", "Outcome", "Phase", "Watched"]

# Spent on past beliefs. With fewer of them a late reading reruns more steps, to the same result.
ANCHOR_BYTES = 256_000_000
_THREADS_PAY_FROM = 1500  # sites

Phase = Callable[[str], AbstractContextManager[object]]
Models = FieldModel | Mapping[str, FieldModel]
AllReadings = Readings | Mapping[str, Readings]  # the first quantity's, or each one's by name


class _Known(NamedTuple):
    """Of one quantity, before the fleet is planned for."""

    state: Estimator
    ahead: Estimator
    estimate: Estimate
    exceedance: Exceedance | None
    coverage: LiveCoverage


class Engine:
    """The same events and seed give the same outcomes, unless `should_stop` cuts a plan short.

    `model`, `tracker` and `coverage` are those of the first quantity.
    """

    def __init__(
        self,
        model: Models,
        settings: EngineSettings,
        first_step: int = 0,
        terrain: Terrain | None = None,
        host: Hosting | Mapping[str, Hosting] | None = None,
    ) -> None:
        models = by_quantity(model)
        self.first, self.model = next(iter(models.items()))
        self.settings, self.first_step = settings, first_step
        grid, seconds = self.model.grid, self.model.step_seconds
        terrain, hosts = terrain or Terrain.plain(grid), by_quantity(host, self.first)
        self.quantities = {
            name: Quantity(
                name,
                each,
                settings.of(name),
                first_step,
                terrain.snapshots,
                hosts.get(name),
                ANCHOR_BYTES // len(models),
            )
            for name, each in models.items()
        }
        self.roster = Roster(max(settings.fleet.forget_after, 3 * seconds), grid)
        self.dispatcher = Dispatcher(grid, settings, terrain, seconds)
        self.posts_to_helm = True  # false where reports and instructions reach it sooner

    @property
    def tracker(self) -> Tracker:
        return self.quantities[self.first].tracker

    @property
    def coverage(self) -> CoverageMonitor:
        return self.quantities[self.first].coverage

    @property
    def models(self) -> dict[str, FieldModel]:
        return {name: each.model for name, each in self.quantities.items()}

    @property
    def settled_step(self) -> int:
        """No late reading can change any map at this step."""
        return min(each.tracker.settled.step for each in self.quantities.values())

    def resume(
        self, history: Sequence[Instruction], saved: Saved | Mapping[str, Saved] | None
    ) -> None:
        """Takes up an earlier run's instructions and, where there is one, its saved estimator."""
        estimators = by_quantity(saved, self.first)
        for name, quantity in self.quantities.items():
            quantity.resume(history, estimators.get(name), name == self.first)
        if self.posts_to_helm:
            self.dispatcher.helm.post(history, Readings.of([]))

    def remembered(self) -> dict[str, Any]:
        """As JSON, what decides later steps beside the estimators, the roster and the helm."""
        first, *further = self.quantities.values()
        return {
            "grid": [*self.model.grid.bounds, *self.model.grid.shape, self.model.step_seconds],
            **first.remembered(),
            "further": {each.name: each.remembered() for each in further},
            "plans": self.dispatcher.tasking.remembered(),
        }

    def recall(self, remembered: Mapping[str, Any]) -> None:
        """As much as still applies under these settings."""
        parts = {**remembered.get("further", {}), self.first: remembered}
        for name in parts.keys() & self.quantities.keys():
            self.quantities[name].recall(parts[name])
        same_quantities = list(remembered.get("further", ())) == list(self.quantities)[1:]
        if remembered["grid"] == self.remembered()["grid"] and same_quantities:
            self.dispatcher.tasking.recall(remembered["plans"])

    def adopt(self, other: "Engine", coverage: bool) -> None:
        """Takes another engine's settings, and keeps what this one has learned and been told.

        Coverage with other cells or another window starts empty; `record_coverage` fills it.
        """
        other.recall(self.remembered())
        other.dispatcher.inherit(self.dispatcher)
        for name, quantity in self.quantities.items():
            quantity.adopt(other.quantities[name], coverage)
        self.settings, self.dispatcher = other.settings, other.dispatcher
        self.roster.forget_after = other.roster.forget_after

    def links(self) -> dict[str, Link]:
        states = {name: each.tracker.current for name, each in self.quantities.items()}
        return links_among(states, list(filter(self.settings.may_link, states)))

    def states(self, links: Mapping[str, Link] | None = None) -> dict[str, Estimator]:
        """What is known of each quantity now, with the help of the others."""
        states = {name: each.tracker.current for name, each in self.quantities.items()}
        return guided(states, self.links() if links is None else links)

    def step(
        self,
        step: int,
        readings: AllReadings,
        events: Sequence[Event] = (),
        should_stop: Callable[[], bool] = never,
        phase: Phase = nullcontext,
    ) -> Outcome:
        """Closes `step` and any skipped before it. `phase` wraps each part, for timing."""
        now, quantities = opening_of(step + 1, self.model.step_seconds), self.quantities
        taken = self._of_each(readings)
        with self._threads():
            with phase("update"):
                statuses = (each for each in events if isinstance(each, Status))
                taken[self.first] = self.roster.with_stated_noise(taken[self.first], statuses)
                self.catch_up(step, taken, events)
                states = self.states(links := self.links())
                estimates = {name: state.estimate() for name, state in states.items()}
            with phase("predict"):
                ahead = guided({n: each.tracker.next() for n, each in quantities.items()}, links)
                over = {n: each.exceedance(states[n], ahead[n]) for n, each in quantities.items()}
            with phase("coverage"):
                covered = self._covered(now)
            known = {
                name: _Known(states[name], ahead[name], estimates[name], over[name], covered[name])
                for name in quantities
            }
            with phase("plan"):
                awake, orders = self._plan(known, should_stop)
        self.roster.forget(now)
        informed = any(state.informed for state in states.values())
        orders = orders if informed else replace(orders, certificate=None)
        first, *further = (
            self._outcome(name, known[name], len(taken[name].time), awake, orders)
            for name in quantities
        )
        return replace(first, further=further)

    def _threads(self) -> AbstractContextManager[object]:
        if self.model.grid.sites < _THREADS_PAY_FROM:
            return single_thread()
        # The other beliefs spend their time in large products, which BLAS shares out by itself.
        beliefs = (each.tracker.current.belief for each in self.quantities.values())
        return own_threads() if all(isinstance(e, DenseBelief) for e in beliefs) else nullcontext()

    def _of_each(self, readings: AllReadings) -> dict[str, Readings]:
        given, nothing = by_quantity(readings, self.first), Readings.of([])
        return {name: given.get(name, nothing) for name in self.quantities}

    def _covered(self, now: float) -> dict[str, LiveCoverage]:
        """Nodes are asked for samples in the first quantity's cells, on behalf of all."""
        covered = {name: each.coverage.check(now) for name, each in self.quantities.items()}
        _, *further = self.quantities.values()
        others = [covered[each.name] for each in further if each.coverage.has_sightings]
        return covered | {self.first: with_wishes_of(covered[self.first], others)}

    def _carrying(self, name: str, nodes: list[Node]) -> list[Node]:
        if len(self.quantities) == 1:
            return nodes
        seen = (
            each.with_only(name, name == self.first, self.roster.forget_after) for each in nodes
        )
        return [each for each in seen if each is not None]

    def _plan(
        self, known: Mapping[str, _Known], should_stop: Callable[[], bool]
    ) -> tuple[dict[str, bool], Dispatch]:
        """A fixed node sleeps only if every quantity that it carries can spare it."""
        robots, fixed = self.roster.present("robot"), self.roster.present("fixed")
        wishes, demands = list[dict[str, bool]](), []
        for name, quantity in self.quantities.items():
            state, ahead, _, _, coverage = known[name]
            weights = ahead.error_weights()
            awake, counted = quantity.rota.plan(ahead.belief, weights, self._carrying(name, fixed))
            wishes.append(awake)
            if quantity.threshold is not None:
                weights = weights * quantity.threshold.attention(ahead)
            if len(self.quantities) > 1:
                weights = weights * self.settings.weight_of(name) / usual_variance(ahead.model)
            demands.append(
                Demand(
                    Forecast(ahead.belief, ahead.wind, weights),
                    counted,
                    self._errands(coverage),
                    Checks(places_to_check(state), unfit_to_check(state)),
                    {each.name: each for each in self._carrying(name, robots)},
                    {node for node, (fault, _) in state.concerns().items() if fault},
                )
            )
        asked = {n.name: [each[n.name] for each in wishes if n.name in each] for n in fixed}
        duties = {node: any(answers) or not answers for node, answers in asked.items()}
        return duties, self.dispatcher.serve(demands, robots, should_stop)

    def _outcome(
        self, name: str, known: _Known, readings: int, awake: dict[str, bool], orders: Dispatch
    ) -> Outcome:
        state = known.state
        return Outcome(
            estimate=known.estimate,
            readings=readings,
            nodes=list(self.roster.nodes.values()),
            coverage=known.coverage,
            watched=self.quantities[name].watched,
            exceedance=known.exceedance,
            no_go=self.dispatcher.no_go,
            awake=awake,
            targets=orders.targets,
            states=orders.states,
            concerns=state.concerns(),
            doubted=state.doubted,
            consistency=state.consistency,
            widening=state.widening,
            provisional=state.model.provisional,
            certificate=orders.certificate,
            informed=state.informed,
            suspects=state.health.suspects(),
            events=state.events(),
            contradicted=contradicts_its_model(state),
            zone_names=self.dispatcher.zone_names,
            lasting_zones=len(self.dispatcher.terrain.no_go),
            quantity=name,
            link=state.guide.link if state.guide else None,
        )

    def catch_up(self, step: int, readings: AllReadings, events: Sequence[Event] = ()) -> Estimator:
        """The part of a step that changes what is known, without planning; see also `states`."""
        taken = self._of_each(readings)
        every = Readings.joined(list(taken.values()))
        self.roster.hear([each for each in events if isinstance(each, Status)], every)
        if len(taken) > 1:
            self.roster.note_probes(taken)
        if self.posts_to_helm:
            self.dispatcher.helm.post(events, every)
        self.record_coverage(taken)
        scaled = {n: self.quantities[n].settings.sensors.scaled(each) for n, each in taken.items()}
        for name, quantity in self.quantities.items():
            others = {n: e for n, e in scaled.items() if n != name and self.settings.may_link(name)}
            changes = quantity.changes_in(events, name == self.first)
            quantity.tracker.advance(step, taken[name], changes, others)
        return self.tracker.current

    def record_coverage(self, readings: AllReadings) -> None:
        kinds = ("incidental", "robot") if self.settings.coverage.fill_robots else ("incidental",)
        nodes = self.roster.nodes
        for name, own in self._of_each(readings).items():
            unsteered = [node not in nodes or nodes[node].kind in kinds for node in own.node]
            counted = own.where(np.array(unsteered, bool))
            values = counted.as_points().value
            self.quantities[name].coverage.record(counted.time, counted.x, counted.y, values)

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
