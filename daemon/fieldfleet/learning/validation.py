"""How a model does, in the filter, on data that its fit did not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet.learning.history import History
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import least_in_each
from fieldfleet.model.transform import Transform

Z90 = 1.6448536269514722  # half the width of a 90% interval, in standard deviations
_FEWEST_TO_CALIBRATE = 20
_PATTERNS = 800


class Question(NamedTuple):
    """At one step the filter is shown some values, and asked for others."""

    step: int
    shown: tuple[Ints, Floats]
    asked: tuple[Ints, Floats]


class Verdict(NamedTuple):
    rmse: float  # in the user's units
    scores: Floats  # each error over its standard deviation, on the filter's scale
    errors: Floats = np.zeros(0)
    later: Bools = np.zeros(0, bool)  # the error is at a node that was seen earlier

    @classmethod
    def of(cls, errors: Floats, scores: Floats, later: Bools) -> "Verdict":
        """The RMSE is the geometric mean of the two kinds', as one may be many times the other."""
        by_kind = [np.sqrt(np.mean(errors[kind] ** 2)) for kind in (later, ~later) if kind.any()]
        rmse = float(np.prod(by_kind) ** (1 / len(by_kind))) if by_kind else np.nan
        return cls(rmse, scores, errors, later)

    @classmethod
    def pooled(cls, verdicts: Sequence["Verdict"]) -> "Verdict":
        parts = ((each.errors, each.scores, each.later) for each in verdicts)
        return cls.of(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def calibration(self) -> float:
        """What the standard deviations must be multiplied by for 90% to mean 90%."""
        if len(self.scores) < _FEWEST_TO_CALIBRATE:
            return 1.0
        return float(np.clip(np.quantile(np.abs(self.scores), 0.9) / Z90, 0.4, 4))


def expected_reading(
    transform: Transform | None, mean: Floats, variance: Floats, floor: float
) -> Floats:
    """What the map would publish, in the user's units."""
    told = mean if transform is None else transform.moments(mean, np.sqrt(variance))[0]
    return np.maximum(told, floor)


def examine(model: FieldModel, questions: list[Question]) -> Verdict:
    """On a recorded field, so that what is asked for is the field itself."""
    errors, scores = [np.zeros(0)], [np.zeros(0)]
    floor = 0.0 if model.non_negative else -np.inf
    belief = Sizing.of(model, BeliefSettings(kind="dense", patterns=_PATTERNS)).prior(
        model, questions[0].step
    )
    for step, (sites, values), (wanted, truth) in questions:
        seen = Observations.merged(sites, model.latent(values), model.noise_variance)
        belief = belief.predict(step - belief.step).update(seen)
        mean, variance = belief.mean()[wanted], belief.variance()[wanted]
        errors.append(expected_reading(model.transform, mean, variance, floor) - truth)
        scores.append((model.latent(truth) - mean) / np.sqrt(variance + 1e-300))
    error = np.concatenate(errors)
    return Verdict.of(error, np.concatenate(scores), np.zeros(len(error), bool))


def questions_from_frames(
    history: History, warm_up: int, sensors: int, noise_std: float
) -> list[Question]:
    """Sensors that hop about, each within its own block, and all the other pixels to guess."""
    rng, blocks, questions = np.random.default_rng(0), history.grid.blocks(sensors), []
    for index, frame in enumerate(history.frames):
        known, sites = np.isfinite(frame), least_in_each(blocks, rng.random(len(frame)))
        sites, wanted = sites[known[sites]], np.flatnonzero(known & (index >= warm_up))
        shown = sites, rng.normal(frame[sites], noise_std)
        questions.append(Question(history.first_step + index, shown, (wanted, frame[wanted])))
    return questions
