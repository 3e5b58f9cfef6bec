"""Output files appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.files.text import naming


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path beside `path`, which takes its place once written and synced."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield scratch
        _sync(scratch)
        os.replace(scratch, path)
        with suppress(OSError):  # not every system can sync a directory
            _sync(path.parent)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def output(path: Path) -> Iterator[Path]:
    """`replacing`, for a path that a user gave."""
    require_writable(path)
    with naming(path), replacing(path) as scratch:
        yield scratch


def require_writable(path: Path | None) -> None:
    """Called before long work, so that a slip in the output path does not waste it."""
    if path is not None and not path.parent.is_dir():
        raise InputError(f"{path}: the directory {path.parent} does not exist; create it")
    if path is not None and path.is_dir():
        raise InputError(f"{path}: is a directory; name a file")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
