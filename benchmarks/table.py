"""A benchmark is a function that yields rows."""

import os
import time
from pathlib import Path
from typing import NamedTuple

from fieldfleet.service.config import Config


class Row(NamedTuple):
    case: str
    measured: str
    target: str = ""
    met: bool | None = None


def timed(work, repeats=1):
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return sorted(seconds)[len(seconds) // 2], result


def data(name):
    if not os.environ.get("FIELDFLEET_DATA"):
        raise SystemExit("set FIELDFLEET_DATA to the directory of real fields")
    return Path(os.environ["FIELDFLEET_DATA"], name)


def config_from(**tables):
    return Config.from_document(tables, Path("benchmark"))
