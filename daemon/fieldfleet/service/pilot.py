"""The thread that answers instructions and arrivals between steps, and sends every target.

A route is in the journal before it is sent, so that a restart knows where each robot may be.
"""

import json
import sqlite3
import threading
from collections.abc import Sequence

from fieldfleet.engine.events import Control, Event, NoGo, Target
from fieldfleet.engine.helm import Helm
from fieldfleet.model.readings import Readings
from fieldfleet.service.clocks import Clock
from fieldfleet.service.journal import Journal
from fieldfleet.service.ledger import Ledger
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.publisher import Publisher

KIND = "routes"  # of the event that holds them
_LOOKS_A_STEP, _SHORTEST_NAP = 20, 0.02  # with no news, and seconds


def restore_routes(helm: Helm, journal: Journal) -> None:
    if (body := journal.latest_event(KIND)) is not None:
        helm.restore(json.loads(body))


class Pilot:
    def __init__(self, helm: Helm, ledger: Ledger, publisher: Publisher, clock: Clock) -> None:
        self._helm, self._ledger, self._publisher, self._clock = helm, ledger, publisher, clock
        self._news, self._stopping, self._throttle = threading.Event(), False, Throttle()
        self._saved = b""
        helm.live = ledger.config.clock.mode == "wall"
        helm.clock = clock.now if helm.live else None
        helm.on_targets = self._send
        ledger.robots, ledger.on_stored = lambda: helm.names, self._hear
        self.thread = threading.Thread(target=self._run, name="pilot", daemon=True)

    def _hear(self, events: Sequence[Event], readings: Readings) -> None:
        self._helm.post(events, readings)
        # In lockstep a report waits for the tick, so that a seed repeats a run.
        if self._helm.live or any(isinstance(each, Control | NoGo) for each in events):
            self._news.set()

    def _run(self) -> None:
        nap = max(self._ledger.config.clock.step / _LOOKS_A_STEP, _SHORTEST_NAP)
        while not self._stopping:
            self._news.wait(nap if self._helm.live else None)
            self._news.clear()
            if not self._stopping:
                self._helm.react(self._clock.now())

    def stop(self) -> None:
        self._stopping = True
        self._news.set()
        self.thread.join()

    def _send(self, targets: list[Target], gone: set[str]) -> None:
        moving = [each for each in targets if not each.hold]
        self._publisher.send_targets([each for each in targets if each.hold], gone)
        self._save()
        self._publisher.send_targets(moving, set())

    def _save(self) -> None:
        saved, ledger = self._helm.saved(), self._ledger
        body = json.dumps(saved).encode()
        if body == self._saved or not (saved["robots"] or self._saved):
            return
        try:
            with ledger.lock, ledger.journal.transaction():
                ledger.journal.replace_event(KIND, body)
            self._saved = body
        except sqlite3.Error as error:
            if self._throttle.allows("routes"):
                log.warning(
                    "cannot store the routes; pause robots before a restart", cause=str(error)
                )
