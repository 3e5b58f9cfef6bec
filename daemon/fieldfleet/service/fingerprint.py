"""A digest of settings or of a model, to tell whether they have changed."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass

import numpy as np
from pydantic import BaseModel


def fingerprint(*things: object) -> str:
    digest = hashlib.sha256()
    for part in _parts(things):
        digest.update(part + b"\0")
    return digest.hexdigest()


def _parts(thing: object) -> Iterator[bytes]:
    if isinstance(thing, np.ndarray):
        yield repr(thing.shape).encode() + np.ascontiguousarray(thing, "<f8").tobytes()
    elif is_dataclass(thing):
        # Fields at their defaults are left out, so that adding one leaves old checkpoints valid.
        for field in fields(thing):
            value = getattr(thing, field.name)
            if field.compare and (isinstance(value, np.ndarray) or value != field.default):
                yield from _parts((field.name, value))
    elif isinstance(thing, BaseModel | dict):
        yield from _parts(list(dict(thing).items()))
    elif isinstance(thing, list | tuple):
        for each in thing:
            yield from _parts(each)
    else:
        yield repr(float(thing) if isinstance(thing, int | float) else thing).encode()
