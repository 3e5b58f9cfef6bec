"""A zip of named arrays and one JSON header: checkpoints and model files. There is no pickle."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from fieldfleet.arrays import Floats

_HEADER = "header.json"


class Damaged(Exception):
    pass


def write_bundle(
    file: Path | IO[bytes], header: dict[str, Any], arrays: Mapping[str, Floats]
) -> None:
    with zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def read_bundle(file: Path | IO[bytes], max_bytes: int) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Every entry is checked against its CRC."""
    try:
        with zipfile.ZipFile(file) as bundle:
            if sum(entry.file_size for entry in bundle.infolist()) > max_bytes:
                raise Damaged(f"it unpacks to more than {max_bytes:,} bytes")
            header, arrays = dict(json.loads(bundle.read(_HEADER))), {}
            for name in bundle.namelist():
                if name.endswith(".npy"):
                    with bundle.open(name) as entry:
                        arrays[name.removesuffix(".npy")] = np.load(entry, allow_pickle=False)
                        entry.read()
            return header, arrays
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        RuntimeError,
        MemoryError,
        SyntaxError,
        TokenError,
    ) as error:
        raise Damaged(str(error) or type(error).__name__) from None
