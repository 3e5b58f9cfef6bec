"""Names for the array types used throughout, and a typed form of bincount."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[np.void]


def sum_by(label: Ints, values: Floats, labels: int = 0) -> Floats:
    """The sum of the values under each label from 0 up; at least `labels` sums."""
    return np.asarray(np.bincount(label, values, labels), float)
