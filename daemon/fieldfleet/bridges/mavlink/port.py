"""A serial, UDP or TCP link that speaks MAVLink 2, and opens itself again when it fails."""

import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymavlink import mavutil
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from fieldfleet.errors import InputError
from fieldfleet.service.logs import log

_REOPEN_SECONDS = 1.0
_WAIT_SECONDS = 0.1
_READ_BYTES = 4096
_NETWORK = re.compile(r"((udp|udpin|udpout|udpbcast|tcp|tcpin):)?[\w.-]+:(?P<port>\d{1,5})")
_SERIAL = re.compile(r"(?P<device>/[^:,]+|COM\d+)(,\d+)?")
_SIGNING_EPOCH = 1_420_070_400  # 2015, from which timestamps count tens of microseconds


def require_link(url: str) -> None:
    """pymavlink would also replay a log, or run a program, that is named in its place."""
    network, serial = _NETWORK.fullmatch(url), _SERIAL.fullmatch(url)
    if network and 0 < int(network["port"]) < 2**16:
        return
    if not serial or Path(serial["device"]).is_file():
        raise InputError(
            f"cannot read the link {url!r}; write it like udpin:127.0.0.1:14550, "
            "tcp:192.168.2.2:5760 or /dev/ttyUSB0,57600"
        )


class Port:
    def __init__(
        self,
        url: str,
        source: tuple[int, int],
        deliver: Callable[[Any], None],
        signing_key: bytes | None = None,
    ) -> None:
        """`source` is our system and component. `deliver` is called on the port's own thread."""
        require_link(url)
        self._url, self._deliver = url, deliver
        self._line: Any = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mavlink", daemon=True)
        self.problem: str | None = None
        # mavutil's own codec would speak MAVLink 1 unless the environment says otherwise.
        self._codec = mavlink.MAVLink(self, *source)
        if signing_key is not None:
            self._codec.signing.secret_key, self._codec.signing.sign_outgoing = signing_key, True

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2 * _REOPEN_SECONDS)

    def send(self, message: Any) -> None:
        """It is lost if the link is down, as it may be anyway."""
        signing = self._codec.signing
        signing.timestamp = max(signing.timestamp, int((time.time() - _SIGNING_EPOCH) * 1e5))
        self._codec.send(message)

    def write(self, data: bytes) -> None:
        if (line := self._line) is not None:
            with suppress(OSError, AttributeError):  # it has just been closed
                line.write(data)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self._line = mavutil.mavlink_connection(self._url, retries=0)
                self.problem = None
                self._read(self._line)
            except (OSError, ValueError) as error:
                problem = f"cannot use {self._url}: {error}"
                if problem != self.problem:
                    log.warning("the vehicle's link is down; trying again", cause=problem)
                self.problem = problem
            line, self._line = self._line, None
            if line is not None:
                line.close()
            self._closing.wait(_REOPEN_SECONDS)

    def _read(self, line: Any) -> None:
        parser = mavlink.MAVLink(None)
        parser.robust_parsing = True
        line.handle_eof = line.handle_disconnect = _hung_up
        while not self._closing.is_set():
            if line.select(_WAIT_SECONDS) and (data := line.recv(_READ_BYTES)):
                for message in parser.parse_buffer(data) or ():
                    if message.get_msgId() >= 0:  # else it is noise, or of another dialect
                        self._deliver(message)


def _hung_up() -> None:
    raise ConnectionError("the other end hung up")
