"""A broker on loopback, for the demo and for tests."""

import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from fieldfleet.errors import InputError

LOOPBACK = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def find_mosquitto() -> str | None:
    # Debian puts it in /usr/sbin, which is not on an ordinary user's PATH.
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    try:
        from iotcore import Broker
    except ImportError:
        with mosquitto_broker(port):
            yield
        return
    with Broker(port=port, listen=LOOPBACK, max_payload_size=16_000_000):
        yield


@contextmanager
def mosquitto_broker(port: int, config: Path | None = None) -> Iterator["subprocess.Popen[bytes]"]:
    program = find_mosquitto()
    if program is None:
        raise InputError("this platform has no embedded broker; install mosquitto")
    with TemporaryDirectory() as directory:
        if config is None:
            config = Path(directory, "mosquitto.conf")
            config.write_text(
                f"listener {port} {LOOPBACK}\nallow_anonymous true\nset_tcp_nodelay true\n"
                "max_queued_messages 100000\nmax_inflight_messages 1000\n"
            )
        quiet = subprocess.DEVNULL
        with subprocess.Popen([program, "-c", config], stdout=quiet, stderr=quiet) as process:
            try:
                _await_port(port, process)
                yield process
            finally:
                process.terminate()


def _await_port(port: int, process: "subprocess.Popen[bytes]") -> None:
    deadline = time.monotonic() + 10
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((LOOPBACK, port), 1):
            return
        time.sleep(0.02)
    raise InputError(f"mosquitto did not start on port {port}")
