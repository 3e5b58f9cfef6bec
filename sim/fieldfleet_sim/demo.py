"""The demo's made-up lake, and a broker and daemon to map it."""

import asyncio
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fieldfleet.service.config import Config
from fieldfleet.service.daemon import Daemon
from fieldfleet.service.embedded import LOOPBACK, embedded_broker, free_port


def demo_document() -> dict[str, Any]:
    return {
        "area": {"bounds": [0, 0, 3000, 2000], "pixel": 100},
        "clock": {"step": "1m", "mode": "lockstep"},
        "field": {
            "mean": 20.0,
            "std": 5.0,
            "range": 600,
            "kernel": "matern",
            "memory": "2h",
            "wind": [0.4, 0.15],
            "noise_std": 0.3,
        },
        "coverage": {"delta": 500, "window": "1h"},
        "sim": {"robots": 6, "buses": 2, "buoys": 2, "fixed": 1},
    }


@contextmanager
def running(daemon: Daemon) -> Iterator[Daemon]:
    """The daemon on a thread of its own, from when it is listening until the block ends."""
    with ThreadPoolExecutor(1, "daemon") as thread:
        ended = thread.submit(asyncio.run, daemon.run())
        try:
            while not (daemon.listening.wait(0.05) or ended.done()):
                pass
            if not ended.done():
                yield daemon
        finally:
            daemon.stop()
            ended.result()


@contextmanager
def demo_daemon(listen: str) -> Iterator[Daemon]:
    port = free_port()
    with TemporaryDirectory(prefix="fieldfleet-") as directory, embedded_broker(port):
        document = demo_document() | {
            "mqtt": {"url": f"mqtt://{LOOPBACK}:{port}", "prefix": "fieldfleet/demo"},
            "http": {"listen": listen},
            "storage": {"dir": directory},
        }
        with running(Daemon(Config.from_document(document, Path("demo")))) as daemon:
            yield daemon
