"""Sends each step's outcome to the broker."""

from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.events import Target
from fieldfleet.model.grid import Grid
from fieldfleet.service.config import Config
from fieldfleet.service.link import Link
from fieldfleet.wire.encode import (
    Document,
    alarm_document,
    coverage_document,
    dumps,
    exceedance_document,
    map_document,
    reconstruction_document,
    target_document,
    wanted_document,
    watch_documents,
)
from fieldfleet.wire.findings import events_document
from fieldfleet.wire.topics import Topics


class Publisher:
    def __init__(self, link: Link, config: Config, grid: Grid) -> None:
        self._link, self._settings, self._clock = link, config.mqtt, config.clock
        self._topics = Topics(config.mqtt.prefix)
        self._grid = grid
        self._awake: dict[str, bool] = {}  # as last sent
        self._connection = 0

    def _send(self, name: str, document: Document, retain: bool = True) -> None:
        self._link.publish(self._topics.of(name), dumps(document), retain)

    def announce(self, online: bool, next_step: int) -> None:
        clock = self._clock
        status = {
            "online": online,
            "mode": clock.mode,
            "step_seconds": clock.step,
            "next_step": next_step,
        }
        if self._link.ready.is_set():
            self._link.publish(self._topics.of("status"), dumps(status), retain=True, qos=1)

    def publish(self, outcome: Outcome, summary: Document) -> None:
        if not self._link.ready.is_set():
            return
        grid = outcome.estimate.grid
        if outcome.informed and grid.size <= self._settings.map_pixels:
            self._send("map", map_document(outcome.estimate))
        self._send("events", events_document(outcome.events, grid, outcome.step, self._clock.step))
        self._send("coverage", coverage_document(outcome.coverage, outcome.step))
        self._send("wanted", wanted_document(outcome.coverage, outcome.step))
        if fit := reconstruction_document(
            outcome.coverage, outcome.step, self._settings.map_pixels
        ):
            self._send("reconstruction", fit)
        for name, document in watch_documents(outcome).items():
            self._send(f"watch/{name}", document)
        if (over := outcome.exceedance) is not None:
            self._send("alarm", alarm_document(over, grid, outcome.step))
            if grid.size <= self._settings.map_pixels:
                self._send("exceedance", exceedance_document(over, grid, outcome.step))
        duties = self._send_duties(outcome)
        sent = {"targets": len(outcome.targets), "duties": duties}
        self._send("step", summary | sent, retain=False)

    def send_targets(self, targets: list[Target], gone: set[str]) -> None:
        if not self._link.ready.is_set():
            return
        for target in targets:
            payload = dumps(target_document(target, self._grid))
            self._link.publish(self._topics.node(target.node, "target"), payload, retain=True)
        for node in gone:
            self._link.publish(self._topics.node(node, "target"), b"", retain=True)

    def _send_duties(self, outcome: Outcome) -> int:
        """Only changes, so as not to wake a sleeping radio; everything after a reconnection."""
        if self._connection != self._link.connections:
            self._connection, self._awake = self._link.connections, {}
        changed = {n: awake for n, awake in outcome.awake.items() if self._awake.get(n) != awake}
        for node, awake in changed.items():
            self._send(f"nodes/{node}/duty", {"step": outcome.step + 1, "awake": awake})
        self._awake = outcome.awake
        return len(changed)
