"""The demo's made-up lake, and a broker and daemon to map it."""

import asyncio
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fieldfleet.service.config import Config
from fieldfleet.service.daemon import Daemon
from fieldfleet.service.embedded import LOOPBACK, embedded_broker, free_port

_WATER = {"kernel": "matern", "memory": "4h", "wind": [0.12, 0.04]}


def _blob(x: float, y: float, width: float, height: float, wobble: float) -> list[list[float]]:
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    radius = 1 + wobble * (np.sin(3 * angle + 1) + 0.6 * np.sin(5 * angle))
    ring = np.column_stack(
        [x + width * radius * np.cos(angle), y + height * radius * np.sin(angle)]
    )
    return [*ring.tolist(), ring[0].tolist()]


def demo_document(directory: Path) -> dict[str, Any]:
    """Writes the outlines that it names into the directory."""
    lake, reeds = directory / "lake.geojson", directory / "reeds.geojson"
    for path, rings in (
        (lake, [_blob(1700, 1250, 1600, 1150, 0.07), _blob(1950, 1400, 260, 180, 0.1)]),
        (reeds, [_blob(900, 750, 230, 170, 0.05)]),
    ):
        path.write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    return {
        "map": {"name": "Demo lake"},
        "area": {"polygon": lake, "pixel": 100},
        "clock": {"step": "2m", "mode": "lockstep"},
        "quantity": {
            "temp": {
                "map": {"name": "Water temperature", "units": "°C"},
                "field": {"mean": 18.0, "std": 2.0, "range": 700, "noise_std": 0.1, **_WATER},
                "threshold": {"limit": 21.5},
            },
            "oxygen": {
                "map": {"name": "Dissolved oxygen", "units": "mg/L"},
                "field": {"mean": 8.5, "std": 1.0, "range": 700, "noise_std": 0.05, **_WATER},
                "limits": {"min_value": 0},
            },
        },
        "travel": {"no_go": reeds, "clearance": 15},
        "coverage": {"delta": 500, "window": "2h", "basis": "polynomial:1"},
        "watch": [
            {"name": "Beach", "x": 750, "y": 1750},
            {"name": "Intake", "x": 2650, "y": 850},
        ],
        "sim": {
            "robots": 4,
            "buses": 2,
            "buoys": 2,
            "fixed": 1,
            "speed": 2.5,
            "range": "150km",
            "protocol": "counts",
            "speed_factor": 0.85,
            "turning_radius": 4,
            "current": [0.12, 0.04],
            "gps_std": 1.5,
            "latency": 5,
            # Warm water holds less oxygen, whose probe only two of the robots carry.
            "quantity": {"oxygen": {"correlation": -0.9, "carried_by": ["robot-00[01]"]}},
        },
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
        document = demo_document(Path(directory)) | {
            "mqtt": {"url": f"mqtt://{LOOPBACK}:{port}", "prefix": "fieldfleet/demo"},
            "http": {"listen": listen},
            "storage": {"dir": directory},
        }
        with running(Daemon(Config.from_document(document, Path("demo")))) as daemon:
            yield daemon
