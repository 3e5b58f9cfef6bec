"""Large arrays in memory that an earlier one has finished with.

A step makes two new covariances and drops two old ones. The allocator hands arrays that large back
to the system, and faulting their pages in again takes longer than the arithmetic.
"""

import mmap
import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from fieldfleet.arrays import Floats

_SMALLEST_BYTES = 8_000_000
_spare: deque[mmap.mmap] = deque(maxlen=2)


def empty_square(size: int) -> Floats:
    """Like np.empty((size, size))."""
    if (needed := 8 * size**2) < _SMALLEST_BYTES:
        return np.empty((size, size))
    try:
        memory = _spare.pop()
    except IndexError:
        memory = None
    if memory is None or len(memory) != needed:
        memory = mmap.mmap(-1, needed, access=mmap.ACCESS_COPY)
        with suppress(AttributeError, OSError):  # only Linux has huge pages, and not always
            memory.madvise(mmap.MADV_HUGEPAGE)
    # Every view of the result keeps `flat` alive, so the memory is spare only once all have gone.
    flat = np.frombuffer(memory)
    weakref.finalize(flat, _spare.append, memory)
    return flat.reshape(size, size)
