"""How far each reading of a step is from what the past and the step's other readings foretold.

That is the error that the map would have made without it. Plain innovations would mostly measure a
change that all the nodes share, which the map follows without error.
"""

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.field import FieldModel

# A node that has just read its own pixel tests the noise, and says nothing of the map's error bars.
_TELLING = 0.05  # of the main layer's variance


def surprises(
    model: FieldModel, sites: Ints, innovations: Floats, among: Floats, noise: Floats
) -> Floats:
    """In standard deviations. `among` is the innovations' covariance, with their `noise`."""
    precision = np.linalg.inv(
        among + 1e-9 * np.diag(among.diagonal()) + 1e-300 * np.eye(len(sites))
    )
    scores = precision @ innovations / np.sqrt(np.abs(precision.diagonal()))
    return np.asarray(scores[among.diagonal() - noise >= _TELLING * model.prior.diagonal()[sites]])
