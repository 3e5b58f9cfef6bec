"""The thread that decodes messages, stores them, and only then acknowledges them.

It commits whatever arrived during the last commit. A timer would be slower, since the broker
sends no more until earlier messages are acknowledged.
"""

import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future

from paho.mqtt.client import MQTTMessage

from fieldfleet.engine.events import Status
from fieldfleet.engine.roster import Node
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import opening_of
from fieldfleet.service.bulk_client import topic_for_a_log
from fieldfleet.service.clocks import Clock
from fieldfleet.service.ledger import Batch, Ledger
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.metrics import Metrics
from fieldfleet.service.sorter import Sorter
from fieldfleet.wire.decode import Refused
from fieldfleet.wire.messages import TickMessage

Delivery = tuple[int, MQTTMessage, str]  # the connection's number, and last the broker's name

_RETRY_SECONDS = 0.5
# QoS 1 waits at the broker, but nothing holds QoS 0 back, so past this it is dropped and counted.
_QUEUE_BYTES = 200_000_000
_MESSAGE_OVERHEAD = 2000  # bytes that paho's objects add to a payload
_BURST_PAUSE_SECONDS, _LONGEST_BURST = 0.1, 60.0
_STOPS_WITHIN = 5.0  # seconds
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
        self.sorter, self._throttle = Sorter(ledger.config, grid, self._refuse), Throttle()
        self.translator = self.sorter.translator
        self.session_kept: Callable[[str], bool] = lambda broker: False
        self._queue: deque[Delivery] = deque()
        self._commands: deque[tuple[str, bytes, Future[None]]] = deque()
        self._bytes_in = self._bytes_out = 0
        self._counting = threading.Lock()  # of the bytes in, as each broker has a thread
        self._waiting, self._stopping = threading.Event(), threading.Event()
        self._roster: set[str] | None = None
        self.problem: str | None = None
        self.busy_since: float | None = None
        self._connection: int | None = None
        self._burst_until = self._burst_limit = -math.inf
        self._stream_time = opening_of(ledger.closed + 1, ledger.config.clock.step)
        self.thread = threading.Thread(target=self._run, name="intake", daemon=True)

    def take_up(self, nodes: Iterable[Node], zones: Iterable[str]) -> None:
        """What an earlier run had heard."""
        self.sorter.zones = set(zones)
        self._roster = self._ledger.present
        for node in nodes:
            self.sorter.note(
                Status(node.name, node.located, x=node.x, y=node.y, quantities=node.quantities)
            )
        events, readings = self._ledger.waiting()
        for event in events:
            if isinstance(event, Status):
                self.sorter.note(event)
        for name, when, x, y in zip(*readings[:4], strict=True) if self.translator.sources else ():
            self.translator.locate(name, float(when), float(x), float(y))

    @property
    def draining(self) -> bool:
        """What the broker kept comes in a burst after connecting.

        That ends at a pause, or when the daemon's own announcement comes back from behind it.
        """
        bursting = self.busy_since is not None or time.monotonic() <= self._burst_until
        return bursting and time.monotonic() <= self._burst_limit

    def deliver(self, connection: int, message: MQTTMessage, broker: str = "") -> None:
        with self._counting:
            if not message.qos and self._bytes_in - self._bytes_out > _QUEUE_BYTES:
                self._metrics.refused.labels("overloaded").inc()
                return
            self._bytes_in += len(message.payload) + _MESSAGE_OVERHEAD
        self._queue.append((connection, message, broker))
        if not self._waiting.is_set():
            self._waiting.set()

    def instruct(self, leaf: str, payload: bytes) -> Future[None]:
        """An operator's message that came over HTTP. It is done once stored, or is `Refused`."""
        stored: Future[None] = Future()
        self._commands.append((leaf, payload, stored))
        self._waiting.set()
        return stored

    def _sort_commands(self) -> list[Future[None]]:
        accepted = []
        while self._commands:
            leaf, payload, stored = self._commands.popleft()
            try:
                self.sorter.instruct(leaf, payload)
                accepted.append(stored)
            except Exception as error:  # which goes to whoever asked
                stored.set_exception(error)
        return accepted

    def stop(self) -> None:
        self._stopping.set()
        self._waiting.set()
        self.thread.join(_STOPS_WITHIN)

    def _run(self) -> None:
        while not (self._stopping.is_set() and (self.problem or not self._queue)):
            if not self._queue:
                self._waiting.wait()
            self._waiting.clear()
            deliveries, limit = [], self._bytes_out + _COMMIT_BYTES
            while self._queue and self._bytes_out < limit:
                deliveries.append(self._queue.popleft())
                self._bytes_out += len(deliveries[-1][1].payload) + _MESSAGE_OVERHEAD
            last = self._stopping.is_set()
            self.busy_since = time.monotonic()
            self._take(deliveries)
            self.busy_since = None
            if last:
                break

    def _take(self, deliveries: list[Delivery]) -> None:
        sorter, now = self.sorter, self._clock.now()
        if self._roster is not self._ledger.present:
            self._roster = self._ledger.present
            sorter.gate.keep_only(self._roster)
            sorter.keep_only({*self._roster, *sorter.gate})
        sorter.begin(self._ledger.config, now, len(deliveries))
        self._note_burst(deliveries, now)
        for _, message, broker in deliveries:
            sorter.session_kept = message.retain and self.session_kept(broker)
            sorter.sort(message, broker)
            if sorter.echoed:
                sorter.queued_at = None
        self._stream_time = sorter.queued_at or self._stream_time
        commands = self._sort_commands()
        if self._store(sorter.batch, now):
            for stored in commands:
                stored.set_result(None)
            self._acknowledge(deliveries)
            self._stored(sorter.counted, sorter.ticks)
        if sorter.queued_at is None:
            self._stream_time, self._burst_limit = now, -math.inf
        self._burst_until = time.monotonic() + _BURST_PAUSE_SECONDS

    def _note_burst(self, deliveries: list[Delivery], now: float) -> None:
        moment = time.monotonic()
        connection = next((each[0] for each in reversed(deliveries) if not each[2]), None)
        if connection not in (None, self._connection) and self._ledger.config.clock.mode == "wall":
            self._connection, self._burst_limit = connection, moment + _LONGEST_BURST
        elif moment > self._burst_until:
            self._burst_limit = -math.inf
        queued = moment <= self._burst_limit
        self.sorter.queued_at = min(self._stream_time, now) if queued else None

    def _refuse(self, message: MQTTMessage, refusal: Refused) -> None:
        self._metrics.refused.labels(refusal.reason).inc(refusal.count)
        if self._throttle.allows(refusal.reason):
            topic = topic_for_a_log(message)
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
            self._metrics.lag.observe(max(now - batch.readings[-1].time, 0))
