"""Arrays saved by numpy."""

from pathlib import Path

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.text import naming


def read_array(path: Path) -> Floats:
    with naming(path):
        try:
            array = np.load(path, allow_pickle=False, mmap_mode="r")
        except (ValueError, EOFError):
            array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
        raise InputError(f"{path}: is not an array of numbers; write it with numpy.save")
    return np.array(array, float)
