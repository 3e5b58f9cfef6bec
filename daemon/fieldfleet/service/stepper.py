"""The work of a step, of a checkpoint and of a reload. All but the checkpoint run on one thread."""

import sqlite3
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

from fieldfleet.engine.engine import Engine, Outcome
from fieldfleet.engine.events import Event
from fieldfleet.errors import InputError
from fieldfleet.estimation.tiled import StateLost
from fieldfleet.model.readings import Readings, opening_of
from fieldfleet.service import quantity_settings
from fieldfleet.service.board import Board
from fieldfleet.service.clocks import Clock
from fieldfleet.service.config import Config
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet.service.keeper import Keeper, Snapshot
from fieldfleet.service.ledger import Ledger, all_inside
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.pilot import Pilot
from fieldfleet.service.publisher import Publisher
from fieldfleet.service.recollection import Recollection, Remembering, recollect
from fieldfleet.service.recovery import COVERAGE_WINDOWS, recover
from fieldfleet.wire.encode import summary_document

_RETRY_SECONDS = 0.5

RELOADABLE = (
    "map",
    "planning",
    "travel",
    "coverage",
    "fleet",
    "watch",
    "threshold",
    "sleep",
    "limits",
    "tables",
    "sim",
)


class Stepper:
    def __init__(
        self,
        engine: Engine,
        ledger: Ledger,
        board: Board,
        publisher: Publisher,
        clock: Clock,
        stopping: threading.Event,
        pilot: Pilot | None = None,
        others: Mapping[str, Remembering] | None = None,
    ) -> None:
        """`others` are further parts whose state is stored with each step, by name."""
        self._engine, self._ledger, self._board = engine, ledger, board
        engine.posts_to_helm = False  # the pilot does, as messages are stored
        self._pilot = pilot or Pilot(engine.dispatcher.helm, ledger, publisher, clock)
        self._publisher, self._clock, self._stopping = publisher, clock, stopping
        self._metrics, self._throttle = board.metrics, Throttle(1)
        self._saver = ThreadPoolExecutor(1, "checkpoint")
        self._saving: Future[None] | None = None
        self._saved_at = time.monotonic()
        self._keepers = {n: Keeper(each, ledger, clock) for n, each in engine.quantities.items()}
        self._learners = {n: each.learner for n, each in self._keepers.items() if each.learner}
        self._parts: dict[str, Remembering] = {"published": publisher, **(others or {})}
        for name, learner in self._learners.items():
            self._parts[self._keepers[name].journal.key("learning")] = learner
        self._recollection = Recollection(ledger.journal)
        for name, remembered in recollect(ledger.journal).items():
            if name in self._parts:
                self._parts[name].recall(remembered)
        self._await_backlog()
        self.problem: str | None = None
        self.busy_since: float | None = None
        self.finished_at = time.monotonic()  # the last step, or the start

    def _await_backlog(self) -> None:
        trackers = [each.tracker for each in self._engine.quantities.values()]
        settled = max(each.settled.step for each in trackers)
        awaited = self._ledger.await_from(settled, self._clock.now())
        for tracker in trackers:
            tracker.awaited = awaited

    def _phase(self, name: str) -> AbstractContextManager[object]:
        return self._metrics.phase_time.labels(name).time()

    def step(self, step: int) -> None:
        config, began = self._board.config, time.monotonic()
        self.busy_since, timed = began, config.clock.mode == "wall"
        deadline = began + config.planning.deadline * config.clock.step

        def should_stop() -> bool:
            return self._stopping.is_set() or (timed and time.monotonic() > deadline)

        outcome = None
        while outcome is None:
            try:
                if self.problem is not None:
                    self.rebuild()
                with self._phase("read"):
                    readings, events = self._take(step)
                outcome = self._engine.step(step, readings, events, should_stop, self._phase)
            except StateLost as error:
                log.error(
                    "tiles were lost; rebuilding from the checkpoint and journal", cause=str(error)
                )
                self.problem = str(error)
                if self._stopping.wait(_RETRY_SECONDS):
                    return
        self.problem = None
        self._learn(outcome)
        with self._phase("publish"):
            self._store_and_send_targets(outcome)
            self._show(outcome)
        self.finished_at, self.busy_since = time.monotonic(), None
        took = self.finished_at - began
        self._metrics.step_time.observe(took)
        log.debug("step", step=step, readings=outcome.readings, seconds=round(took, 4))
        if timed and took > config.clock.step:
            self._metrics.overruns.inc()
            if self._throttle.allows("overrun"):
                log.warning("a step took longer than a step; the next covers the gap", seconds=took)
        due = time.monotonic() - self._saved_at >= config.storage.checkpoint_every
        if due and (self._saving is None or self._saving.done()):
            self._saved_at = time.monotonic()
            self._saving = self._saver.submit(self._save, self._to_save())

    def _take(self, step: int) -> tuple[dict[str, Readings], list[Event]]:
        self._await_backlog()
        readings, events = self._ledger.take(step)
        self._pilot.before_step(events, Readings.joined(list(readings.values())))
        return all_inside(readings, self._engine.model.grid), events

    def _learn(self, outcome: Outcome) -> None:
        """One fit runs at a time."""
        windy, learners = self._engine.tracker.current.wind is not None, self._learners
        for each in outcome.each:
            if each.quantity in learners:
                learners[each.quantity].consider(
                    each, windy, any(e.busy for e in learners.values())
                )

    def _store_and_send_targets(self, outcome: Outcome) -> None:
        def store() -> None:
            self._ledger.note_finished()
            self._recollection.store(self._engine, parts)

        self._publisher.expect(outcome)
        parts = {name: part.remembered() for name, part in self._parts.items()}
        if not self._pilot.send(store):
            self._recollection.forget()

    def _to_save(self) -> dict[str, Snapshot]:
        return {name: Snapshot.of(each) for name, each in self._engine.quantities.items()}

    def _show(self, outcome: Outcome) -> None:
        board, seconds = self._board, self._board.config.clock.step
        summary = summary_document(outcome, seconds)
        self._ledger.present = {node.name for node in outcome.nodes}
        states = self._engine.states({e.quantity: e.link for e in outcome.each if e.link})
        # The first comes last, as it wakes the pages.
        for each in reversed(outcome.each):
            self._keepers[each.quantity].log_news(each)
            own = summary if each is outcome else summary["quantities"][each.quantity]
            board.boards[each.quantity].show(states[each.quantity], each, own)
        self._metrics.record(outcome)
        if board.config.clock.mode == "lockstep":
            self._publisher.announce(True, outcome.step + 1)
        self._publisher.publish(outcome, summary)

    def _save(self, snapshots: Mapping[str, Snapshot]) -> None:
        try:
            with self._phase("checkpoint"):
                for name, snapshot in snapshots.items():
                    self._keepers[name].save(snapshot)
                saved = min(each.settled.step for each in snapshots.values())
                self._ledger.prune(self._clock.now(), saved)
        except (OSError, sqlite3.Error) as error:
            self._metrics.checkpoint_failures.inc()
            log.error("cannot write a checkpoint; a restart will take longer", cause=str(error))

    def finish(self) -> None:
        for learner in self._learners.values():
            learner.stop()
        self._saver.shutdown()
        # After a step that failed, the engine's state is not to be trusted.
        if self.busy_since is None:
            self._save(self._to_save())

    def rebuild(self) -> None:
        """The same recovery as at a start: for lost tiles, or a clock that was set far back."""
        if self._saving is not None:
            self._saving.result()
        ledger = self._ledger
        now = self._clock.now() if ledger.config.clock.mode == "wall" else None
        with ledger.lock:
            engine, closed = recover(ledger.config, self._engine.models, ledger.journal, now)
            ledger.restart(closed)
            if ledger.backlog is not None:
                ledger.backlog.since = ledger.journal.mark("heard") or 0
        engine.dispatcher.inherit(self._engine.dispatcher)
        self._engine, engine.posts_to_helm = engine, False
        self._await_backlog()

    def _adopt(self, fresh: Engine) -> None:
        engine, seconds = self._engine, self._engine.model.step_seconds
        pairs = zip(fresh.quantities.values(), engine.quantities.values(), strict=True)
        other_cells = any(new.coverage.layout != old.coverage.layout for new, old in pairs)
        engine.adopt(fresh, coverage=True)
        if other_cells:
            now = opening_of(self._ledger.closed, seconds)
            window = max(each.coverage.window for each in engine.quantities.values())
            for readings in self._ledger.history(now - COVERAGE_WINDOWS * window):
                engine.record_coverage(readings)

    def reload(self) -> None:
        old = self._board.config
        try:
            read = Config.load(old.path)
            changes = _reloadable(old, read)
            storage = read.storage.model_copy(update={"dir": old.storage.dir})
            new = old.model_copy(update={**changes, "storage": storage})
            fresh = new.build_engine(self._engine.models)
        except InputError as error:
            self._metrics.config_ok.set(0)
            log.error("the new config is bad; keeping the old one", cause=str(error))
            return
        self._adopt(fresh)
        self._ledger.config = new
        for board in self._board.boards.values():
            board.config = new
        self._metrics.config_ok.set(1)
        waiting = [
            n
            for n in Config.model_fields
            if fingerprint(_in_order(read, n)) != fingerprint(_in_order(new, n))
        ]
        log.info("reloaded", needs_a_restart=waiting)


def _reloadable(old: Config, read: Config) -> dict[str, Any]:
    if set(read.quantities) != set(old.quantities):
        raise InputError(f"{old.path}: its quantities have changed; restart to take that up")
    quantities = {
        name: each.model_copy(
            update={key: getattr(read.quantity[name], key) for key in quantity_settings.RELOADABLE}
        )
        for name, each in old.quantity.items()
    }
    return {name: getattr(read, name) for name in RELOADABLE} | {"quantity": quantities}


def _in_order(config: Config, section: str) -> Any:
    own = getattr(config, section)
    return sorted(own.items()) if isinstance(own, dict) else own
