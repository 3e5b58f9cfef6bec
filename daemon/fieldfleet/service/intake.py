"""The thread that decodes messages, stores them, and only then acknowledges them.

It commits whatever arrived during the last commit. A timer would be slower, since the broker
sends no more until earlier messages are acknowledged.
"""

import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from hashlib import blake2b

from paho.mqtt.client import MQTTMessage

from fieldfleet.engine.events import Status
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import opening_of
from fieldfleet.service.clocks import Clock
from fieldfleet.service.gate import Gate
from fieldfleet.service.ledger import Anonymous, Batch, Ledger
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.commands import decode_instruction, kind_of
from fieldfleet.wire.decode import Decoder, Refused, Sensed, parse_json, validated
from fieldfleet.wire.messages import TICK, TickMessage
from fieldfleet.wire.sources import Source, Translator
from fieldfleet.wire.topics import Topics

Delivery = tuple[int, MQTTMessage]

_RETRY_SECONDS = 0.5
# QoS 1 waits at the broker, but nothing holds QoS 0 back, so past this it is dropped and counted.
_QUEUE_BYTES = 200_000_000
_MESSAGE_OVERHEAD = 2000  # bytes that paho's objects add to a payload
_BURST_PAUSE_SECONDS = 0.1
_COMMIT_BYTES = 8_000_000  # keeps the lock short, and the decoded readings few


