"""How long to go on expecting readings that were held up on their way to the journal.

While the broker is away or the disk is full, steps go on. Readings from that time count when they
come, however late, as the filter keeps a state from before it.

| The daemon is | Expected are readings taken                 | Until                            |
|---------------|---------------------------------------------|----------------------------------|
| away          | since it last heard from the broker         | it is back                       |
| catching up   | from then until it was back                 | 2 minutes with none, or an hour  |
| level         | none, beyond `clock.late`                   | it is away                       |
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats

_PATIENCE = 120.0  # seconds; nodes that lost the broker too may take as long to try it again
_LONGEST = 3600.0  # or a clock that has stopped would keep the filter waiting for ever


class Contact(NamedTuple):
    connection: int
    silent_for: float  # seconds since the broker last sent anything


class Backlog:
    """Not for two threads at once."""

    def __init__(self, since: float, late: float, contact: Callable[[], Contact | None]) -> None:
        """`contact` is None while nothing can be stored. `late` is the late window, in seconds."""
        self.since = since  # all that the broker had by then is stored
        self._late, self._contact = late, contact
        self._connection: int | None = None
        self._back_at, self._expected_until = math.inf, math.inf

    def update(self, now: float) -> None:
        if (contact := self._contact()) is None:
            self._connection, self._back_at, self._expected_until = None, math.inf, math.inf
            return
        if contact.connection != self._connection:
            self._connection, self._back_at = contact.connection, now
            # The late window covers a short absence by itself.
            short = now - self.since < self._late / 2
            self._expected_until = -math.inf if short else now + _PATIENCE
        if not self._back_at <= now <= self._expected_until:
            self._expected_until, self.since = -math.inf, now - contact.silent_for

    def excuses(self, times: Floats, now: float) -> Bools:
        """Of readings that would otherwise be too late."""
        self.update(now)
        if now > self._expected_until:
            return np.zeros(len(times), bool)
        excused = (times >= self.since - self._late) & (times <= self._back_at)
        if excused.any():
            self._expected_until = min(now + _PATIENCE, self._back_at + _LONGEST)
        return np.asarray(excused)
