"""What is done to a step's readings before they are compared with other nodes'."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Floats
from fieldfleet.engine import censored, outliers
from fieldfleet.engine.health import Health
from fieldfleet.engine.likeness import likeness_of
from fieldfleet.engine.recent import Recent
from fieldfleet.engine.repeats import rounding_variance
from fieldfleet.engine.settings import SensorSettings
from fieldfleet.engine.spikes import spikes
from fieldfleet.estimation.belief import Belief
from fieldfleet.learning.guess import (
    guessed_model,
    level_and_spread,
    robust_level_and_spread,
    spread_to_hold,
)
from fieldfleet.learning.screening import is_error_code
from fieldfleet.model.distance import distance_of
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.readings import Readings

# Why readings are not in the map, beside a node's faults.
SUSPECT, IMPOSSIBLE, SPIKE, DECLARED = "suspect", "impossible", "spike", "declared"

_FEWEST_TO_SHOW_A_CHANGE = 8  # readings of one step


def as_rows(
    readings: Readings, belief: Belief, settings: SensorSettings, health: Health
) -> tuple[Recent, Floats]:
    """Those in the area and their times, in an order that does not depend on how they came."""
    model = belief.model
    sites, nodes = model.grid.site_at(readings.x, readings.y), readings.node.astype(str)
    order = np.lexsort(
        (readings.time, readings.x, readings.y, readings.variance, readings.value, sites, nodes)
    )
    order = order[sites[order] != OUTSIDE]
    readings = settings.scaled(readings).where(order)
    taken = censored.as_ordinary(readings, sites[order], belief)
    if settings.faults:
        rounding = rounding_variance(health.of(nodes[order]))
        coarser = rounding * model.slope_of(taken.value) > model.noise_of(
            taken.value, taken.variance
        )
        taken = taken._replace(variance=np.where(coarser, rounding, taken.variance))
    rows = Recent.of(taken, np.full(len(order), belief.step), sites[order])
    return rows._replace(censored=censored.open_ends(readings)), taken.time


def declared(rulings: Mapping[str, bool], good: bool) -> list[str]:
    return [node for node, ruling in rulings.items() if ruling == good]


def refusals(
    new: Recent,
    times: Floats,
    model: FieldModel,
    widening: float | None,
    rulings: Mapping[str, bool],
) -> NDArray[np.str_]:
    """Why each is not even compared, or else empty. With no `widening`, only rulings count."""
    impossible = spiked = np.zeros(len(times), bool)
    if widening is not None:
        impossible = outliers.impossible(new, model)
        spread = widening * np.sqrt(likeness_of(model).own_variance[new.site] + new.noise(model))
        spiked = spikes(new.node, new.site, times, model.latent(new.value), spread)
    good, bad = (np.isin(new.node, declared(rulings, each)) for each in (True, False))
    return np.select([bad, impossible, spiked & ~good], [DECLARED, IMPOSSIBLE, SPIKE], "")


def guess_from(recent: Recent, model: FieldModel) -> FieldModel:
    """In place of a provisional model."""
    believed = recent.value[~recent.held]
    level, spread = level_and_spread(believed)
    return _guess(model, level, max(spread, spread_to_hold(believed, level)))


def guess_to_check(new: Recent, recent: Recent, model: FieldModel) -> FieldModel:
    """It must take in the new readings, but not be led by a wild one."""
    earlier, latest = recent.value[~recent.held], new.value[~is_error_code(new.value)]
    if not len(earlier) + len(latest):
        return _guess(model, 0.0, 1.0)
    level, spread = robust_level_and_spread(np.r_[earlier, latest])
    if len(latest) >= _FEWEST_TO_SHOW_A_CHANGE:
        spread = max(spread, float(np.quantile(np.abs(latest - level), 0.75)))
    return _guess(model, level, max(spread, spread_to_hold(earlier, level)))


def _guess(model: FieldModel, level: float, spread: float) -> FieldModel:
    guess = guessed_model(model.grid, model.step_seconds, level, spread, distance_of(model.prior))
    return replace(guess, provisional=True)
