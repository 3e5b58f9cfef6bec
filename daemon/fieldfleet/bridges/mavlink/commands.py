"""The only three commands that the bridge sends, and their repetition until they are answered."""

import math
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from fieldfleet.bridges.mavlink.telemetry import DEGREES
from fieldfleet.bridges.track import Point

Address = tuple[int, int]  # system and component

_RETRY_SECONDS = 0.5
_UNANSWERED_AFTER = 8  # tries
_ANSWER_TAKES = 2.0  # seconds, at most
_OWN_SPEED = -1  # any other would fail on a rover that has just been put in GUIDED
_KEEP_THE_MODE = 0  # 1 would take the vehicle from a pilot
_GROUND_SPEED, _SAME_THROTTLE = 1, -1


def reposition(to: Address, point: Point) -> Any:
    """As integers, since a 32-bit float is a metre out. Rover ignores the altitude."""
    lon, lat = round(math.remainder(point[0], 360) * DEGREES), round(point[1] * DEGREES)
    frame, command = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT, mavlink.MAV_CMD_DO_REPOSITION
    radius, yaw, altitude = 0, math.nan, 0
    return mavlink.MAVLink_command_int_message(
        *to, frame, command, 0, 0, _OWN_SPEED, _KEEP_THE_MODE, radius, yaw, lat, lon, altitude
    )


def change_speed(to: Address, speed: float) -> Any:
    return _long(to, mavlink.MAV_CMD_DO_CHANGE_SPEED, _GROUND_SPEED, speed, _SAME_THROTTLE)


def message_interval(to: Address, name: str, seconds: float) -> Any:
    number = getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
    return _long(to, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, number, seconds * 1e6, 0)


def _long(to: Address, command: int, *parameters: float) -> Any:
    return mavlink.MAVLink_command_long_message(*to, command, 0, *parameters, 0, 0, 0, 0)


class Exchange:
    """Commands of one kind, of which only the latest counts.

    An answer names the kind of command and not the command. So while an earlier try may still be
    answered, one more answer is waited for.
    """

    def __init__(self, send: Callable[[Any], None]) -> None:
        self._send = send
        self._command: Any = None
        self._needed = self._tries = self._owed = 0
        self._sent_at = -math.inf
        self.refusal: str | None = None  # of the last command that was answered

    @property
    def pending(self) -> bool:
        return self._needed > 0

    @property
    def unanswered(self) -> bool:
        return self.pending and self._tries >= _UNANSWERED_AFTER

    def begin(self, command: Any, now: float) -> None:
        if now - self._sent_at > _ANSWER_TAKES:
            self._owed = 0
        self._command, self._needed = command, 1 + self._owed
        self._try(now)

    def give_up(self) -> None:
        self._needed, self._tries, self.refusal = 0, 0, None

    def repeat_if_due(self, now: float) -> None:
        if self.pending and abs(now - self._sent_at) >= _RETRY_SECONDS:
            self._try(now)

    def _try(self, now: float) -> None:
        self._send(self._command)
        self._sent_at, self._tries = now, self._tries + 1
        self._owed = min(self._owed + 1, round(_ANSWER_TAKES / _RETRY_SECONDS))

    def hear(self, answer: Any) -> None:
        if self._command is None or answer.command != self._command.command:
            return
        if answer.result == mavlink.MAV_RESULT_IN_PROGRESS:
            return
        self._owed, self._tries = max(self._owed - 1, 0), 0
        if not self.pending or answer.result == mavlink.MAV_RESULT_TEMPORARILY_REJECTED:
            return
        if answer.result == mavlink.MAV_RESULT_ACCEPTED:
            self._needed, self.refusal = self._needed - 1, None
            return
        known = mavlink.enums["MAV_RESULT"].get(answer.result)
        self._needed = 0
        self.refusal = known.name.removeprefix("MAV_RESULT_") if known else str(answer.result)
