"""The outcome of a fit, and what fits to a history and to readings both ask of their values."""

from dataclasses import dataclass, field

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.guess import guessed_model, level_and_spread
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.screening import ScaleGroup
from fieldfleet.learning.validation import Verdict
from fieldfleet.model.field import FieldModel
from fieldfleet.model.transform import Transform

FEWEST_SAMPLES = 30
_GUESS = "guess"
_SKEWED = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    model: FieldModel
    chosen: str
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    samples: Samples | None = None
    notes: list[str] = field(default_factory=list)
    groups: list[ScaleGroup] = field(default_factory=list)

    @property
    def is_guess(self) -> bool:
        return self.chosen == _GUESS


def transforms_for(values: Floats) -> list[Transform]:
    centred, mean = values - values.mean(), float(values.mean())
    if (centred**3).mean() > _SKEWED * centred.std() ** 3 and non_negative(values):
        return [Transform("sqrt", mean / 20), Transform("log", mean / 5)]
    return []


def non_negative(values: Floats) -> bool:
    """True if the quantity comes near zero and never goes below it."""
    return bool(0 <= values.min() < values.mean() - 1e-300 and values.min() < 2 * values.std())


def fallback(values: Floats, ground: Ground, step_seconds: float) -> Fit | None:
    """A guess, if the values of the pixel-steps are too few or all alike."""
    if not len(values):
        raise InputError("there are no values to learn from")
    if np.ptp(values) > 1e-9 * np.abs(values).max() and len(values) >= FEWEST_SAMPLES:
        return None
    cause = f"only {len(values)} pixels and steps have data"
    if not np.ptp(values):
        cause = f"every value is {values[0]:g}"
    level, spread = level_and_spread(values)
    model = guessed_model(ground.grid, step_seconds, level, spread, ground.distance)
    note = f"{cause}, so the model is a cautious guess; fit again with more data"
    return Fit(model, _GUESS, notes=[note])
