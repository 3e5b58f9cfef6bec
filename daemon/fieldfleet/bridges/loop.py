"""One thread on which all of a bridge's rules run, whichever thread a message comes on."""

import queue
import time
from collections.abc import Callable
from contextlib import suppress

from fieldfleet.service import systemd

_TICK = 0.05  # seconds
_WATCHDOG_EVERY = 2.0


class Loop:
    def __init__(self) -> None:
        self._work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._stopping = False

    def post(self, work: Callable[[], None]) -> None:
        """From any thread."""
        self._work.put(work)

    def stop(self) -> None:
        """From any thread, or a signal handler."""
        self._stopping = True

    def run(self, tick: Callable[[float], str]) -> None:
        """Until `stop`. `tick` is given the time, and returns a line for `systemctl status`."""
        systemd.notify("READY=1")
        fed = -_WATCHDOG_EVERY
        while not self._stopping:
            line = self._turn(tick)
            if time.monotonic() - fed >= _WATCHDOG_EVERY:
                fed = time.monotonic()
                systemd.notify(f"WATCHDOG=1\nSTATUS={' '.join(line.split())}")
        systemd.notify("STOPPING=1")

    def linger(self, tick: Callable[[float], str], busy: Callable[[], bool], most: float) -> None:
        """After `run`, for last words."""
        deadline = time.monotonic() + most
        self._turn(tick)
        while busy() and time.monotonic() < deadline:
            self._turn(tick)

    def _turn(self, tick: Callable[[float], str]) -> str:
        deadline = time.monotonic() + _TICK
        with suppress(queue.Empty):
            while (left := deadline - time.monotonic()) > 0:
                self._work.get(timeout=left)()
        return tick(time.time())
