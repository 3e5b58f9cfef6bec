"""The closed loop on a recorded field."""

from collections.abc import Iterator

import numpy as np

from fieldfleet.engine.engine import Engine
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.learning.history import History
from fieldfleet.model.field import FieldModel
from fieldfleet_sim.fast import Turn, turns
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World


def evaluation(
    test: History, model: FieldModel, settings: EngineSettings, fleet: SimSettings
) -> Iterator[Turn]:
    """One turn for each frame of `test`."""
    world = World(model, fleet, iter(np.asarray(test.frames)))
    return turns(world, Engine(model, settings, test.first_step - 1), len(test.frames))
