"""Builders that the tests share."""

import io
import json
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest

from fieldfleet.cli import main
from fieldfleet.engine.events import Status
from fieldfleet.model.readings import Reading, Readings
from fieldfleet.service.config import Config

ROOT = Path(__file__).parent.parent
NOTHING = Readings.of([])
FIELD = {"mean": 20.0, "std": 5.0, "range": 400, "memory": "10m", "noise_std": 0.1}


def needs(*programs):
    if missing := [each for each in programs if not shutil.which(each)]:
        pytest.skip(f"{', '.join(missing)} is not installed")


def document(side=10, **sections):
    """A config of side × side pixels of 100 m. Sections are merged in; None removes a key."""
    base = {"area": {"bounds": [0, 0, 100 * side, 100 * side], "pixel": 100}, "field": FIELD}
    merged = {name: {**base.get(name, {}), **(sections.get(name) or {})} for name in base}
    merged |= {name: each for name, each in sections.items() if name not in base or each is None}
    return {
        name: {k: v for k, v in each.items() if v is not None} if isinstance(each, dict) else each
        for name, each in merged.items()
        if each is not None
    }


def config_of(side=10, directory=Path(), **sections):
    return Config.from_document(document(side, **sections), directory / "test.toml")


def model_of(side=10, **field):
    return config_of(side, field=field).build_model()


def engine_of(side=10, **sections):
    config = config_of(side, **sections)
    return config.build_engine(config.build_model())


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value)


def write_config(directory, side=10, **sections):
    path = directory / "config.toml"
    tables = document(side, **sections).items()
    path.write_text("".join(f"{name} = {toml(each)}\n" for name, each in tables))
    return path


def readings(*rows):
    return Readings.of([Reading(*row) for row in rows])


def read_at(places, values, step=1.0, times=None):
    """Fixed nodes s0, s1, … at (n, 2) places, from (steps, n) values. NaN is no reading."""
    times = (np.arange(len(values)) + 0.5) * step if times is None else times
    return readings(
        *(
            (f"s{node}", time, *places[node], value)
            for time, row in zip(times, values, strict=True)
            for node, value in enumerate(row)
            if np.isfinite(value)
        )
    )


def write_readings(path, taken):
    rows = zip(taken.time.tolist(), taken.node, *(c.tolist() for c in taken[2:5]), strict=True)
    path.write_text("time,node,x,y,value\n" + "".join(",".join(map(str, r)) + "\n" for r in rows))
    return path


def drawn(places, steps, reach, memory, rng):
    """(steps, places) of unit variance, exponential in space and time, with none of our code."""
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / reach))
    kept, frames = np.exp(-1 / memory), [root @ rng.normal(size=len(places))]
    for _ in range(steps - 1):
        frames.append(
            kept * frames[-1] + np.sqrt(1 - kept**2) * root @ rng.normal(size=len(places))
        )
    return np.array(frames)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def robots(*places, time=0.5, **more):
    return [Status(f"r{i}", time, True, "robot", x, y, **more) for i, (x, y) in enumerate(places)]


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def write_polygon(path, *rings):
    path.write_text(json.dumps(polygon(*rings)))
    return path


def write_frames(path, frames, pixel=100.0):
    """(time, y, x) frames a minute apart, south row first, as NetCDF."""
    import xarray

    steps, rows, cols = frames.shape
    coordinates = {
        "time": ("time", np.arange(steps), {"units": "minutes since 2024-05-01"}),
        "y": ("y", (np.arange(rows) + 0.5) * pixel, {"units": "m"}),
        "x": ("x", (np.arange(cols) + 0.5) * pixel, {"units": "m"}),
    }
    xarray.Dataset({"u": (("time", "y", "x"), frames, {"units": "K"})}, coordinates).to_netcdf(path)
    return path


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        assert self.code == 2, self
        return self.err


def cli(*arguments):
    """The command line, in this process. An uncaught exception fails the test."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    argv = ["fieldfleet", *map(str, arguments)]
    with patch.object(sys, "argv", argv), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    return Ran(code, out.getvalue(), err.getvalue())
