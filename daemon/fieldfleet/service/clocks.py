"""When a step closes: by the wall clock, or when a simulator says so."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from fieldfleet.model.readings import opening_of, start_of, step_of
from fieldfleet.service.logs import log
from fieldfleet.wire.messages import TickMessage

# Sleeping in short naps notices a system clock that has been set.
_NAP_SECONDS = 0.5
_TICK_PATIENCE_SECONDS = 10.0


class Clock(Protocol):
    def now(self) -> float: ...

    async def next_step(self, closed: int) -> int | None:
        """The latest step that is over, if that is after `closed`. Otherwise it waits a while."""


class WallClock:
    def __init__(self, step_seconds: float, wall_time: Callable[[], float]) -> None:
        self._step_seconds, self._wall_time = step_seconds, wall_time

    def now(self) -> float:
        return self._wall_time()

    async def next_step(self, closed: int) -> int | None:
        due = opening_of(closed + 2, self._step_seconds)
        await asyncio.sleep(min(due - self.now(), _NAP_SECONDS))
        over = step_of(self.now(), self._step_seconds) - 1
        return over if over > closed else None


class LockstepClock:
    """Brokers do not keep order across topics, so a tick says how many messages went before it."""

    def __init__(self, step_seconds: float, closed: int) -> None:
        self._step_seconds, self._open = step_seconds, closed + 1
        self._messages = 0
        self._ticks: deque[TickMessage] = deque(maxlen=1000)
        self._news = asyncio.Event()

    def now(self) -> float:
        return start_of(self._open + 0.5, self._step_seconds)

    def stored(self, messages: int, ticks: list[TickMessage]) -> None:
        """To be called on the event loop."""
        self._messages += messages
        self._ticks.extend(ticks)
        self._news.set()

    async def next_step(self, closed: int) -> int:
        while True:
            while not self._ticks:
                await self._wait()
            tick = self._ticks.popleft()
            if tick["step"] > closed:
                break
            log.warning("tick ignored: that step is closed", tick=tick["step"], closed=closed)
        with suppress(TimeoutError):
            while self._messages < tick.get("messages", 0):
                await asyncio.wait_for(self._wait(), _TICK_PATIENCE_SECONDS)
        self._messages, self._open = 0, tick["step"] + 1
        return tick["step"]

    async def _wait(self) -> None:
        self._news.clear()
        await self._news.wait()
