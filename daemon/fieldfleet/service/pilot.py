"""The thread that answers instructions and arrivals between steps, and sends every target.

A route is in the journal before it is sent, so that a restart knows where each robot may be. A
step's routes are stored together with the rest of that step.
"""

import sqlite3
import threading
import time
from collections.abc import Callable, Sequence

from fieldfleet.engine.events import Control, Event, NoGo, Status, Target
from fieldfleet.engine.helm import Helm
from fieldfleet.model.readings import Readings
from fieldfleet.service.clocks import Clock
from fieldfleet.service.journal import Journal
from fieldfleet.service.ledger import Ledger
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.publisher import Publisher

KIND = "routes"  # of the event that holds them
_LOOKS_A_STEP, _SHORTEST_NAP = 20, 0.02  # with no news, and seconds
_NOTHING = Readings.of([])


def restore_routes(helm: Helm, journal: Journal) -> None:
    if (body := journal.latest_event(KIND)) is not None:
        helm.restore(body)


class Pilot:
    def __init__(self, helm: Helm, ledger: Ledger, publisher: Publisher, clock: Clock) -> None:
        self._helm, self._ledger, self._publisher, self._clock = helm, ledger, publisher, clock
        self._news, self._stopping, self._throttle = threading.Event(), False, Throttle()
        self._saved = b""
        self._unsent: list[Target] = []
        self.busy_since: float | None = None
        helm.live = ledger.config.clock.mode == "wall"
        helm.clock = clock.now if helm.live else None
        helm.on_targets = self._take
        ledger.robots, ledger.on_stored = lambda: helm.names, self._hear
        if helm.live:
            helm.post(*ledger.waiting())
        self.thread = threading.Thread(target=self._run, name="pilot", daemon=True)

    def _hear(self, events: Sequence[Event], readings: Readings) -> None:
        if self._helm.live:
            self._helm.post(events, readings)
            self._news.set()
            return
        # In lockstep nothing may depend on how messages were batched, so that a seed repeats a
        # run. Instructions are answered one by one, and reports wait for the tick.
        for event in events:
            if isinstance(event, Control | NoGo):
                self._helm.post([event], _NOTHING)
                self._react()

    def before_step(self, events: Sequence[Event], readings: Readings) -> None:
        if not self._helm.live:
            self._helm.post([each for each in events if isinstance(each, Status)], readings)

    def _run(self) -> None:
        nap = max(self._ledger.config.clock.step / _LOOKS_A_STEP, _SHORTEST_NAP)
        while not self._stopping:
            self._news.wait(nap if self._helm.live else None)
            self._news.clear()
            if not self._stopping:
                self._react()

    def _react(self) -> None:
        self.busy_since = time.monotonic()
        with self._helm.lock:
            if self._helm.react(self._clock.now()):
                self.send()
        self.busy_since = None

    def stop(self) -> None:
        self._stopping = True
        self._news.set()
        self.thread.join(1)

    def _take(self, targets: list[Target], gone: set[str]) -> None:
        """A hold is always safe, so it waits for nothing. No route may follow one that is later."""
        holds = [each for each in targets if each.hold]
        halted = gone | {each.node for each in holds}
        self._unsent = [each for each in self._unsent if each.node not in halted]
        self._unsent += [each for each in targets if not each.hold]
        self._publisher.send_targets(holds, gone)

    def send(self, also_store: Callable[[], object] | None = None) -> bool:
        """Stores the routes, and whatever else in the same transaction. False if that failed."""
        with self._helm.lock:
            stored = self._store(also_store)
            self._publisher.send_targets(self._unsent, set())
            self._unsent = []
        return stored

    def _store(self, also: Callable[[], object] | None) -> bool:
        body, ledger = self._helm.saved().encode(), self._ledger
        try:
            with ledger.lock, ledger.journal.transaction():
                if body != self._saved:
                    ledger.journal.replace_event(KIND, body)
                if also is not None:
                    also()
        except sqlite3.Error as error:
            # The map goes on; this matters only after a restart.
            if self._throttle.allows("routes"):
                log.warning("cannot store a step; pause robots before a restart", cause=str(error))
            return False
        self._saved = body
        return True
