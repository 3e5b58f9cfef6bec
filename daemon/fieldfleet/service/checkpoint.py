"""The settled estimator on disk. It only saves time: the journal can always rebuild it."""

import json
import zipfile
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimator import Estimator
from fieldfleet.files.atomic import replacing
from fieldfleet.files.bundle import Damaged, read_bundle, write_bundle
from fieldfleet.model.field import FieldModel
from fieldfleet.service.config import Config
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet.service.logs import log
from fieldfleet.service.memory import memory_limit

FILE = "checkpoint.zip"
FORMAT = 3
_READABLE = (1, 2, 3)
_COVERAGE = "coverage_"  # before the names of its arrays


class Checkpoint(NamedTuple):
    step: int
    arrays: dict[str, Floats]


class Sightings(NamedTuple):
    """What the coverage monitor had recorded, at the estimator's step or later."""

    layout: str  # a fingerprint
    arrays: dict[str, Floats]


def identity_of(config: Config, model: FieldModel) -> str:
    sensors, sizing = config.sensors, config.sizing(model)
    belief = sizing.kind, sizing.rank, sizing.tile, sizing.overlap
    return fingerprint(
        replace(model, floor_declared=False),  # which only clips what is published
        belief,
        config.clock.late_steps,
        sensors.outliers,
        sensors.faults,
        sensors.calibrate,
        sensors.scale,
    )


def _file_of(directory: Path, number: int) -> Path:
    """Each quantity has its own, by its number in the journal."""
    return directory / (f"checkpoint-{number}.zip" if number else FILE)


def stored_identity(directory: Path) -> str | None:
    """Of the original quantity's."""
    with (
        suppress(OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile, zlib.error),
        zipfile.ZipFile(directory / FILE) as bundle,
    ):
        return str(json.loads(bundle.read("header.json"))["identity"])
    return None


def write_checkpoint(
    directory: Path,
    estimator: Estimator,
    identity: str,
    sightings: Sightings | None = None,
    number: int = 0,
) -> None:
    header = {"format": FORMAT, "step": estimator.step, "identity": identity}
    arrays = estimator.save()
    if sightings is not None:
        arrays |= {f"{_COVERAGE}{name}": each for name, each in sightings.arrays.items()}
        arrays[f"{_COVERAGE}layout"] = np.array(sightings.layout)
    with replacing(_file_of(directory, number)) as scratch:
        write_bundle(scratch, header, arrays)


def sightings_in(checkpoint: Checkpoint) -> Sightings:
    """With no layout, if an earlier release wrote it."""
    arrays = {
        name.removeprefix(_COVERAGE): each
        for name, each in checkpoint.arrays.items()
        if name.startswith(_COVERAGE)
    }
    return Sightings(str(arrays.pop("layout", "")), arrays)


def read_checkpoint(
    directory: Path, identity: str, tidy: bool = True, number: int = 0
) -> Checkpoint | None:
    """`identity` is the fingerprint of all that the estimate depends on besides the readings."""
    for unfinished in directory.glob(".*.partial*") if tidy else ():
        unfinished.unlink()
    if not (path := _file_of(directory, number)).exists():
        return None
    try:
        header, arrays = read_bundle(path, memory_limit())
        if header.get("format") not in _READABLE or not isinstance(header.get("step"), int):
            raise Damaged(f"its format is {header.get('format')}, and this version reads {FORMAT}")
    except Damaged as error:
        if tidy:
            set_aside(directory, error, number)
        return None
    if header.get("identity") != identity:
        log.warning("the grid, clock or model has changed; rebuilding from the journal")
        return None
    return Checkpoint(header["step"], arrays)


def set_aside(directory: Path, cause: Exception, number: int = 0) -> None:
    path = _file_of(directory, number)
    kept = path.replace(f"{path}.damaged")
    log.warning(
        "the checkpoint is unusable; rebuilding from the journal", cause=str(cause), kept=str(kept)
    )
