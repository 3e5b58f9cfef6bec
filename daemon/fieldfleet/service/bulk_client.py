"""paho, reading and acknowledging many messages in one system call.

paho makes about eight calls a message, and each hands the GIL to the intake thread and waits to get
it back, which cuts ingest to a third. Its parsing then takes longer than all that the daemon does
with a reading, so plain messages that have arrived whole are unpacked here. paho does the rest.

This is the one place that leans on paho's private names.
"""

import math
import socket
import threading
import time
from collections.abc import Iterable
from typing import Any

from paho.mqtt.client import PUBACK, PUBLISH, Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode

_READ_BYTES = 1 << 16
# The first byte of a packet, in section 3.3.1 of MQTT 3.1.1.
_KIND, _DUP, _QOS_2, _QOS_1, _RETAIN = 0xF0, 0x08, 0x04, 0x02, 0x01
_MORE_LENGTH = 0x80  # in a byte of the length: another follows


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

    def whole_message(self) -> MQTTMessage | None:
        """The next packet, if it is a sound message of QoS 0 or 1, under 16 kB, and all here."""
        data, at = self._data, self._at
        if len(data) - at < 3 or (first := data[at]) & (_KIND | _QOS_2) != PUBLISH:
            return None
        if data[at + 1] < _MORE_LENGTH:
            start, length = at + 2, data[at + 1]
        elif data[at + 2] < _MORE_LENGTH:
            start, length = at + 3, data[at + 1] - _MORE_LENGTH + _MORE_LENGTH * data[at + 2]
        else:
            return None
        topic_start, end = start + 2, start + length
        topic_end = topic_start + int.from_bytes(data[start:topic_start])
        payload_start = topic_end + 2 if first & _QOS_1 else topic_end
        if not (topic_start < topic_end and payload_start <= end <= len(data)):
            return None
        packet_id = int.from_bytes(data[topic_end:payload_start])
        message = MQTTMessage(packet_id, data[topic_start:topic_end])
        message.payload, message.qos = data[payload_start:end], 1 if first & _QOS_1 else 0
        message.dup, message.retain = bool(first & _DUP), bool(first & _RETAIN)
        self._at = end
        return message

    def pending(self) -> int:
        return self.ahead() or int(getattr(self._inner, "pending", int)())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)


def topic_for_a_log(message: MQTTMessage) -> str:
    """The public attribute raises if the topic is not UTF-8."""
    return message._topic[:300].decode(errors="replace")


class BulkClient(Client):
    """For MQTT 3.1.1, with one `on_message` for all topics."""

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
            self._deliver_whole_messages(line)
            if not line.ahead():
                return result

    def _deliver_whole_messages(self, line: _Buffered) -> None:
        """paho has just read a packet, so it knows that the line is alive."""
        between_packets, on_message = not self._in_packet["command"], self.on_message
        if between_packets and self._manual_ack and on_message is not None:
            while (message := line.whole_message()) is not None:
                on_message(self, self.user_data_get(), message)

    def acknowledge_all(self, packet_ids: Iterable[int]) -> None:
        """For QoS 1, which is the most that a subscription here asks for."""
        if packets := b"".join(b"\x40\x02" + each.to_bytes(2) for each in packet_ids):
            self._packet_queue(PUBACK, packets, 0, 1)