class Intake:
    def __init__(
        self,
        ledger: Ledger,
        grid: Grid,
        clock: Clock,
        metrics: Metrics,
        acknowledge: Callable[[Sequence[Delivery]], None],
        stored: Callable[[int, list[TickMessage]], None],
    ) -> None:
        self._ledger, self._grid, self._clock, self._metrics = ledger, grid, clock, metrics
        self._acknowledge, self._stored = acknowledge, stored
        self._topics, self._gate, self._throttle = (
            Topics(ledger.config.mqtt.prefix),
            Gate(),
            Throttle(),
        )
        self.translator = Translator(ledger.config.source)
        self._queue: deque[Delivery] = deque()
        self._bytes_in = self._bytes_out = 0  # each is written by one thread only
        self._waiting, self._stopping = threading.Event(), threading.Event()
        self._roster: set[str] | None = None
        self.problem: str | None = None
        self.deliveries, self.readings, self.idle = 0, 0, True
        self.newest = -math.inf  # the stated time of the last reading, if that is plausible
        self._connection, self._backlog_until = 0, -math.inf
        self._stream_time = opening_of(ledger.closed + 1, ledger.config.clock.step)
        self.thread = threading.Thread(target=self._run, name="intake", daemon=True)

    def deliver(self, connection: int, message: MQTTMessage) -> None:
        if not message.qos and self._bytes_in - self._bytes_out > _QUEUE_BYTES:
            self._metrics.refused.labels("overloaded").inc()
            return
        self._bytes_in += len(message.payload) + _MESSAGE_OVERHEAD
        self._queue.append((connection, message))
        if not self._waiting.is_set():
            self._waiting.set()

    def stop(self) -> None:
        self._stopping.set()
        self._waiting.set()
        self.thread.join()

    def _run(self) -> None:
        while not (self._stopping.is_set() and (self.problem or not self._queue)):
            if not self._queue:
                self.idle = True
                self._waiting.wait()
            self._waiting.clear()
            self.idle, deliveries, limit = False, [], self._bytes_out + _COMMIT_BYTES
            while self._queue and self._bytes_out < limit:
                deliveries.append(self._queue.popleft())
                self._bytes_out += len(deliveries[-1][1].payload) + _MESSAGE_OVERHEAD
            last = self._stopping.is_set()
            self._take(deliveries)
            if last:
                break

    def _take(self, deliveries: list[Delivery]) -> None:
        if self._roster is not self._ledger.present:
            self._roster = self._ledger.present
            self._gate.keep_only(self._roster)
            self.translator.keep_only(self._gate)
        self.deliveries += len(deliveries)
        batch, now, ticks = Batch(len(deliveries)), self._clock.now(), list[TickMessage]()
        self._note_backlog(deliveries, now)
        decoder = Decoder(self._grid.projection, self._ledger.config.limits)
        for _, message in deliveries:
            try:
                node, leaf = self._topics.split(message.topic)
                if node is None and (matches := self.translator.match(message.topic)):
                    for source, name in matches:
                        self._from_device(message, source, name, now, batch, decoder)
                elif node is None:
                    self._from_operator(message, leaf, now, batch, ticks)
                else:
                    self._from_node(message, node, leaf, now, batch, decoder)
            except Refused as refusal:
                self._refuse(message, refusal)
            except Exception as error:
                self._refuse(message, Refused("internal_error", repr(error)))
        if self._store(batch, now):
            self._acknowledge(deliveries)
            self._stored(sum(not message.retain for _, message in deliveries) - len(ticks), ticks)

    def _note_backlog(self, deliveries: list[Delivery], now: float) -> None:
        """What the broker kept comes in a burst after connecting.

        A status in that burst may be old, so it takes the time of the last reading before it.
        """
        if not deliveries or self._ledger.config.clock.mode != "wall":
            return
        moment, connection = time.monotonic(), deliveries[-1][0]
        if connection != self._connection or moment <= self._backlog_until:
            self._connection, self._backlog_until = connection, moment + _BURST_PAUSE_SECONDS
        if moment > self._backlog_until or self.newest >= now - _BURST_PAUSE_SECONDS:
            self._stream_time, self._backlog_until = now, -math.inf

    def _from_operator(
        self, message: MQTTMessage, leaf: str, now: float, batch: Batch, ticks: list[TickMessage]
    ) -> None:
        if leaf in ("tick", "control") and message.retain:
            raise Refused("retained", "it would be obeyed again at every reconnection")
        document = (
            parse_json(message.payload, self._ledger.config.limits) if message.payload else None
        )
        if leaf == "tick":
            ticks.append(validated(TICK, document))
            return
        instruction = decode_instruction(leaf, document, now, self._grid)
        batch.instructions.append((instruction, kind_of(instruction, leaf), bytes(message.payload)))

    def _from_node(
        self, message: MQTTMessage, node: str, leaf: str, now: float, batch: Batch, decoder: Decoder
    ) -> None:
        limits = decoder.limits
        self._gate.admit(node, limits)
        if leaf == "reading":
            sensed, refusals = decoder.readings(node, parse_json(message.payload, limits), now)
            if len(sensed) + len(refusals) > 1:
                self._gate.charge(node, len(sensed) + len(refusals) - 1, limits)
            self._add_readings(message, sensed, refusals, batch)
        elif leaf != "status":
            raise Refused("bad_topic", "a node sends reading and status")
        elif message.payload:
            status = decoder.status(node, parse_json(message.payload, limits), now)
            if self._backlog_until >= time.monotonic() and not status.dated:
                status = replace(status, time=min(self._stream_time, now))
            (batch.retained if message.retain else batch.statuses).append(status)
            if self.translator.sources and not message.retain:
                self.translator.locate(node, now, status.x, status.y)
        else:
            batch.statuses.append(Status(node, now, online=False))

    def _from_device(
        self,
        message: MQTTMessage,
        source: Source,
        node: str,
        now: float,
        batch: Batch,
        decoder: Decoder,
    ) -> None:
        self._gate.admit(node, decoder.limits)
        sensed, statuses, refusals = self.translator.translate(
            source, node, message.payload, now, decoder
        )
        self._gate.charge(node, max(len(sensed) + len(refusals) - 1, 0), decoder.limits)
        batch.statuses += statuses
        self._add_readings(message, sensed, refusals, batch)

    def _add_readings(
        self, message: MQTTMessage, sensed: list[Sensed], refusals: list[Refused], batch: Batch
    ) -> None:
        for refusal in refusals:
            self._refuse(message, refusal)
        if sensed and sensed[-1].timed and not message.retain:
            self._stream_time = max(self._stream_time, sensed[-1].time)
        self.readings += len(sensed)
        if message.retain and (untimed := sum(not each.timed for each in sensed)):
            self._refuse(message, Refused("retained", "a retained reading needs a time", untimed))
            sensed = [each for each in sensed if each.timed]
        if message.qos and any(each.id is None and not each.timed for each in sensed):
            digest = blake2b(message.topic.encode() + message.payload, digest_size=7).digest()
            batch.anonymous.append(
                Anonymous(message.mid, int.from_bytes(digest), bool(message.dup), sensed)
            )
        else:
            batch.readings += sensed

    def _refuse(self, message: MQTTMessage, refusal: Refused) -> None:
        self._metrics.refused.labels(refusal.reason).inc(refusal.count)
        if self._throttle.allows(refusal.reason):
            # The public attribute raises if the topic is not UTF-8.
            topic = message._topic[:300].decode(errors="replace")
            log.warning("dropped", reason=refusal.reason, detail=refusal.detail, topic=topic)

    def _store(self, batch: Batch, now: float) -> bool:
        """Tries until the batch is on disk. False if the daemon stops first."""
        while batch:
            try:
                self._count(self._ledger.store(batch, now), batch, now)
                break
            except sqlite3.Error as error:
                if self.problem is None:
                    log.error("cannot write the journal; readings wait", cause=str(error))
                self.problem = f"cannot write the journal: {error}"
                if self._stopping.wait(_RETRY_SECONDS):
                    return False
        return True

    def _count(self, counts: dict[str, int], batch: Batch, now: float) -> None:
        if self.problem is not None:
            log.info("the journal is writable again")
        self.problem = None
        for outcome, count in counts.items():
            if count:
                self._metrics.readings.labels(outcome).inc(count)
                if outcome != "accepted" and self._throttle.allows(outcome):
                    log.warning("readings not used", reason=outcome, count=count)
        if batch.readings and batch.readings[-1].timed and counts.get("accepted"):
            self.newest = -math.inf if counts.get("future") else batch.readings[-1].time
            self._metrics.lag.observe(max(now - batch.readings[-1].time, 0))
