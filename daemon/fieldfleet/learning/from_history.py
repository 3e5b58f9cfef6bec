"""A model from a gridded history: the earlier frames fit, and the later ones choose and calibrate.

Beside the usual candidates, it allows a mean for each place, and modes with their own motion.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fieldfleet.estimation.linalg import single_thread
from fieldfleet.learning import modal, usual
from fieldfleet.learning.contest import Candidate, Contest, Progress, side_by_side
from fieldfleet.learning.fit import Fit, fallback, non_negative, transforms_for
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.history import History, thinned_grid
from fieldfleet.learning.moments import shift_per_step
from fieldfleet.learning.parametric import BLOCKS, Fitter
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.validation import Verdict, examine, questions_from_frames
from fieldfleet.model.field import MAIN, FieldModel
from fieldfleet.model.transform import Transform

_HELD_BACK = 0.25
_VALIDATION_SITES = 1100  # validation runs on a grid thinned to about this size
_VALIDATION_STEPS = 80
_WARM_UP = 5
_MARGIN = 0.985  # a mean or modes have far more numbers than layers, so must win by more
_FINAL_BLOCKS = 150
_LEARNED = ((0.03, 0.9), (0.03, 0.5), (0.002, 0.5), (0.002, 0.02))  # ridge and shrinkage
_MEANS = {"with trend": usual.trend, "by place": usual.by_place}


def fit_history(
    history: History,
    noise_std: float | None = None,
    sensors: int | None = None,
    progress: Progress = str,
    ground: Ground | None = None,
) -> Fit:
    """`noise_std` and `sensors` describe the fleet that will use the model, if that is known."""
    values, ground = history.frames[np.isfinite(history.frames)], ground or Ground(history.grid)
    if guess := fallback(values, ground, history.step_seconds):
        if noise_std is None:
            return guess
        return replace(guess, model=replace(guess.model, noise_variance=noise_std**2))
    noise_std = 0.02 * float(values.std()) if noise_std is None else noise_std
    trial = _Trial(history, ground, noise_std, sensors or 20)
    with single_thread():
        contest = Contest(partial(_fitter, trial.early, ground, ""), trial.judge, progress)
        best = contest.run(transforms_for(values), shift_per_step(trial.early))
        build = _with_best_mean(best, contest, trial, progress)
        build = _with_modes(best.recipe.transform, contest, trial, progress) or build
        progress("the chosen model, on all the data")
        model = trial.finished(build(history))
    standings, notes = contest.standings, []
    if not trial.holds_back:
        notes.append(
            "there are too few frames to hold any back, so the intervals are not calibrated"
        )
    model = replace(model, calibration=standings.verdicts[standings.leader].calibration)
    return Fit(
        model,
        standings.leader,
        standings.verdicts,
        Samples.of_history(history, model.transform),
        notes,
    )


class _Trial:
    """The later frames, on a thinned grid, read by a made-up fleet."""

    def __init__(self, history: History, ground: Ground, noise_std: float, sensors: int) -> None:
        self.ground, self._noise_std, count = ground, noise_std, len(history.frames)
        self._values = history.frames[np.isfinite(history.frames)]
        split = count - min(round(_HELD_BACK * count), _VALIDATION_STEPS)
        self.holds_back = split < count and bool(np.nanstd(history.frames[:split]) > 0)
        split, warm_up = (split, min(_WARM_UP, split)) if self.holds_back else (count, 0)
        factor = math.ceil(math.sqrt(history.grid.sites / _VALIDATION_SITES))
        thin, self.thin_ground = (
            history.thinned(factor),
            ground.thinned(*thinned_grid(history.grid, factor)),
        )
        self.early, self.thin_early = history.part(0, split), thin.part(0, split)
        sensors = min(sensors, max(thin.grid.sites // 4, 1))
        later = thin.part(split - warm_up)
        self._questions = questions_from_frames(later, warm_up, sensors, noise_std)

    def finished(self, model: FieldModel) -> FieldModel:
        values, slope = self._values, 1.0
        if model.transform is not None:
            slope = float(model.transform.squared_slope(values[:: 1 + len(values) // 10**5]).mean())
        return replace(
            model, noise_variance=self._noise_std**2 * slope, non_negative=non_negative(values)
        )

    def examine(self, model: FieldModel) -> Verdict:
        return examine(self.finished(model), self._questions)

    def judge(self, recipes: Sequence[Recipe]) -> list[Verdict]:
        return side_by_side(lambda recipe: self.examine(recipe.on(self.thin_ground)), recipes)


def _fitter(
    history: History, ground: Ground, mean: str, transform: Transform | None, blocks: int
) -> Fitter:
    if mean:
        samples = Samples.of_history(
            replace(history, frames=_MEANS[mean](history, transform).anomalies), None
        )
    else:
        samples = Samples.of_history(history, transform)
    return Fitter(samples.on(ground), transform, False, blocks)


def _about(mean: str, recipe: Recipe, history: History, ground: Ground) -> FieldModel:
    model = recipe.on(ground)
    if not mean:
        return model
    found = _MEANS[mean](history, recipe.transform)
    return replace(model, mean=model.mean + found.mean, cycle=found.cycle)


def _with_best_mean(
    best: Candidate, contest: Contest, trial: _Trial, progress: Progress
) -> Callable[[History], FieldModel]:
    transform, ground = best.recipe.transform, trial.ground

    def tried(mean: str) -> tuple[Recipe, Verdict]:
        recipe = _fitter(trial.early, ground, mean, transform, BLOCKS).refitted(best.recipe)
        return recipe, trial.examine(_about(mean, recipe, trial.thin_early, trial.thin_ground))

    progress("a mean that differs by place")
    chosen, start = "", best.recipe
    means = list(_MEANS) if trial.holds_back else []
    for mean, (recipe, verdict) in zip(means, side_by_side(tried, means), strict=True):
        if contest.standings.enter(f"{best.label}, {mean}", verdict, _MARGIN):
            chosen, start = mean, recipe

    def build(history: History) -> FieldModel:
        if best.extra:
            return _about(chosen, start, history, ground)
        recipe = _fitter(history, ground, chosen, transform, _FINAL_BLOCKS).refitted(start, 8)
        return _about(chosen, recipe, history, ground)

    return build


def _with_modes(
    transform: Transform | None, contest: Contest, trial: _Trial, progress: Progress
) -> Callable[[History], FieldModel] | None:
    ground = trial.ground
    if len(trial.early.frames) < modal.FEWEST_FRAMES or ground.grid.sites > modal.MOST_SITES:
        return None
    progress("learned modes")
    plain = _fitter(trial.early, ground, "by place", transform, BLOCKS).single()
    reach = plain.parameters.term(MAIN).range
    builders = [
        partial(modal.fit_modes, transform=transform, reach=reach, ridge=ridge, shrinkage=shrinkage)
        for ridge, shrinkage in _LEARNED
    ]
    verdicts = side_by_side(lambda build: trial.examine(build(trial.thin_early)), builders)
    chosen = None
    for (ridge, shrinkage), build, verdict in zip(_LEARNED, builders, verdicts, strict=True):
        label = f"learned (ridge {ridge}, shrinkage {shrinkage})"
        label += "" if transform is None else f", {transform.name}"
        if contest.standings.enter(label, verdict, _MARGIN):
            chosen = build
    return chosen
