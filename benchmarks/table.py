"""A benchmark is a function that yields rows."""

import os
import time
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from fieldfleet.service.config import Config

# Beside the main one, for the rows on the cost of layers.
LAYERS = [
    {"std": 0.7, "range": 300, "memory": "inf"},
    {"std": 1, "kernel": "uniform", "memory": 1000},
    {"std": 0.5, "range": 1500, "memory": 2000, "period": 24},
]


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


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def data(name):
    if not os.environ.get("FIELDFLEET_DATA"):
        raise SystemExit("set FIELDFLEET_DATA to the directory of real fields")
    return Path(os.environ["FIELDFLEET_DATA"], name)


def config_from(**tables):
    return Config.from_document(tables, Path("benchmark"))


def in_parallel(work, jobs):
    """For runs whose result, not whose time, is measured. Each worker has one BLAS thread."""
    with (
        patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"),
        get_context("spawn").Pool(os.cpu_count()) as pool,
    ):
        return pool.starmap(work, jobs, chunksize=1)
