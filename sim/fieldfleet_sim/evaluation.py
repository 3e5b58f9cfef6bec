"""The closed loop on a recorded field."""

from collections.abc import Iterator

import numpy as np

from fieldfleet.learning.history import History
from fieldfleet.model.field import FieldModel
from fieldfleet.service.config import Config
from fieldfleet_sim.fast import Turn, turns
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World


def evaluation(
    test: History, model: FieldModel, config: Config, fleet: SimSettings
) -> Iterator[Turn]:
    """One turn for each frame of `test`."""
    world = World(model, fleet, iter(np.asarray(test.frames)))
    return turns(world, config.build_engine(model, test.first_step - 1), len(test.frames))
