"""Where a vehicle has lately been, so that a sensor's value is placed where it was sensed."""

import math
import statistics
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fieldfleet.service.logs import Throttle, log

Point = tuple[float, float]

_LONGEST_GAP = 5.0  # seconds between fixes, across which a moving vehicle's place is still known
_STILL = 0.5  # metres between two fixes, for a gap of any length
_WAITS = 60.0  # seconds for the fix after a value
_MOST_WAITING = 10_000
_MOVING = 0.2  # m/s
_SPEEDS_KEPT, _SPEEDS_NEEDED = 200, 8
_RESTATED_AT = 1.5  # times the stated speed; the daemon learns a lesser difference itself


class Fix(NamedTuple):
    time: float
    point: Point


class Sample(NamedTuple):
    time: float  # when it was sensed
    value: float | str
    point: Point
    quantity: str = ""


class Track:
    """Times are on any one clock. `apart` gives the metres between two points."""

    def __init__(self, apart: Callable[[Point, Point], float], lag: float, speed: float) -> None:
        self._apart, self._lag, self._throttle = apart, lag, Throttle(1)
        self._fixes: deque[Fix] = deque()
        self._waiting: deque[tuple[float, float | str, str]] = deque(maxlen=_MOST_WAITING)
        self._speeds: deque[float] = deque(maxlen=_SPEEDS_KEPT)
        self.speed = speed  # its usual one under way, once that has been seen

    def restart(self) -> None:
        """The clock has started again."""
        self._fixes.clear()
        self._waiting.clear()

    def add(self, time: float, point: Point) -> None:
        fixes = self._fixes
        if fixes and time <= fixes[-1].time:
            return
        if fixes and time - fixes[-1].time <= _LONGEST_GAP:
            self._note_speed(self._apart(fixes[-1].point, point) / (time - fixes[-1].time))
        fixes.append(Fix(time, point))
        while len(fixes) > 2 and fixes[1].time < time - self._lag - _WAITS:
            fixes.popleft()

    def _note_speed(self, speed: float) -> None:
        if speed > _MOVING:
            self._speeds.append(speed)
        if len(self._speeds) >= _SPEEDS_NEEDED:
            usual = statistics.median(self._speeds)
            if abs(math.log(usual / self.speed)) > math.log(_RESTATED_AT):
                self.speed = round(usual, 2)

    def sense(self, time: float, value: float | str, quantity: str = "") -> None:
        self._waiting.append((time - self._lag, value, quantity))

    def placed(self, now: float) -> Iterator[Sample]:
        """The values whose place has become known. One that has none is dropped, and logged."""
        while self._waiting:
            time, value, quantity = self._waiting[0]
            overtaken = bool(self._fixes) and self._fixes[-1].time >= time
            if not overtaken and now - self._lag - time < _WAITS:
                return
            self._waiting.popleft()
            if (point := self._at(time)) is not None:
                yield Sample(time, value, point, quantity)
            elif self._throttle.allows("unplaced"):
                log.warning("a value is left out, as the vehicle's position then is not known")

    def _at(self, time: float) -> Point | None:
        index = bisect_left(self._fixes, time, key=lambda fix: fix.time)
        if index == len(self._fixes):
            return None
        after = self._fixes[index]
        if after.time == time:
            return after.point
        if index == 0:
            return None
        before = self._fixes[index - 1]
        gap = after.time - before.time
        if gap > _LONGEST_GAP and self._apart(before.point, after.point) > _STILL:
            return None
        share = (time - before.time) / gap
        (x, y), (next_x, next_y) = before.point, after.point
        return x + share * (next_x - x), y + share * (next_y - y)
