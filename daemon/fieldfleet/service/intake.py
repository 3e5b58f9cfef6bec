"""The thread that decodes messages, stores them, and only then acknowledges them.

It commits whatever arrived during the last commit. A timer would be slower, since the broker
sends no more until earlier messages are acknowledged.
"""

import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Sequence

from paho.mqtt.client import MQTTMessage

from fieldfleet.engine.events import Status
from fieldfleet.model.grid import Grid
from fieldfleet.service.clocks import Clock
from fieldfleet.service.ledger import Batch, Ledger
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.metrics import Metrics
from fieldfleet.wire.commands import decode_instruction
from fieldfleet.wire.decode import Decoder, Refused, parse_json, validated
from fieldfleet.wire.messages import TICK, TickMessage
from fieldfleet.wire.topics import Topics, valid_node_name

Delivery = tuple[int, MQTTMessage]

_RETRY_SECONDS = 1.0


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
        self._ledger, self._clock, self._metrics = ledger, clock, metrics
        self._acknowledge, self._stored = acknowledge, stored
        self._topics = Topics(ledger.config.mqtt.prefix)
        self._decoder = Decoder(grid.projection, ledger.config.limits)
        self._grid = grid
        self._queue: deque[Delivery] = deque()
        self._waiting, self._stopping = threading.Event(), threading.Event()
        self._throttle = Throttle()
        self.problem: str | None = None
        self.thread = threading.Thread(target=self._run, name="intake", daemon=True)

    def deliver(self, connection: int, message: MQTTMessage) -> None:
        self._queue.append((connection, message))
        if not self._waiting.is_set():
            self._waiting.set()

    def stop(self) -> None:
        self._stopping.set()
        self._waiting.set()
        self.thread.join()

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._waiting.wait()
            self._waiting.clear()
            self._take([self._queue.popleft() for _ in range(len(self._queue))])

    def _take(self, deliveries: list[Delivery]) -> None:
        if not deliveries:
            return
        batch, now = Batch(), self._clock.now()
        ticks: list[TickMessage] = []
        for _, message in deliveries:
            try:
                self._decode(message, now, batch, ticks)
            except Refused as refusal:
                self._refuse(message, refusal)
            except Exception as error:
                self._refuse(message, Refused("internal_error", repr(error)))
        if self._store(batch, now):
            self._acknowledge(deliveries)
            live = sum(not message.retain for _, message in deliveries)
            self._stored(live - len(ticks), ticks)

    def _decode(
        self, message: MQTTMessage, now: float, batch: Batch, ticks: list[TickMessage]
    ) -> None:
        limits = self._ledger.config.limits
        node, leaf = self._topics.split(message.topic)
        if node is None and leaf == "tick":
            if not message.retain:
                ticks.append(validated(TICK, parse_json(message.payload, limits)))
        elif node is None:
            if leaf == "control" and message.retain:
                raise Refused(
                    "retained", "a retained command would be obeyed at every reconnection"
                )
            document = parse_json(message.payload, limits) if message.payload else None
            instruction = decode_instruction(leaf, document, now, self._grid)
            batch.instructions.append((instruction, leaf, bytes(message.payload)))
        elif not valid_node_name(node):
            raise Refused("bad_topic", "a node's name is 1 to 128 printable characters")
        elif leaf == "status" and not message.payload:
            batch.statuses.append(Status(node, now, online=False))
        elif leaf == "status":
            document = parse_json(message.payload, limits)
            batch.statuses.append(self._decoder.status(node, document, now))
        elif message.payload or not message.retain:
            document = parse_json(message.payload, limits)
            sensed, refusals = self._decoder.readings(node, document, now)
            if message.retain and not all(each.timed for each in sensed):
                raise Refused("retained", "a retained reading needs a time", len(sensed))
            batch.readings += sensed
            for refusal in refusals:
                self._refuse(message, refusal)

    def _refuse(self, message: MQTTMessage, refusal: Refused) -> None:
        self._metrics.refused.labels(refusal.reason).inc(refusal.count)
        if self._throttle.allows(refusal.reason):
            topic = message._topic[:300].decode(errors="replace")
            log.warning("dropped", reason=refusal.reason, detail=refusal.detail, topic=topic)

    def _store(self, batch: Batch, now: float) -> bool:
        """Tries until the batch is on disk. False if the daemon stops first."""
        while batch.readings or batch.statuses or batch.instructions:
            try:
                counts = self._ledger.store(batch, now)
            except sqlite3.Error as error:
                if self.problem is None:
                    log.error("cannot write the journal; readings wait", cause=str(error))
                self.problem = f"cannot write the journal: {error}"
                if self._stopping.wait(_RETRY_SECONDS):
                    return False
                continue
            if self.problem is not None:
                log.info("the journal is writable again")
            self.problem = None
            for outcome, count in counts.items():
                self._metrics.readings.labels(outcome).inc(count)
                if count and outcome != "accepted" and self._throttle.allows(outcome):
                    log.warning("readings not used", reason=outcome, count=count)
            if counts["accepted"]:
                self._metrics.lag.observe(max(now - min(e.reading.time for e in batch.readings), 0))
            break
        return True
