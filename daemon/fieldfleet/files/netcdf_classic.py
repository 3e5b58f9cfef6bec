"""The size that a classic NetCDF file must have.

The NetCDF library reads zeros past the end of such a file and says nothing, so half a download
would pass for a field that is half zero.
"""

from pathlib import Path
from typing import Any

import numpy as np

# Bytes in a count, and in a variable's offset.
_WIDTHS = {"NETCDF3_CLASSIC": (4, 4), "NETCDF3_64BIT_OFFSET": (4, 8), "NETCDF3_64BIT_DATA": (8, 8)}
_TAG = 4  # bytes in the magic number, in a list's tag and in a type


def least_size(path: Path) -> int:
    """Bytes of header and values, with no spare room. 0 for NetCDF-4, which checks itself."""
    import netCDF4

    with netCDF4.Dataset(path) as dataset:
        if dataset.data_model not in _WIDTHS:
            return 0
        count, offset = _WIDTHS[dataset.data_model]
        size = 3 * (_TAG + count) + _attributes_size(dataset, count)
        size += sum(count + _padded(len(name)) + count for name in dataset.dimensions)
        for name, variable in dataset.variables.items():
            size += count + _padded(len(name)) + count * (1 + variable.ndim)
            size += _attributes_size(variable, count) + _TAG + count + offset
            size += int(variable.size) * variable.dtype.itemsize
    return size


def _attributes_size(owner: Any, count: int) -> int:
    size = _TAG + count
    for name in owner.ncattrs():
        value = owner.getncattr(name)
        length = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        size += count + _padded(len(name)) + _TAG + count + _padded(length)
    return size


def _padded(length: int) -> int:
    return length + -length % 4
