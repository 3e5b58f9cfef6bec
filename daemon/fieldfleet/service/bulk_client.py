"""paho, reading and acknowledging many messages in one system call.

paho makes about eight calls a message, and each hands the GIL to the intake thread and waits to get
it back, which cuts ingest to a third. This is the one place that leans on paho's private names.
"""

import math
import socket
import threading
import time
from collections.abc import Iterable
from typing import Any

from paho.mqtt.client import PUBACK, Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode

_READ_BYTES = 1 << 16


class _Buffered:
    """A socket that reads ahead. paho asks a socket for `pending` bytes before it waits on it."""

    def __init__(self, inner: Any) -> None:
        self._inner, self._data, self._at = inner, b"", 0
        self.heard_at = time.monotonic()

    def send_at_once(self) -> None:
        # Over websockets the socket is one level further down.
        line = getattr(self._inner, "_socket", self._inner)
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def recv(self, size: int) -> bytes:
        if self._at == len(self._data):
            self._data, self._at = self._inner.recv(max(size, _READ_BYTES)), 0
            self.heard_at = time.monotonic()
        part = self._data[self._at : self._at + size]
        self._at += len(part)
        return part

    def ahead(self) -> int:
        return len(self._data) - self._at

    def pending(self) -> int:
        return self.ahead() or int(getattr(self._inner, "pending", int)())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)


def topic_for_a_log(message: MQTTMessage) -> str:
    """The public attribute raises if the topic is not UTF-8."""
    return message._topic[:300].decode(errors="replace")


class BulkClient(Client):
    @property
    def thread(self) -> threading.Thread | None:
        """Of `loop_start`. paho offers no public way to learn that it has died."""
        return self._thread

    def _create_socket(self) -> Any:
        return _Buffered(super()._create_socket())

    @property
    def heard_at(self) -> float:
        """When bytes last came, on the monotonic clock."""
        line = self._sock
        return line.heard_at if isinstance(line, _Buffered) else -math.inf

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        while True:
            result, line = super().loop_read(max_packets), self._sock
            if result or not (isinstance(line, _Buffered) and line.ahead()):
                return result

    def acknowledge_all(self, packet_ids: Iterable[int]) -> None:
        """For QoS 1, which is the most that a subscription here asks for."""
        if packets := b"".join(b"\x40\x02" + each.to_bytes(2) for each in packet_ids):
            self._packet_queue(PUBACK, packets, 0, 1)
