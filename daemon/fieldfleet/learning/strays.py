"""The extent of a recording, less its wild positions and dates."""

import numpy as np

from fieldfleet.arrays import Floats


def without_strays(values: Floats) -> tuple[float, float]:
    """The range of the values, leaving out any that lie far beyond the bulk of them."""
    low, high = (
        np.quantile(values, [0.02, 0.98]) if len(values) > 200 else (values.min(), values.max())
    )
    near = values[(values >= low - (high - low) / 2) & (values <= high + (high - low) / 2)]
    return float(near.min()), float(near.max())
