"""Takes a vehicle along a route, one waypoint at a time.

Rover's position targets never expire, so it is never given more than the leg that it is on. To
hold, it is sent to where it is: in GUIDED a boat keeps station there, and in HOLD it would drift.
"""

import math
from collections.abc import Callable
from typing import Any

from fieldfleet.bridges.mavlink import commands
from fieldfleet.bridges.mavlink.commands import Address, Exchange
from fieldfleet.bridges.mavlink.telemetry import metres_between
from fieldfleet.bridges.orders import Orders, Waypoint
from fieldfleet.bridges.track import Point

_ON_THE_SPOT = 1.0  # metres; turning any sooner would cut the corner
_PROGRESS = 0.3  # metres
_STOPPED_AFTER = 1.5  # seconds without progress
_MODE_KNOWN_AFTER = 2.5
_SENT_AGAIN_AFTER = 5.0


class Legs:
    def __init__(self, send: Callable[[Any], None], arrival: float, speed: float | None) -> None:
        """A vehicle that stops within `arrival` metres of a waypoint has reached it."""
        self._arrival, self._speed = arrival, speed
        self._moving, self._pacing = Exchange(send), Exchange(send)
        self._waypoint: Waypoint | None = None
        self._holding = self._held_blind = self._paced = False
        self._nearest, self._advanced_at = math.inf, -math.inf
        self._hold_due = math.inf  # after a refusal, which leaves it on its old leg

    @property
    def busy(self) -> bool:
        return self._moving.pending

    @property
    def under_way(self) -> bool:
        return self._waypoint is not None

    @property
    def problem(self) -> str | None:
        if self._moving.unanswered:
            return "it answers no command; if it requires signing, give --signing-key"
        if self._moving.refusal:
            return f"it answered DO_REPOSITION with {self._moving.refusal}"
        return None

    def hear(self, answer: Any) -> None:
        self._moving.hear(answer)
        self._pacing.hear(answer)

    def let_go(self) -> None:
        """Nothing more is sent. Whoever has the vehicle may change its speed too."""
        self._moving.give_up()
        self._pacing.give_up()
        self._waypoint, self._hold_due = None, math.inf
        self._holding = self._held_blind = self._paced = False

    def follow(self, orders: Orders, here: Point, sure: bool, to: Address, now: float) -> None:
        """`here` is its last good position, which is not `sure` if that is old."""
        if self._waypoint is not None and self._moving.refusal and not self._moving.pending:
            # A pilot may have it already, so the hold waits for a heartbeat that would say so.
            self._waypoint, self._hold_due = None, min(self._hold_due, now + _MODE_KNOWN_AFTER)
            orders.forget()
        if self._waypoint is not None and self._has_reached(self._waypoint, here, now):
            orders.reach(self._waypoint)
            self._waypoint = None
        halt = orders.take_halt()
        if now >= self._hold_due:
            halt, self._hold_due = True, math.inf
        if orders.route:
            self._make_for(orders.route[0], to, now)
        elif self.under_way or (sure and (self._held_blind or (halt and not self._holding))):
            self._moving.begin(commands.reposition(to, here), now)
            self._waypoint, self._holding, self._held_blind = None, True, not sure
        self._moving.repeat_if_due(now)
        self._pacing.repeat_if_due(now)

    def _has_reached(self, waypoint: Waypoint, here: Point, now: float) -> bool:
        left = metres_between(here, waypoint[:2])
        if left < self._nearest - _PROGRESS or self._moving.pending:
            self._nearest, self._advanced_at = left, now
        stopped = now - self._advanced_at > _STOPPED_AFTER
        return left <= _ON_THE_SPOT or (stopped and left <= self._arrival)

    def _make_for(self, waypoint: Waypoint, to: Address, now: float) -> None:
        if waypoint != self._waypoint or now - self._advanced_at > _SENT_AGAIN_AFTER:
            self._moving.begin(commands.reposition(to, waypoint[:2]), now)
            self._waypoint, self._holding, self._held_blind = waypoint, False, False
            self._nearest, self._advanced_at = math.inf, now
        elif self._speed is not None and not (self._paced or self._moving.pending):
            self._pacing.begin(commands.change_speed(to, self._speed), now)
            self._paced = True
