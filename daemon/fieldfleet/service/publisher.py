"""Sends each step's outcome to the broker, and withdraws retained messages that no longer hold."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.events import Target
from fieldfleet.engine.roster import Node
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

_OPTIONAL = ("alarm", "exceedance", "reconstruction", "map")


class Duty(NamedTuple):
    step: int  # since which
    awake: bool


def _target(node: str) -> str:
    return f"nodes/{node}/target"


def _duty(node: str) -> str:
    return f"nodes/{node}/duty"


def _homes(outcome: Outcome, first: Outcome) -> list[str]:
    """What a quantity's topics begin with. The first has the plain ones too."""
    homes = [""] if outcome is first else []
    if outcome.quantity:
        homes.append(f"quantity/{outcome.quantity}/")
    return homes


class Publisher:
    """Names are topics less the prefix."""

    def __init__(self, link: Link, config: Config, grid: Grid) -> None:
        self._link, self._settings, self._clock = link, config.mqtt, config.clock
        self._topics = Topics(config.mqtt.prefix)
        self._grid = grid
        self._lock = threading.Lock()
        self._duties: dict[str, Duty] = {}
        self._changed: list[str] = []  # nodes whose duty the last step changed
        self._too_large: set[str] = set()  # names that the last step could not send
        self._retained: set[str] = set()  # names under which the broker may hold a message

    def remembered(self) -> dict[str, Any]:
        with self._lock:
            retained = sorted(self._retained)
        return {"prefix": self._topics.prefix, "retained": retained, "duties": self._duties}

    def recall(self, remembered: Mapping[str, Any]) -> None:
        if remembered["prefix"] == self._topics.prefix:
            self._retained = set(remembered["retained"])
            self._duties = {node: Duty(*each) for node, each in remembered["duties"].items()}

    def assume_retained(self, nodes: Iterable[Node]) -> None:
        """What an earlier release, which kept no list, may have left."""
        named = {"robot": _target, "fixed": _duty}
        self._retained = {*_OPTIONAL, *(named[n.kind](n.name) for n in nodes if n.kind in named)}

    def announce(self, online: bool, next_step: int) -> None:
        clock = self._clock
        status = {
            "online": online,
            "mode": clock.mode,
            "step_seconds": clock.step,
            "next_step": next_step,
        }
        if self._link.open:
            self._link.publish(self._topics.of("status"), dumps(status), retain=True, qos=1)

    def expect(self, outcome: Outcome) -> None:
        """Before it is stored: notes the duties, and the names that it may be retained under."""
        old, following = self._duties, outcome.step + 1
        with self._lock:
            self._changed = [
                n for n, a in outcome.awake.items() if n not in old or old[n].awake != a
            ]
            kept = {node: old[node] for node in outcome.awake if node in old}
            self._duties = kept | {n: Duty(following, outcome.awake[n]) for n in self._changed}
            self._retained.update(set(self._current(outcome)) - self._too_large)

    def _current(self, outcome: Outcome) -> Iterator[str]:
        yield from map(_target, outcome.states)
        yield from map(_duty, outcome.awake)
        for each in outcome.each:
            yield from (at + name for at in _homes(each, outcome) for name in self._names(each))

    def _names(self, outcome: Outcome) -> Iterator[str]:
        """Of one quantity's messages that come and go."""
        yield from (f"watch/{each.point.name}" for each in outcome.watched if outcome.informed)
        small = self._grid.size <= self._settings.map_pixels
        if outcome.informed and small:
            yield "map"
        if outcome.coverage.reconstruction is not None:
            yield "reconstruction"
        if outcome.exceedance is not None:
            yield "alarm"
            if small:
                yield "exceedance"

    def _documents(self, outcome: Outcome) -> Iterator[tuple[str, Document]]:
        """Of one quantity. Those that a packet limit may stop come last."""
        current = set(self._names(outcome))
        grid, step, over = self._grid, outcome.step, outcome.exceedance
        if over is not None:
            yield "alarm", alarm_document(over, grid, step)
        yield from ((f"watch/{name}", each) for name, each in watch_documents(outcome).items())
        yield "events", events_document(outcome.events, grid, step, self._clock.step)
        yield "coverage", coverage_document(outcome.coverage, step)
        if fit := reconstruction_document(outcome.coverage, step, self._settings.map_pixels):
            yield "reconstruction", fit
        if over is not None and "exceedance" in current:
            yield "exceedance", exceedance_document(over, grid, step)
        if "map" in current:
            yield "map", map_document(outcome.estimate)

    def _payloads(self, outcome: Outcome) -> Iterator[tuple[str, bytes]]:
        yield "wanted", dumps(wanted_document(outcome.coverage, outcome.step))
        for each in outcome.each:
            for name, document in self._documents(each):
                payload = dumps(document)
                yield from ((home + name, payload) for home in _homes(each, outcome))

    def publish(self, outcome: Outcome, summary: Document) -> None:
        """After `expect`."""
        if not self._link.open:
            return
        self.send_duties(self._changed)
        current, too_large = set(self._current(outcome)), []
        for name, payload in self._payloads(outcome):
            if self._link.fits(topic := self._topics.of(name), payload):
                self._link.publish(topic, payload, retain=True)
                current.add(name)
            else:
                too_large.append(name)
        self._withdraw_all_but(current, too_large)
        sent: Document = {"targets": len(outcome.targets), "duties": len(self._changed)}
        if too_large:
            sent["too_large"] = too_large
        for name, own in summary.get("quantities", {}).items():
            self._link.publish(self._topics.of(f"quantity/{name}/step"), dumps(own))
        self._link.publish(self._topics.of("step"), dumps(summary | sent))

    def _withdraw_all_but(self, current: set[str], too_large: list[str]) -> None:
        """An older message under a name that is now too large would pass for the latest."""
        with self._lock:
            stale = (self._retained - current) | (self._retained & set(too_large))
            self._retained, self._too_large = current - set(too_large), set(too_large)
        for name in sorted(stale):
            self._link.publish(self._topics.of(name), b"", retain=True, qos=1)

    def send_targets(self, targets: list[Target], gone: set[str]) -> None:
        if not self._link.open:
            return
        for target in targets:
            payload = dumps(target_document(target, self._grid))
            self._link.publish(self._topics.of(_target(target.node)), payload, retain=True)
        for node in sorted(gone):
            self._link.publish(self._topics.of(_target(node)), b"", retain=True)
        with self._lock:
            self._retained -= set(map(_target, gone))
            self._retained |= {_target(each.node) for each in targets}

    def send_duties(self, nodes: Iterable[str] | None = None) -> None:
        """Only changes, so as not to wake a sleeping radio; all of them after a reconnection."""
        with self._lock:
            for node in self._duties if nodes is None else nodes:
                payload = dumps(self._duties[node]._asdict())
                self._link.publish(self._topics.of(_duty(node)), payload, retain=True)
