"""How a model does, in the filter, on data that its fit did not see."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.learning.history import History
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import least_in_each
from fieldfleet.model.readings import Readings, steps_of

Z90 = 1.6448536269514722  # half the width of a 90% interval, in standard deviations
_FEWEST_TO_CALIBRATE = 20


class Question(NamedTuple):
    """At one step the filter is shown some values, and asked for others."""

    step: int
    shown: tuple[Ints, Floats]
    asked: tuple[Ints, Floats]


class Verdict(NamedTuple):
    rmse: float  # in the user's units
    scores: Floats  # each error over its standard deviation, on the filter's scale

    @property
    def calibration(self) -> float:
        """What the standard deviations must be multiplied by for 90% to mean 90%."""
        if len(self.scores) < _FEWEST_TO_CALIBRATE:
            return 1.0
        return float(np.clip(np.quantile(np.abs(self.scores), 0.9) / Z90, 0.4, 4))


def examine(model: FieldModel, runs: Iterable[list[Question]], noisy_answers: bool) -> Verdict:
    """`noisy_answers` says that what is asked for is a reading, and not the field itself."""
    transform, errors, scores = model.transform, [np.zeros(0)], [np.zeros(0)]
    start = DenseBelief.prior(model)
    for questions in runs:
        belief = start
        for step, (sites, values), (wanted, truth) in questions:
            belief = (
                belief.predict(step - belief.step)
                if belief is not start
                else replace(start, step=step)
            )
            merged = Observations.merged(sites, model.latent(values), model.noise_variance)
            belief = belief.update(
                merged._replace(variances=merged.variances + model.local_variance)
            )
            mean, variance = belief.mean()[wanted], belief.variance()[wanted]
            told = mean if transform is None else transform.moments(mean, np.sqrt(variance))[0]
            errors.append((np.maximum(told, 0) if model.non_negative else told) - truth)
            variance = variance + (model.noise_variance + model.local_variance) * noisy_answers
            scores.append((model.latent(truth) - mean) / np.sqrt(variance + 1e-300))
    error = np.concatenate(errors)
    return Verdict(
        float(np.sqrt(np.mean(error**2))) if len(error) else np.nan, np.concatenate(scores)
    )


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


def questions_from_readings(
    readings: Readings, hidden: Bools, asked: Bools, model: FieldModel
) -> list[Question]:
    steps, sites = (
        steps_of(readings.time, model.step_seconds),
        model.grid.site_at(readings.x, readings.y),
    )
    questions = []
    for step in np.unique(steps).tolist():
        shown, wanted = (steps == step) & ~hidden, (steps == step) & hidden & asked
        questions.append(
            Question(step, *((sites[each], readings.value[each]) for each in (shown, wanted)))
        )
    return questions
