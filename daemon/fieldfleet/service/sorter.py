"""From one MQTT message to what the journal should store, or to the reason why not."""

import time
from collections.abc import Callable, Container
from dataclasses import replace
from hashlib import blake2b
from typing import Any

from paho.mqtt.client import MQTTMessage

from fieldfleet.engine.events import NoGo, Ruling, Status
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid
from fieldfleet.service.config import Config
from fieldfleet.service.gate import Gate
from fieldfleet.service.ledger import Anonymous, Batch
from fieldfleet.wire.commands import decode_instruction, kind_of
from fieldfleet.wire.decode import Decoder, Refused, Sensed, parse_json, validated
from fieldfleet.wire.messages import TICK, TickMessage
from fieldfleet.wire.sources import Source, Translator
from fieldfleet.wire.topics import Topics

_PACKET_IDS = 1 << 16
_FROM_OPERATORS = ("control", "wind", "tick")


class Sorter:
    """It sorts into one batch at a time; see `begin`."""

    def __init__(
        self, config: Config, grid: Grid, refuse: Callable[[MQTTMessage, Refused], None]
    ) -> None:
        self._grid, self._refuse = grid, refuse
        self._topics, self._brokers = Topics(config.mqtt.prefix), ["", *config.broker]
        self.gate, self.translator = Gate(), Translator(config.source)
        self.zones: set[str] = set()  # the names of those in force
        self._probes: dict[str, tuple[str, ...]] = {}  # that nodes have declared
        self.sources_heard: set[str] = set()  # their subscriptions
        # While a broker's queue comes, a status is taken to be as old as the reading before it.
        self.queued_at: float | None = None
        self.session_kept = self.has_echoed = False
        self._config: Config | None = None
        self.begin(config, 0.0, 0)

    def begin(self, config: Config, now: float, messages: int) -> None:
        if config is not self._config:
            limits = {name: config.of(name).limits for name in config.quantities}
            self._config, self._decoder = (
                config,
                Decoder(self._grid.projection, config.limits, limits, config.has_its_original),
            )
        self._now = now
        self.batch, self.ticks = Batch(messages), list[TickMessage]()
        self.counted = 0  # messages that a tick counts
        self.echoed = False  # the daemon's own announcement has come back

    def note(self, status: Status) -> None:
        """What later messages of its node are read by: its place, and its probes."""
        if self.translator.sources:
            self.translator.locate(status.node, status.time, status.x, status.y)
        if status.quantities is not None:
            self._probes[status.node] = status.quantities

    def _note_place(self, reading: Sensed) -> None:
        x, y = reading.x, reading.y
        if reading.in_degrees:
            x, y = map(float, self._grid.projection.from_lonlat(x, y))
        self.translator.locate(reading.node, min(reading.time, self._now), x, y)

    def keep_only(self, nodes: Container[str]) -> None:
        self.translator.keep_only(nodes)
        self._probes = {node: each for node, each in self._probes.items() if node in nodes}

    def sort(self, message: MQTTMessage, broker: str = "") -> None:
        counts = not message.retain
        try:
            counts &= self._route(message, broker)
        except Refused as refusal:
            self._refuse(message, refusal)
        except Exception as error:
            self._refuse(message, Refused("internal_error", repr(error)))
        self.counted += counts

    def _route(self, message: MQTTMessage, broker: str) -> bool:
        """False for a tick, and for what the daemon itself has published."""
        node, leaf = (None, "") if broker else self._topics.split(message.topic)
        if node is not None:
            return self._from_node(message, node, leaf)
        if leaf == "status":
            self.echoed |= not message.retain and b'"online":true' in message.payload
            self.has_echoed |= self.echoed
            return False
        if leaf in _FROM_OPERATORS or leaf.startswith("nogo/"):
            self._from_operator(message, leaf)
            return leaf != "tick"
        matches = self.translator.match(message.topic, broker)
        if not matches:
            raise Refused(
                "bad_topic", "no [[source]] matches it, and it is not one of the daemon's"
            )
        self._from_device(message, matches, broker)
        return True

    def _from_operator(self, message: MQTTMessage, leaf: str) -> None:
        if leaf in ("tick", "control") and message.retain:
            raise Refused("retained", "it would be obeyed again at every reconnection")
        if leaf == "tick":
            self.ticks.append(validated(TICK, self._document(message.payload)))
            return
        index = len(self.batch.instructions)
        self.instruct(leaf, bytes(message.payload))
        if message.retain:
            self.batch.standing.add(index)
        elif message.qos:
            self.batch.receipts[index] = self._receipt(message, "")

    def _document(self, payload: bytes | bytearray) -> Any:
        return parse_json(payload, self._decoder.limits) if payload else None

    def instruct(self, leaf: str, payload: bytes) -> None:
        """An operator's message, however it came."""
        document, limits = self._document(payload), self._decoder.limits
        instruction = decode_instruction(leaf, document, self._now, self._grid, limits)
        if isinstance(instruction, NoGo):
            self._note_zone(instruction)
        if isinstance(instruction, Ruling) and instruction.quantity is not None:
            self._decoder.require_known(instruction.quantity)
        self.batch.instructions.append((instruction, kind_of(instruction, leaf), payload))

    def _note_zone(self, zone: NoGo) -> None:
        most = self._decoder.limits.zones
        if zone.polygon is None:
            self.zones.discard(zone.name)
        elif zone.name in self.zones or len(self.zones) < most:
            self.zones.add(zone.name)
        else:
            raise Refused("too_large", f"there are {most} zones already; see limits.zones")

    def _from_node(self, message: MQTTMessage, node: str, leaf: str) -> bool:
        decoder, now = self._decoder, self._now
        if leaf in ("target", "duty"):  # which a source's wide filter may let in
            return False
        self.gate.admit(node, decoder.limits)
        if leaf == "reading":
            document = parse_json(message.payload, decoder.limits)
            sensed, refusals = decoder.readings(node, document, now, self._probes.get(node))
            if self.translator.sources and sensed:
                self._note_place(sensed[-1])
            if len(sensed) + len(refusals) > 1:
                self.gate.charge(node, len(sensed) + len(refusals) - 1, decoder.limits)
            self._add_readings(message, sensed, refusals, "")
        elif leaf != "status":
            raise Refused("bad_topic", "a node sends reading and status")
        elif message.payload:
            status = decoder.status(node, parse_json(message.payload, decoder.limits), now)
            self._add_status(message, status)
            self.note(replace(status, x=None) if message.retain else replace(status, time=now))
            for name in status.quantities or () if self._config and self._config.quantity else ():
                decoder.require_known(name)  # the rest of the status stands
        else:
            self.batch.statuses.append(Status(node, now, online=False))
        return True

    def _add_status(self, message: MQTTMessage, status: Status) -> None:
        if self.queued_at is not None and not status.dated:
            status = replace(status, time=min(self.queued_at, self._now))
        if not message.retain:
            self.batch.statuses.append(status)
        elif message.qos and self.session_kept:
            self.batch.repeated.append(status)
        else:
            self.batch.retained.append(status)

    def _from_device(
        self, message: MQTTMessage, matches: list[tuple[Source, str]], broker: str
    ) -> None:
        limits, sensed = self._decoder.limits, list[Sensed]()
        live = self.queued_at is None and not (message.retain or message.dup)
        for source, node in matches:
            self.sources_heard.add(source.subscription)
            try:
                self.gate.admit(node, limits)
                found = self.translator.translate(
                    source, node, message.payload, self._now, self._decoder, live
                )
                for other in {each.node for each in found.readings} - {node}:
                    self.gate.admit(other, limits)
            except Refused as refusal:
                self._refuse(message, refusal)
                continue
            self.gate.charge(node, max(len(found.readings) + len(found.refusals) - 1, 0), limits)
            for status in found.statuses:
                self._add_status(message, status)
            for each in found.refusals:
                self._refuse(message, each)
            # Two sources may make the same reading of one message.
            earlier = set(sensed)
            sensed += [each for each in found.readings if each not in earlier]
        self._add_readings(message, sensed, [], broker)

    def _add_readings(
        self, message: MQTTMessage, sensed: list[Sensed], refusals: list[Refused], broker: str
    ) -> None:
        for refusal in refusals:
            self._refuse(message, refusal)
        if self.queued_at is not None and sensed and sensed[-1].timed and not message.retain:
            stated = sensed[-1].time
            if stated <= self._now:  # or else its clock is fast
                self.queued_at = max(self.queued_at, stated)
        if message.retain and (untimed := sum(not each.timed for each in sensed)):
            self._refuse(message, Refused("retained", "a retained reading needs a time", untimed))
            sensed = [each for each in sensed if each.timed]
        if message.qos and any(each.id is None and not each.timed for each in sensed):
            self.batch.anonymous.append(Anonymous(*self._receipt(message, broker), sensed))
        else:
            self.batch.readings += sensed

    def _receipt(self, message: MQTTMessage, broker: str) -> tuple[int, int, bool]:
        """What tells a redelivery from a new message of the same content."""
        digest = blake2b(message.topic.encode() + message.payload, digest_size=7).digest()
        packet = message.mid + _PACKET_IDS * self._brokers.index(broker)
        return packet, int.from_bytes(digest), bool(message.dup)


def sorted_alone(
    config: Config, grid: Grid, topic: str, payload: bytes
) -> tuple[Batch, list[Refused]]:
    """What a daemon that has just started would make of one message, on whichever broker."""
    refusals: list[Refused] = []
    sorter = Sorter(config, grid, lambda _, refusal: refusals.append(refusal))
    brokers = [each.broker or "" for each in config.source if each.node_on(topic) is not None]
    if not (brokers or Topics(config.mqtt.prefix).split(topic)[1]):
        raise InputError(f"no [[source]] of {config.path} matches the topic {topic!r}")
    message = MQTTMessage(topic=topic.encode())
    message.payload = payload
    sorter.begin(config, time.time(), 1)
    sorter.sort(message, brokers[0] if brokers else "")
    return sorter.batch, refusals
