"""Whether the readings come from a network of fixed stations."""

import numpy as np

from fieldfleet.arrays import Ints
from fieldfleet.learning.samples import Samples

_FEWEST_STEPS = 20  # of one station's record
_FEWEST_STATIONS, _MOST_STATIONS = 5, 500
_SHARE_OF_SAMPLES = 0.8  # that the stations must hold, for this to be a network of them
_SHARE_OF_STEPS = 0.25  # that a station must be read in; a robot's favourite pixel is no station


def stations_in(samples: Samples) -> Ints:
    """The sites with long records. None, unless they are nearly the whole fleet."""
    sites, counts = np.unique(samples.site, return_counts=True)
    long = counts >= max(_FEWEST_STEPS, _SHARE_OF_STEPS * len(np.unique(samples.step)))
    if long.sum() < _FEWEST_STATIONS or counts[long].sum() < _SHARE_OF_SAMPLES * counts.sum():
        return sites[:0]
    return np.sort(sites[long][np.argsort(-counts[long], kind="stable")[:_MOST_STATIONS]])
